"""Data on the scales that no baseline sees: a total flux, or a single-dish image.

Both are sums of the sky under separable weights, dᵢ = Σ rowsᵢ(y) · columnsᵢ(x) · sky(y, x) + noise.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.model.likelihood import Likelihood, Misfit
from csi_imaging.model.metric import Metric
from csi_imaging.spaces.space import Space


@dataclass(frozen=True, eq=False)
class Sums(Metric):
    """The weights, divided by the noise."""

    rows: Array
    columns: Array
    width: float
    """The standard deviation, in radians, of a Gaussian that is like each sum's weights."""

    def of(self, sky: Array) -> Array:
        return np.einsum("nx,nx->n", self.rows @ sky, self.columns)

    def adjoint(self, sums: Array) -> Array:
        return self.rows.T @ (sums[:, None] * self.columns)

    def apply(self, change: Array) -> Array:
        return self.adjoint(self.of(change)).astype(change.dtype)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.adjoint(rng.standard_normal(len(self.rows)))

    def between(self, pixels: Array) -> Array:
        y, x = np.divmod(pixels, self.columns.shape[1])
        weights = self.rows[:, y] * self.columns[:, x]
        return weights.T @ weights

    def between_waves(self, waves: LongWaves, scale: Array) -> Array:
        seen = np.array(
            [waves.sums(scale * np.outer(*pair)) for pair in zip(self.rows, self.columns, strict=True)]
        )
        return seen.T @ seen

    def response(self, space: Space) -> Array:
        areas = self.rows.sum(axis=1) * self.columns.sum(axis=1)
        return (
            areas @ areas / np.prod(space.shape) * np.exp(-((2 * np.pi * self.width * space.wavenumber) ** 2))
        )


@dataclass(frozen=True, eq=False)
class ShortSpacings(Likelihood):
    sums: Sums
    data: Array
    """Divided by the noise."""

    @classmethod
    def total_flux(cls, grid: Grid, flux: float, error: float) -> "ShortSpacings":
        ny, nx = grid.shape
        width = grid.scale * np.sqrt(ny * nx / (2 * np.pi))
        return cls(Sums(np.ones((1, ny)) / error, np.ones((1, nx)), width), np.array([flux / error]))

    @classmethod
    def single_dish(
        cls, grid: Grid, places: Array, values: Array, beam: float, noise: float
    ) -> "ShortSpacings":
        """Values in Jy/beam, with independent noise, at (y, x) pixel positions. `beam` is the FWHM."""
        width = beam / np.sqrt(8 * np.log(2))
        rows, columns = (
            np.exp(-0.5 * ((np.arange(n) - place[:, None]) * grid.scale / width) ** 2)
            for n, place in zip(grid.shape, places, strict=True)
        )
        return cls(Sums(rows / noise, columns, width), values / noise)

    def energy(self, sky: Array) -> tuple[float, Array]:
        residual = self.sums.of(sky) - self.data
        return float(residual @ residual) / 2, self.sums.adjoint(residual)

    def metric(self, sky: Array) -> Metric:
        return self.sums

    def misfit(self, sky: Array) -> Misfit:
        return Misfit(2 * self.energy(sky)[0], len(self.data))

    def short_spacings(self) -> Likelihood:
        return self

    def level(self) -> float:
        unit_sky = self.sums.rows.sum(axis=1) * self.sums.columns.sum(axis=1)
        return float(max(unit_sky @ self.data, np.linalg.norm(unit_sky)) / (unit_sky @ unit_sky))
