"""The brightest pixels, solved exactly.

Where the sky is both bright and sharp, it mixes unmeasured waves into measured ones. The ladder knows
nothing of that, and leaves eigenvalues of 10⁵. Few pixels cause them all, so a dense solve removes them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.deflation import Blocks, Deflation
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.spaces.space import Space

Entries = Callable[[Array], Array | None]
"""A metric's entries between flat indices, if it can give them."""

BRIGHT = 30.0  # a pixel's precision from the data over that from the prior, where the ladder begins to fail
MOST = 10.0  # times the cube root of the pixels' number, so that the dense solve costs a few transforms
CONTRAST = 2.0  # e-folds by which they must stand out: a sky that is bright all over gains nothing


@dataclass(frozen=True)
class BrightPixels:
    """Flat indices, and the two precisions between them."""

    pixels: Array
    prior: Array
    metric: Array
    ceiling: float
    """The highest log amplitude that is left to the ladder."""

    @classmethod
    def of(cls, ladder: Ladder, between: Entries) -> "BrightPixels | None":
        """None if there is no need, or if the metric or the space cannot give its entries."""
        space, log_amplitude = ladder.space, ladder.log_amplitude.ravel()
        unit_ratio = (space.multiplicity @ ladder.response) / (space.multiplicity @ (1 / ladder.power))
        top = log_amplitude.max()
        if unit_ratio * np.exp(2 * top) < BRIGHT:
            return None
        count = int(min(MOST * space.domain_size ** (1 / 3), log_amplitude.size / 2))
        pixels = np.argpartition(-log_amplitude, count)[:count]
        ceiling = float(log_amplitude[pixels].min())
        if top - ceiling < CONTRAST:
            return None
        if (entries := between(pixels)) is None:
            return None
        if (prior := space.between(pixels, 1 / ladder.power)) is None:
            return None
        return cls(pixels, prior, entries, ceiling)


class BrightPixelBlock(Deflation):
    """The solution that changes the bright pixels of the field and nothing else."""

    exact = True

    def __init__(
        self, space: Space, name: str, bright: BrightPixels, slope: Array, own_curvature: Array | None
    ) -> None:
        self.space, self.name, self._places = space, name, np.unravel_index(bright.pixels, space.shape)
        scale = slope[self._places].astype(float)
        precision = bright.prior + scale[:, None] * bright.metric * scale
        if own_curvature is not None:
            precision += np.diag(own_curvature[self._places])
        self.covariance = np.linalg.inv(precision)

    def project(self, pixels: Array, blocks: Blocks) -> Array:
        return pixels[self._places]

    def expand(self, amplitudes: Array, blocks: Blocks) -> Array:
        pixels = np.zeros(self.space.shape, blocks[self.name].dtype)
        pixels[self._places] = amplitudes
        return pixels
