"""Imaging weights. They shape the dirty, residual and restored images and never enter the likelihood."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.gridding import Weights


@dataclass(frozen=True)
class Weighting:
    robustness: float = np.inf
    """Briggs's R. Natural weights are +inf, and uniform ones −inf."""
    taper: float | None = None
    """The FWHM on the sky, in radians, of the Gaussian that the uv plane is tapered with."""

    def __str__(self) -> str:
        return {np.inf: "natural", -np.inf: "uniform"}.get(self.robustness, f"briggs:{self.robustness:g}")

    def on(self, array: Interferometer, natural: Weights) -> Weights:
        """Any weighting but the natural one costs a pass over the data, for their density."""
        divisors = (
            None if self.robustness == np.inf else [self._divisor(d) for d in _densities(array, natural)]
        )

        def weigh(batch: Batch) -> Array:
            weights, (u, v, _) = natural(batch), batch.samples.uvw
            if divisors is not None:
                weights = weights / divisors[batch.pointing][_cells(array, batch)]
            if self.taper:
                weights = weights * np.exp(-((np.pi * self.taper) ** 2) * (u**2 + v**2) / (4 * np.log(2)))
            return weights

        return weigh

    def _divisor(self, density: Array) -> Array:
        if self.robustness == -np.inf:
            return density
        return 1 + density * (5 * 10**-self.robustness) ** 2 * density.sum() / np.sum(density**2)


def _cells(array: Interferometer, batch: Batch) -> Array:
    """Flat indices in a uv grid of cells 1/(field of view) wide, whose middle is the origin."""
    (ny, nx), (u, v, _) = array.pointings[batch.pointing].shape, batch.samples.uvw
    rows, columns = (
        np.rint(c * (n * array.grid.scale)).astype(np.intp).clip(-(n // 2), n // 2) + n // 2
        for c, n in ((v, ny), (u, nx))
    )
    return rows * (nx | 1) + columns


def _densities(array: Interferometer, natural: Weights) -> list[Array]:
    """The summed weight of each cell, for each pointing. A sample counts at (u, v) and at (−u, −v)."""
    sums = [np.zeros((p.shape[0] | 1) * (p.shape[1] | 1)) for p in array.pointings]
    sizes = [len(total) for total in sums]

    def density(batch: Batch) -> tuple[int, Array]:
        return batch.pointing, np.bincount(_cells(array, batch), natural(batch), sizes[batch.pointing])

    for index, part in array.each_batch(density):
        sums[index] += part
    return [total + total[::-1] for total in sums]
