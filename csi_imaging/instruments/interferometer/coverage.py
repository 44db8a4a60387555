"""The uv coverage merged into fine cells, so that a draw of noise costs no pass over the data.

Visibilities that are much closer than 1/(field of view) see the same fringe across the image, and
their noise adds up to that of one visibility with their summed weight at their mean position.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.wideband.nodes import pair_places
from csi_imaging.linalg.small_matrices import cholesky, times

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
    products: Array | None = None
    """For a wide band, (pairs of nodes, n): the weighted mean product of the two nodes' shares."""

    @classmethod
    def of(
        cls, uv: Array, weights: Array, field_of_view: tuple[float, float], products: Array | None = None
    ) -> "UvCoverage":
        """The field of view is along y and x."""
        if len(weights) <= _FEW:
            return cls(uv.copy(), weights, products)
        u, v = uv[0] * np.copysign(1.0, uv[1]), np.abs(uv[1])  # A real sky makes (u, v) and (−u, −v) one.
        rows = (v * (_FINENESS * field_of_view[0])).astype(np.intp)
        columns = np.floor(u * (_FINENESS * field_of_view[1])).astype(np.intp)
        columns -= columns.min()
        cells = _renumbered(rows * (columns.max() + 1) + columns)
        summed = np.bincount(cells, weights)

        def means(rows: Iterable[Array]) -> Array:
            return np.stack([np.bincount(cells, weights * row) for row in rows]) / summed

        return cls(means((u, v)), summed, None if products is None else means(products))

    def joined(self, other: "UvCoverage", field_of_view: tuple[float, float]) -> "UvCoverage":
        if not len(self.weights):
            return other
        uv, weights = np.hstack([self.uv, other.uv]), np.hstack([self.weights, other.weights])
        products = [each.products for each in (self, other) if each.products is not None]
        return UvCoverage.of(uv, weights, field_of_view, np.hstack(products) if products else None)

    @cached_property
    def shortest(self) -> Array:
        """(2, n) of the cells nearest to the origin."""
        count = min(_SHORTEST, len(self.weights))
        return self.uv[:, np.argpartition(self.uv[0] ** 2 + self.uv[1] ** 2, count - 1)[:count]]

    def noise(self, rng: np.random.Generator) -> tuple[Array, float]:
        """Weighted noise at each point in single precision, and the factor that it lacks.

        It has a row for each node, or only one.
        """
        amplitudes, largest = self._amplitudes
        white = rng.standard_normal((len(amplitudes), 2 * len(self.weights)), np.float32).view(np.complex64)
        return times(amplitudes, white), largest

    @cached_property
    def _amplitudes(self) -> tuple[Array, float]:
        largest = float(np.sqrt(self.weights.max(initial=0))) or 1.0
        roots = np.ones((1, 1, 1))
        if self.products is not None:
            roots = cholesky(self.products[pair_places(len(self.products))])
        return (roots * np.sqrt(self.weights) / largest).astype(np.float32), largest


NO_COVERAGE = UvCoverage(np.zeros((2, 0)), np.zeros(0))


def _renumbered(keys: Array) -> Array:
    """The inverse that np.unique returns, without its sort."""
    occupied = np.zeros(keys.max() + 1, bool)
    occupied[keys] = True
    distinct = np.flatnonzero(occupied)
    numbers = np.empty(len(occupied), np.int32)
    numbers[distinct] = np.arange(len(distinct))
    return numbers[keys].astype(np.intp)
