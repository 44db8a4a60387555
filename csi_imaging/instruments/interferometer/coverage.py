"""The uv coverage merged into fine cells, so that a draw of noise costs no pass over the data.

Visibilities that are much closer than 1/(field of view) see the same fringe across the image, and
their noise adds up to that of one visibility with their summed weight at their mean position.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array

# Cells per 1/(field of view). The noise's covariance is then right to second order: within 5% at
# the largest lag, and far better at the short lags that matter.
_FINENESS = 6
_FEW = 30_000  # So few points are transformed faster than they are merged.


@dataclass(frozen=True, eq=False)
class Coverage:
    uv: Array
    """(2, n) in wavelengths."""
    weights: Array

    def merged(self, other: "Coverage", field_of_view: tuple[float, float]) -> "Coverage":
        """Both together. The field of view is along y and x."""
        u, v = np.concatenate([self.uv, other.uv], axis=1)
        weights = np.concatenate([self.weights, other.weights])
        if len(weights) <= _FEW:
            return Coverage(np.stack([u, v]), weights)
        u *= np.copysign(1.0, v)  # A real sky makes (u, v) and (−u, −v) one point.
        np.abs(v, out=v)
        rows = (v * (_FINENESS * field_of_view[0])).astype(np.intp)
        columns = ((u - u.min()) * (_FINENESS * field_of_view[1])).astype(np.intp)
        cells = _renumbered(rows * (columns.max() + 1) + columns)
        summed = np.bincount(cells, weights)
        return Coverage(np.stack([np.bincount(cells, weights * c) for c in (u, v)]) / summed, summed)

    def noise(self, rng: np.random.Generator) -> Array:
        """Weighted noise at each point."""
        return np.sqrt(self.weights) * rng.standard_normal(2 * len(self.weights)).view(complex)


NO_COVERAGE = Coverage(np.zeros((2, 0)), np.zeros(0))


def _renumbered(keys: Array) -> Array:
    """The inverse that np.unique returns, without its sort."""
    occupied = np.zeros(keys.max() + 1, bool)
    occupied[keys] = True
    distinct = np.flatnonzero(occupied)
    numbers = np.empty(len(occupied), np.int32)
    numbers[distinct] = np.arange(len(distinct))
    return numbers[keys].astype(np.intp)
