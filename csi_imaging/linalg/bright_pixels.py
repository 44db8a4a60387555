"""The brightest pixels, solved exactly.

Where the sky is both bright and sharp, it mixes unmeasured waves into measured ones. The ladder knows
nothing of that, and leaves eigenvalues of 10⁵. Few pixels cause them all, so a dense solve removes them.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.model.likelihood import Metric
from csi_imaging.spaces.space import Space

HOT = 30.0  # a pixel's precision from the data over that from the prior, where the ladder begins to fail
MOST = 10.0  # times the cube root of the pixels' number, so that the dense solve costs a few transforms
CONTRAST = 2.0  # e-folds by which they must stand out: a sky that is bright all over gains nothing


@dataclass(frozen=True)
class HotPixels:
    """Flat indices, and the two precisions between them."""

    pixels: Array
    prior: Array
    metric: Array
    ceiling: float
    """The highest log amplitude that is left to the ladder."""

    @classmethod
    def of(cls, ladder: Ladder, metric: Metric) -> "HotPixels | None":
        """None if there is no need, or if the metric or the space cannot give its entries."""
        space, log_amplitude = ladder.space, ladder.log_amplitude.ravel()
        unit_ratio = (space.multiplicity @ ladder.response) / (space.multiplicity @ (1 / ladder.power))
        top, count = (
            log_amplitude.max(),
            int(min(MOST * space.domain_size ** (1 / 3), log_amplitude.size / 2)),
        )
        if unit_ratio * np.exp(2 * top) < HOT:
            return None
        pixels = np.argpartition(-log_amplitude, count)[:count]
        ceiling = float(log_amplitude[pixels].min())
        if top - ceiling < CONTRAST:
            return None
        if (entries := metric.between(pixels)) is None:
            return None
        if (prior := space.between(pixels, 1 / ladder.power)) is None:
            return None
        return cls(pixels, prior, entries, ceiling)


class DenseSolve:
    """The solution that changes the hot pixels of the field and nothing else."""

    def __init__(self, space: Space, hot: HotPixels, slope: Array, extra_diagonal: Array | None) -> None:
        self.space, self.places = space, np.unravel_index(hot.pixels, space.shape)
        scale = slope[self.places].astype(float)
        precision = hot.prior + scale[:, None] * hot.metric * scale
        if extra_diagonal is not None:
            precision += np.diag(extra_diagonal[self.places])
        self.covariance = np.linalg.inv(precision)

    def __call__(self, residual: Array) -> Array:
        space, count = self.space, len(self.space.wavenumber)
        change, solution = np.zeros(space.shape, residual.dtype), np.zeros_like(residual)
        change[self.places] = self.covariance @ space.crop(space.synthesise(residual[:count]))[self.places]
        solution[:count] = space.analyse(space.embed(change))
        return solution
