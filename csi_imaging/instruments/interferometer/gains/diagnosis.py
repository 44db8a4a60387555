"""Whether residuals are errors of antennas. It needs no prior and no fit, so sound data pay little.

Slot by slot, and over ever longer bins, least squares split the residuals into what antennas can explain
and the rest. A sky that is wrong raises both alike. Gains raise only the first.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.gains.sums import AMPLITUDE, PHASE, normal_matrix

_BINNING = 4
_SIGMAS = 6.0


@dataclass(frozen=True)
class Split:
    """χ² and its degrees of freedom, for the antennas' part of the residuals and for the rest."""

    explained: float
    unknowns: float
    rest: float
    others: float

    @classmethod
    def of(cls, residual: Array, power: Array, signs: tuple[int, ...] = (AMPLITUDE, PHASE)) -> "Split":
        """From Σ w m* (d − m) and Σ w |m|² for (slot, antenna, antenna), under the true weights."""
        explained = unknowns = total = 0.0
        for sign in signs:
            part = residual.imag if sign == PHASE else residual.real
            total += float(np.sum(part[power > 0] ** 2 / power[power > 0])) / 2
            matrix, force = normal_matrix(power, sign), part.sum(axis=2)
            diagonal = np.einsum("taa->ta", matrix)
            present = diagonal > 0
            diagonal += 1e-9 * diagonal + ~present
            explained += float(np.vdot(force, np.linalg.solve(matrix, force[..., None])))
            ranks = present.sum(axis=1) - (sign == PHASE)
            unknowns += float(np.clip(ranks, 0, np.count_nonzero(power, axis=(1, 2)) / 2).sum())
        return cls(
            explained, unknowns, total - explained, len(signs) * np.count_nonzero(power) / 2 - unknowns
        )

    @property
    def excess(self) -> float:
        """The antennas' χ² beyond what the rest predicts. Zero unless that is significant."""
        if min(self.unknowns, self.others) < 1:
            return 0.0
        expected = self.unknowns * max(self.rest / self.others, 1)
        chance = np.exp(_SIGMAS * np.sqrt(2 / self.unknowns + 2 / self.others))
        return self.explained - expected if self.explained > chance * expected else 0.0


def closure_chi2(residual: Array, power: Array, sign: int) -> float | None:
    """The reduced χ² of all closure phases, or amplitudes, with their covariance. None if nothing closes.

    They are what no antenna explains of the baselines' residuals, to first order in those.
    """
    split = Split.of(residual, power, (sign,))
    return max(split.rest, 0) / split.others if split.others >= 1 else None


def splits(residual: Array, power: Array) -> list[Split]:
    """For arrays of (track, slot, antenna, antenna), from single slots to the whole observation."""
    found = []
    while True:
        shape = -1, *power.shape[2:]
        found.append(Split.of(residual.reshape(shape), power.reshape(shape)))
        if power.shape[1] == 1:
            return found
        firsts = np.arange(0, power.shape[1], _BINNING)
        residual, power = (np.add.reduceat(x, firsts, axis=1) for x in (residual, power))


def antenna_excess(residual: Array, power: Array) -> float:
    return max(split.excess for split in splits(residual, power))


def excess_between(product: Array, power: Array, groups: Array) -> float:
    """The same for the differences between tracks of one group, in which the sky's errors cancel.

    A factor for a whole track is left out: that may be the sky's spectrum.
    """
    residual, weights = np.zeros_like(product), np.zeros_like(power)
    for group in np.unique(groups):
        ours, powers = product[groups == group], power[groups == group]
        total = powers.sum(axis=0)
        common = np.divide(ours.sum(axis=0), total, np.zeros(total.shape, complex), where=total > 0)
        ours, powers = ours * common.conj(), np.where(powers < total, powers * np.abs(common) ** 2, 0)
        ours[powers == 0] = 0
        factors = ours.real.sum(axis=(1, 2, 3)) / (powers.sum(axis=(1, 2, 3)) + 1e-300)
        residual[groups == group], weights[groups == group] = (
            ours - factors[:, None, None, None] * powers,
            powers,
        )
    return antenna_excess(residual, weights)
