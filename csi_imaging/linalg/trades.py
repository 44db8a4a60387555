"""A point source's trade with the sky beneath it: the source up, the field down, and the data unchanged.

On a bright sky this is the slowest direction of a solve, and its opposite the stiffest. A small dense
solve around each such source finds it, so that the preconditioner can move along it.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.likelihood import Metric
from csi_imaging.model.points import Jacobian, Points
from csi_imaging.spaces.space import PointShape, Space

MIMICKED = 10.0  # the `Curvature.mimicry` from which a dense solve pays


@dataclass(frozen=True)
class Trades:
    space: Space
    sources: Array
    following: Jacobian
    """How the field at the nearest pixels follows each of these sources' parameters."""
    covariance: Array
    """(sources, parameters, parameters), when it does."""

    @classmethod
    def of(
        cls,
        space: Space,
        metric: Metric,
        shape: PointShape,
        points: Points,
        sources: Array,
        jacobian: Jacobian,
        slope: Array,
        power: Array,
    ) -> "Trades | None":
        """`jacobian` and `slope` are the weighted sky's derivatives by the sources and by the field."""
        positions, windows, columns = (
            x[sources] for x in (points.positions, jacobian.pixels, jacobian.columns)
        )
        ranked = [_nearest_first(shape, *pair) for pair in zip(positions, windows, strict=True)]
        size = min(windows.shape[1] // 4, *map(len, ranked))
        nearest = np.array([places[:size] for places in ranked])
        patches = np.take_along_axis(windows, nearest, axis=1)
        if metric.between(patches[0]) is None or (priors := space.between(patches, 1 / power)) is None:
            return None
        following, precisions = [], []
        for window, near, prior, column in zip(windows, nearest, priors, columns, strict=True):
            entries = np.asarray(metric.between(window))
            scale, seen = slope.flat[window[near]].astype(float)[:, None], entries @ column.T
            coupling = scale * seen[near]
            following.append(
                -np.linalg.solve(prior + scale * entries[np.ix_(near, near)] * scale.T, coupling)
            )
            precisions.append(np.eye(len(column)) + column @ seen + coupling.T @ following[-1])
        return cls(space, sources, Jacobian(patches, np.swapaxes(following, 1, 2)), np.linalg.inv(precisions))

    def __call__(self, field: Array, points: Array) -> tuple[Array, Array]:
        """For a residual: what to add to the field's coefficients, and these sources' steps."""
        space = self.space
        forces = points[self.sources] + self.following.adjoint(space.crop(space.synthesise(field)))
        steps, change = (self.covariance @ forces[..., None])[..., 0], np.zeros(space.shape, field.dtype)
        self.following.add_to(change, steps)
        return space.analyse(space.embed(change)), steps


def _nearest_first(shape: PointShape, position: Array, window: Array) -> Array:
    """Places in the window. At an edge it holds some pixels twice."""
    pixels, places = np.unique(window, return_index=True)
    return places[np.argsort(shape.distances(position[None], shape.positions(pixels))[0])]
