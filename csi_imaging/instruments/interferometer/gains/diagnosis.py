"""Whether residuals are errors of antennas. It needs no prior and no fit, so sound data pay little.

Slot by slot, and over ever longer bins, least squares split the residuals into what antennas can explain
and the rest. A sky that is wrong raises both alike. Gains raise only the first.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.gains.sums import AMPLITUDE, PHASE, Sums, normal_matrix

_BINNING = 4
_SIGMAS = 6.0
_FLOORS = np.geomspace(0.002, 0.3, 15)
_FLOOR_SHOWS = 0.01  # Nats for each datum, and at least...
_FLOOR_EVIDENCE = 20.0  # ...so many in all, for which a floor is adopted.
_FLOOR_CELLS = 100_000


@dataclass(frozen=True)
class Split:
    """χ² and its degrees of freedom, for the antennas' part of the residuals and for the rest."""

    explained: float
    unknowns: float
    rest: float
    others: float
    log_determinant: float
    """Of the antennas' precision."""

    @classmethod
    def of(
        cls, residual: Array, power: Array, signs: tuple[int, ...] = (AMPLITUDE, PHASE), ridge: float = 0.0
    ) -> "Split":
        """From Σ w m* (d − m) and Σ w |m|² for (slot, antenna, antenna), under the true weights.

        A `ridge` is a wide prior for what no baseline tells, so that determinants can be compared.
        """
        explained = unknowns = total = logarithm = 0.0
        for sign in signs:
            part = residual.imag if sign == PHASE else residual.real
            total += float(np.sum(part[power > 0] ** 2 / power[power > 0])) / 2
            matrix, force = normal_matrix(power, sign), part.sum(axis=2)
            diagonal = np.einsum("taa->ta", matrix)
            present = diagonal > 0
            diagonal += (ridge or 1e-9 * diagonal) + ~present
            explained += float(np.vdot(force, np.linalg.solve(matrix, force[..., None])))
            logarithm += float(np.linalg.slogdet(matrix)[1].sum())
            ranks = present.sum(axis=1) - (sign == PHASE)
            unknowns += float(np.clip(ranks, 0, np.count_nonzero(power, axis=(1, 2)) / 2).sum())
        others = len(signs) * np.count_nonzero(power) / 2 - unknowns
        return cls(explained, unknowns, total - explained, others, logarithm)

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


def floor_ratio(sums: Sums, gains: Array) -> float:
    """The likeliest β f², if a sample's variance is (1/weight + β f² |signal|²) / β, whatever the gains are.

    Only what does not close has a say. Residuals that a narrow prior of the gains left would pass for a
    floor, which would then keep that prior narrow.
    """
    some = slice(None, None, -(-gains.size // _FLOOR_CELLS))
    counts, power = sums.counts[some], (np.abs(gains) ** 2 * sums.power)[some]
    residual = (gains.conj() * sums.product)[some] - power
    scatter = sums.chi2(gains)[some] - np.abs(residual) ** 2 / np.where(power > 0, power, np.inf)

    def fit(ratio: float) -> tuple[float, float, float]:
        factors = 1 / (1 + ratio * power / np.maximum(counts, 1))
        split = Split.of(factors * residual, factors * power, ridge=1e-11 * power.max())
        freedom = counts.sum() - split.unknowns
        chi2 = max(split.rest + np.sum(factors * scatter) / 2, 1e-12 * power.sum(), 1e-300)
        evidence = np.sum(counts * np.log(factors)) - freedom * np.log(chi2) - split.log_determinant
        return float(evidence) / 2, ratio, freedom / chi2

    plain, _, scale = fit(0.0)
    evidence, ratio, _ = max(fit(scale * floor**2) for floor in _FLOORS)
    return ratio if evidence - plain > max(_FLOOR_SHOWS * counts.sum(), _FLOOR_EVIDENCE) else 0.0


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
