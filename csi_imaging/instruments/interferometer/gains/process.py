"""A gain's phase, or the logarithm of its amplitude, as an Ornstein-Uhlenbeck process in time.

Ordered by slot, the precision of all antennas' values is banded, and as wide as there are antennas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.gains.sums import normal_matrix


@dataclass(frozen=True, eq=False)
class Prior:
    gaps: Array
    size: Array
    timescale: Array
    """The standard deviation, and the seconds in which the correlation falls to 1/e, for each antenna."""

    @cached_property
    def memory(self) -> Array:
        """The correlation with the slot before."""
        return np.exp(-self.gaps[:, None] / self.timescale)

    @cached_property
    def innovation(self) -> Array:
        """The standard deviation, given the slot before."""
        return self.size * np.sqrt(-np.expm1(-2 * self.gaps[:, None] / self.timescale))

    def whitened(self, values: Array) -> Array:
        return (values - self.memory * np.roll(values, 1, axis=0)) / self.innovation

    def whitened_adjoint(self, white: Array) -> Array:
        scaled = white / self.innovation
        return scaled - np.roll(self.memory * scaled, -1, axis=0)

    def pull(self, values: Array) -> Array:
        """The precision times the values."""
        return self.whitened_adjoint(self.whitened(values))

    def energy(self, values: Array) -> float:
        return float(np.sum(self.whitened(values) ** 2)) / 2

    @property
    def diagonal(self) -> Array:
        return self.innovation**-2 + np.roll((self.memory / self.innovation) ** 2, -1, axis=0)


class Precision:
    """K: the prior's precision, plus that of cells with these weights.

    Its solutions are orthogonal to the rows of `gauge`. No datum tells the flux scale or the position
    from the gains, so those would drift.
    """

    def __init__(self, prior: Prior, weights: Array, sign: int, gauge: Array | None = None) -> None:
        self.prior, self.weights, self.sign = prior, weights, sign
        self.shape = slots, antennas = prior.memory.shape
        bands = np.zeros((antennas + 1, slots, antennas))
        below, above = np.tril_indices(antennas)
        bands[below - above, :, above] = normal_matrix(weights, sign)[:, below, above].T
        bands[0] += prior.diagonal
        bands[-1] = np.roll(-prior.memory / prior.innovation**2, -1, axis=0)
        self._root = linalg.cholesky_banded(bands.reshape(antennas + 1, -1), lower=True, check_finite=False)
        self._pinned = np.zeros((slots * antennas, 0))
        if gauge is not None and gauge.any():
            self._pinned = linalg.orth(self._triangular(gauge.reshape(len(gauge), -1).T))

    def _triangular(self, columns: Array, transposed: bool = False) -> Array:
        return linalg.lapack.dtbtrs(self._root, columns, uplo="L", trans="T" if transposed else "N")[0]

    def whitened(self, forces: Array) -> Array:
        """Y with Y†Y = F† K⁻¹ F, for forces F whose last two axes are slot and antenna. One row each."""
        white = self._triangular(forces.reshape(-1, len(self._pinned)).T)
        return (white - self._pinned @ (self._pinned.T @ white)).T

    def coloured(self, white: Array) -> Array:
        """The adjoint of `whitened`, for one row."""
        free = white - self._pinned @ (self._pinned.T @ white)
        return self._triangular(free[:, None], transposed=True).reshape(self.shape)

    def solve(self, force: Array) -> Array:
        return self.coloured(self.whitened(force)[0])

    def covariance(self) -> Array:
        """K⁻¹ between the antennas of each slot, by the backward recursion of a Kalman smoother."""
        slots, antennas = self.shape
        bands, (below, above) = self._root.reshape(-1, slots, antennas), np.tril_indices(antennas)
        within, onwards = np.zeros((2, slots, antennas, antennas))
        within[:, below, above] = bands[below - above, :, above].T
        onwards[:, above, below] = bands[antennas + above - below, :, below].T
        inverse = np.linalg.inv(within)
        covariance, carried = inverse.swapaxes(1, 2) @ inverse, onwards @ inverse
        for slot in reversed(range(slots - 1)):
            covariance[slot] += carried[slot].T @ covariance[slot + 1] @ carried[slot]
        return covariance

    def cell_variance(self) -> Array:
        covariance = self.covariance()
        variance = np.einsum("taa->ta", covariance)
        return (variance[:, :, None] + variance[:, None, :] + 2 * self.sign * covariance).clip(0)
