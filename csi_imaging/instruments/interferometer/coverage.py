"""The uv coverage merged into fine cells, so that a draw of noise costs no pass over the data.

Visibilities that are much closer than 1/(field of view) see the same fringe across the image, and
their noise adds up to that of one visibility with their summed weight at their mean position.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array

# Cells per 1/(field of view). The noise's covariance is then right to second order: within 5% at
# the largest lag, and far better at the short lags that matter.
_FINENESS = 6
_FEW = 30_000  # So few points are transformed faster than they are merged.
_SHORTEST = 20  # Cells that count as the shortest baselines.


@dataclass(frozen=True, eq=False)
class UvCoverage:
    uv: Array
    """(2, n) in wavelengths."""
    weights: Array

    @classmethod
    def of(cls, uv: Array, weights: Array, field_of_view: tuple[float, float]) -> "UvCoverage":
        """The field of view is along y and x."""
        if len(weights) <= _FEW:
            return cls(uv.copy(), weights)
        u, v = uv[0] * np.copysign(1.0, uv[1]), np.abs(uv[1])  # A real sky makes (u, v) and (−u, −v) one.
        rows = (v * (_FINENESS * field_of_view[0])).astype(np.intp)
        columns = np.floor(u * (_FINENESS * field_of_view[1])).astype(np.intp)
        columns -= columns.min()
        cells = _renumbered(rows * (columns.max() + 1) + columns)
        summed = np.bincount(cells, weights)
        return cls(np.stack([np.bincount(cells, weights * c) for c in (u, v)]) / summed, summed)

    def joined(self, other: "UvCoverage", field_of_view: tuple[float, float]) -> "UvCoverage":
        if not len(self.weights):
            return other
        uv, weights = np.hstack([self.uv, other.uv]), np.hstack([self.weights, other.weights])
        return UvCoverage.of(uv, weights, field_of_view)

    @cached_property
    def shortest(self) -> Array:
        """(2, n) of the cells nearest to the origin."""
        count = min(_SHORTEST, len(self.weights))
        return self.uv[:, np.argpartition(self.uv[0] ** 2 + self.uv[1] ** 2, count - 1)[:count]]

    def noise(self, rng: np.random.Generator) -> tuple[Array, float]:
        """Weighted noise at each point in single precision, and the factor that it lacks."""
        amplitudes, largest = self._amplitudes
        return amplitudes * rng.standard_normal(2 * len(amplitudes), np.float32).view(np.complex64), largest

    @cached_property
    def _amplitudes(self) -> tuple[Array, float]:
        largest = float(np.sqrt(self.weights.max(initial=0))) or 1.0
        return (np.sqrt(self.weights) / largest).astype(np.float32), largest


NO_COVERAGE = UvCoverage(np.zeros((2, 0)), np.zeros(0))


def _renumbered(keys: Array) -> Array:
    """The inverse that np.unique returns, without its sort."""
    occupied = np.zeros(keys.max() + 1, bool)
    occupied[keys] = True
    distinct = np.flatnonzero(occupied)
    numbers = np.empty(len(occupied), np.int32)
    numbers[distinct] = np.arange(len(distinct))
    return numbers[keys].astype(np.intp)
