"""The few frequencies at which a wide band's sky is evaluated. Between them it is a polynomial in ln ν.

The data are then gridded once, and an iteration costs the same for any number of channels.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.survey import Survey

_SAME = 1e-6  # In ln ν. Nearer frequencies count as one.


@dataclass(frozen=True, eq=False)
class Passband:
    """The data's weight by frequency, and the polynomials in ln ν that are orthonormal under it."""

    logs: Array
    """ln ν, ascending and distinct."""
    weights: Array
    """They sum to 1."""

    @classmethod
    def of(cls, survey: Survey) -> "Passband":
        frequencies = np.concatenate([window.frequencies for window in survey.channel_weights])
        weights = np.concatenate(list(survey.channel_weights.values()))
        logs, weights = np.log(frequencies[weights > 0]), weights[weights > 0]
        places = np.unique(np.rint(logs / _SAME), return_inverse=True)[1]
        summed = np.bincount(places, weights)
        return cls(np.bincount(places, weights * logs) / summed, summed / summed.sum())

    def _powers(self, logs: Array, count: int) -> Array:
        return np.vander(logs - self.weights @ self.logs, count, increasing=True)

    def _factorised(self, count: int) -> tuple[Array, Array]:
        orthonormal, triangle = np.linalg.qr(np.sqrt(self.weights)[:, None] * self._powers(self.logs, count))
        return orthonormal, triangle

    def leverage(self, order: int) -> float:
        """The rms of (ln ν)^order that no lower power can mimic. Zero with too few frequencies."""
        return float(abs(self._factorised(order + 1)[1][-1, -1])) if order < len(self.logs) else 0.0

    def polynomial(self, order: int, frequencies: Array) -> Array:
        """The orthonormal one of this order."""
        triangle = self._factorised(order + 1)[1]
        return self._powers(np.log(frequencies), order + 1) @ np.linalg.inv(triangle)[:, -1]

    def interpolation_error(self, count: int, index: float) -> float:
        """Relative and rms, of a power law between so many nodes."""
        return abs(index) ** count / math.factorial(count) * self.leverage(count)

    def nodes(self, count: int) -> "FrequencyNodes":
        """Gauss's, which add least to χ². With as many as there are frequencies, they are those."""
        orthonormal = self._factorised(count)[0]
        logs, vectors = np.linalg.eigh(orthonormal.T * self.logs @ orthonormal)
        return FrequencyNodes(np.exp(logs), vectors[0] ** 2)


@dataclass(frozen=True, eq=False)
class FrequencyNodes:
    frequencies: Array
    weights: Array
    """Each one's share of the data's weight."""

    def __len__(self) -> int:
        return len(self.frequencies)

    def shares(self, frequencies: Array) -> Array:
        """(nodes, frequencies): Lagrange's polynomials. They sum to 1."""
        shares, own = np.ones((len(self), len(frequencies))), np.log(self.frequencies)
        for node, other in np.argwhere(~np.eye(len(self), dtype=bool)):
            shares[node] *= (np.log(frequencies) - own[other]) / (own[node] - own[other])
        return shares

    @cached_property
    def pairs(self) -> Array:
        """(2, pairs): a symmetric matrix over the nodes is stored by these entries."""
        return np.array(np.triu_indices(len(self)))


def pair_places(pairs: int) -> Array:
    """(nodes, nodes): where each entry of a symmetric matrix is, among so many of `FrequencyNodes.pairs`."""
    count = math.isqrt(2 * pairs)
    places, (rows, columns) = np.zeros((count, count), int), np.triu_indices(count)
    places[rows, columns] = places[columns, rows] = np.arange(pairs)
    return places
