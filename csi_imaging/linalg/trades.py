"""A point source's trade with the sky beneath it: the source up, the field down, and the data unchanged.

On a bright sky this is the slowest direction of a solve, and its opposite the stiffest. A small dense
solve around each such source finds it, so that the preconditioner can move along it.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.bright_pixels import Entries
from csi_imaging.linalg.deflation import Blocks, Deflation
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.linalg.stencils import Stencils
from csi_imaging.spaces.space import PointShape, Space


@dataclass(frozen=True)
class TradeBlock(Deflation):
    space: Space
    name: str
    source_name: str
    """Of the sources' block."""
    traded: tuple[Array, slice]
    """Its rows and columns that this solves for."""
    following: Stencils
    """How the field at the nearest pixels follows each of them."""
    covariance: Array

    def project(self, pixels: Array, blocks: Blocks) -> Array:
        return blocks[self.source_name][self.traded] + self.following.adjoint(pixels)

    def expand(self, amplitudes: Array, blocks: Blocks) -> Array:
        blocks[self.source_name][self.traded] += amplitudes
        pixels = np.zeros(self.space.shape, blocks[self.name].dtype)
        self.following.add_to(pixels, amplitudes)
        return pixels


def solve_trades(
    ladder: Ladder, between: Entries, shape: PointShape, positions: Array, sources: Stencils, slope: Array
) -> tuple[Stencils, Array] | None:
    """How the field follows these sources, and their covariance when it does.

    `sources` and `slope` are the weighted sky's derivatives by the sources and by the field.
    """
    ranked = [_nearest_first(shape, *pair) for pair in zip(positions, sources.pixels, strict=True)]
    size = min(sources.pixels.shape[1] // 4, *map(len, ranked))
    nearest = np.array([places[:size] for places in ranked])
    patches = np.take_along_axis(sources.pixels, nearest, axis=1)
    if between(patches[0]) is None or (priors := ladder.space.between(patches, 1 / ladder.power)) is None:
        return None
    following, precisions = [], []
    for window, near, prior, column in zip(sources.pixels, nearest, priors, sources.columns, strict=True):
        entries = np.asarray(between(window))
        scale, seen = slope.flat[window[near]].astype(float)[:, None], entries @ column.T
        coupling = scale * seen[near]
        following.append(-np.linalg.solve(prior + scale * entries[np.ix_(near, near)] * scale.T, coupling))
        precisions.append(np.eye(len(column)) + column @ seen + coupling.T @ following[-1])
    return Stencils(patches, np.swapaxes(following, 1, 2)), np.linalg.inv(precisions)


def _nearest_first(shape: PointShape, position: Array, window: Array) -> Array:
    """Places in the window. At an edge it holds some pixels twice."""
    pixels, places = np.unique(window, return_index=True)
    return places[np.argsort(shape.distances(position[None], shape.positions(pixels))[0])]
