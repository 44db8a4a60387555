"""The gains for a given sky: their values, their priors, and the noise that they leave."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.gains.diagnosis import floor_ratio
from csi_imaging.instruments.interferometer.gains.lattice import Lattice
from csi_imaging.instruments.interferometer.gains.learning import UNCALIBRATED_SIZE, USUAL_SIZE, learned
from csi_imaging.instruments.interferometer.gains.process import Precision, Prior
from csi_imaging.instruments.interferometer.gains.sums import AMPLITUDE, PHASE, Sums, baseline_gains, wrapped

_STEPS, _HALVINGS = 12, 8
_SETTLED = 0.01  # χ² that a Newton step must still promise.
_LINEAR = 0.3
_WIDE_BAND = 0.1  # In ln ν between the tracks: from here on their amplitudes could take up a spectral index.


@dataclass(frozen=True, eq=False)
class Term:
    """The phases, or the logarithms of the amplitudes, by slot and antenna."""

    values: Array
    prior: Prior

    @classmethod
    def zero(cls, lattice: Lattice, size: float, timescale: float) -> "Term":
        ones = np.ones(len(lattice.names))
        return cls(np.zeros(lattice.shape), Prior(lattice.gaps, size * ones, timescale * ones))


@dataclass(frozen=True, eq=False)
class Gains:
    lattice: Lattice
    terms: dict[int, Term]
    """By their sign. Amplitudes are there only once they are fitted."""
    weight_scale: float = 1.0
    """On the stated weights, from χ². The solver's own may be lower, which widens gains and sky alike."""
    floor: float = 0.0
    """Errors that no gain explains, as a share of the amplitude."""
    floor_factors: Array | float = 1.0
    """What the floor does to each cell's weights."""
    coherence: Array | float = 1.0
    """What the gains' uncertainty leaves of each cell's signal. Without it, fitted noise would be flux."""
    measured: float = 0.0
    """The degrees of freedom that the gains take from the data."""

    scale_is_measured: bool = False
    """By baselines whose flux is known, so that the amplitudes need no gauge."""

    @classmethod
    def unknown(cls, lattice: Lattice, phase_size: float = 1.0) -> "Gains":
        """Unit gains, whose phases may differ from each slot to the next."""
        return cls(lattice, {PHASE: Term.zero(lattice, phase_size, 1e-3)})

    def with_amplitudes(self) -> "Gains":
        """Free in each slot at first, or an antenna's fast errors could pass for those of the others."""
        term = Term.zero(self.lattice, 2 * UNCALIBRATED_SIZE, 1e-3)
        return replace(self, terms={AMPLITUDE: term} | self.terms)

    def tempered(self, share: float) -> "Gains":
        """For a solver that gives the data only this share of their weight, and the sky's prior all.

        The amplitudes' prior must then keep its strength too, or they would take up the sky's fine structure.
        """
        if AMPLITUDE not in self.terms:
            return self
        term = self.terms[AMPLITUDE]
        narrow = Term(term.values, replace(term.prior, size=term.prior.size * share**0.5))
        return replace(self, terms=self.terms | {AMPLITUDE: narrow})

    def values(self, sign: int) -> Array:
        return self.terms[sign].values if sign in self.terms else np.zeros(self.lattice.shape)

    def moved_to(self, sign: int, values: Array) -> "Gains":
        return replace(self, terms=self.terms | {sign: Term(values, self.terms[sign].prior)})

    @cached_property
    def baselines(self) -> Array:
        return baseline_gains(self.values(AMPLITUDE), self.values(PHASE))

    @property
    def weight_factors(self) -> Array:
        """What the calibration does to each cell's weights."""
        return self.floor_factors * np.abs(self.baselines) ** 2

    def of_rows(self, file: str, window: int, correlation: str, times: Array, antennas: Array) -> Array:
        """g g′* for any rows of a file. NaN where none was fitted."""
        first, second = (
            self._by_antenna[self.lattice.find(file, window, feed, times, numbers)]
            for feed, numbers in zip((correlation[0], correlation[-1]), antennas.T, strict=True)
        )
        return first * second.conj()

    @cached_property
    def _by_antenna(self) -> Array:
        return np.append(np.exp(self.values(AMPLITUDE) + 1j * self.values(PHASE)), np.nan)

    @property
    def prior_energy(self) -> float:
        return sum(term.prior.energy(term.values) for term in self.terms.values())

    def _aligned(self, sums: Sums) -> tuple[Array, Array]:
        """Σ w (g m)* d and Σ w |g m|², under the true weights."""
        factors, gains = self.weight_scale * self.floor_factors, self.baselines
        power = factors * (gains.real**2 + gains.imag**2) * sums.power
        return factors * self.coherence * gains.conj() * sums.product, power

    def _energy(self, sums: Sums) -> float:
        product, power = self._aligned(sums)
        return float(np.sum(power - 2 * product.real)) / 4 + self.prior_energy

    def _force(self, sums: Sums, sign: int) -> tuple[Array, Array]:
        """The data's, and the cells' weights in a Newton step."""
        product, power = self._aligned(sums)
        force = product.imag if sign == PHASE else product.real - power
        return force.sum(axis=2), np.maximum(power, product.real)

    def precision(self, sums: Sums, sign: int, gauge: Array | None = None) -> Precision:
        return Precision(self.terms[sign].prior, self._aligned(sums)[1], sign, gauge)

    def gauge(self, sums: Sums, sign: int) -> Array:
        """The forces on the gains of a change of the flux scale, or of the position."""
        weights = self.weight_factors
        if sign == PHASE:
            return np.sum(weights * sums.moments, axis=3)
        return np.sum(weights * sums.power, axis=2) * self._scalings

    @property
    def pinned(self) -> list[int]:
        """The terms that have a gauge."""
        return [sign for sign in self.terms if sign == PHASE or not self.scale_is_measured]

    def gauges(self, sums: Sums) -> dict[int, Array]:
        return {sign: self.gauge(sums, sign) for sign in self.pinned}

    def precisions(self, sums: Sums) -> dict[int, Precision]:
        """Within the gauges."""
        gauges = self.gauges(sums)
        return {sign: self.precision(sums, sign, gauges.get(sign)) for sign in self.terms}

    @cached_property
    def _scalings(self) -> Array:
        """The amplitudes that a sky could mimic: a common one, and a slope over a wide band."""
        lattice = self.lattice
        logs = np.log([1.0 if window is None else window.frequencies.mean() for window, _ in lattice.tracks])
        by_track = [np.ones(len(logs)), logs - logs.mean()][: 1 + (np.ptp(logs) > _WIDE_BAND)]
        return np.repeat(by_track, len(lattice.times), axis=1)[..., None] * np.ones(lattice.shape)

    def fitted(self, sums: Sums, gauges: dict[int, Array] | None = None, steps: int = _STEPS) -> "Gains":
        """By Newton steps that are orthogonal to the gauges."""
        gains, energy = self, self._energy(sums)
        for _ in range(steps):
            promised = 0.0
            for sign in sorted(self.terms):
                term, (force, weights) = gains.terms[sign], gains._force(sums, sign)
                force -= term.prior.pull(term.values)
                step = Precision(term.prior, weights, sign, (gauges or {}).get(sign)).solve(force)
                promised += float(np.vdot(force, step))
                for length in 0.5 ** np.arange(_HALVINGS) / max(sign * np.abs(step).max(), 1):
                    trial = gains.moved_to(sign, term.values + length * step)
                    if (lower := trial._energy(sums)) <= energy:
                        gains, energy = trial, lower
                        break
            if promised < _SETTLED:
                break
        return gains

    def unwrapped(self, sums: Sums) -> "Gains":
        """Each phase on the turn that is nearest to what the slots before predict."""
        term, seen = self.terms[PHASE], np.asarray(sums.counts.any(axis=2))
        phases = term.values.copy()
        expected: Array = np.zeros(len(self.lattice.names))
        for slot, memory in enumerate(term.prior.memory):
            expected = memory * expected
            phases[slot] -= 2 * np.pi * np.rint((phases[slot] - expected) / (2 * np.pi))
            expected = np.where(seen[slot], phases[slot], expected)
        return self.moved_to(PHASE, phases)

    def with_learned_priors(self, sums: Sums, referenced: bool = True) -> "Gains":
        """Phases with no reference stay free. The sky mimics an amplitude that hardly changes, so no residual
        can show that there is none: its prior is never narrower than is usual.
        """
        terms = dict(self.terms)
        for sign in (sign for sign in self.terms if referenced or sign != PHASE):
            values = terms[sign].values
            least = 0.0 if sign == PHASE else USUAL_SIZE if referenced else UNCALIBRATED_SIZE
            terms[sign] = Term(
                values, learned(self.precision(sums, sign), values, self._force(sums, sign)[0], least)
            )
        return replace(self, terms=terms)

    def with_noise(self, sums: Sums, thorough: bool, floored: bool = True) -> "Gains":
        """With the weights' scale from what is left. If `thorough`, also with the floor and the coherence."""
        precisions = {sign: self.precision(sums, sign) for sign in self.terms}
        variances = {sign: precision.cell_variance() for sign, precision in precisions.items()}
        taken = sum(precisions[sign].weights * variances[sign] for sign in self.terms)
        used = np.triu(sums.counts > 0)
        freedom = (2 * sums.counts - taken)[used].clip(0.05)
        chi2 = sums.chi2(self.baselines)[used].clip(1e-12 * sums.squares[used] + 1e-300)
        factors = self.floor_factors
        if thorough:
            power = np.abs(self.baselines) ** 2 * sums.power
            ratio = floor_ratio(sums, self.baselines) if floored else 0.0
            factors = 1 / (1 + ratio * power / np.maximum(sums.counts, 1)) if ratio else 1.0
        scale = freedom.sum() / (factors * used)[used].dot(chi2)
        gains = replace(self, weight_scale=scale, measured=float(np.sum(taken)) / 2)
        if not thorough:
            return gains
        # The mean of exp(iφ) for a von Mises distribution, and of exp(a) over that of exp(2a).
        coherence = 1 / (variances[PHASE] / 2 + np.hypot(1, 1.5 * variances[PHASE]))
        coherence *= np.exp(-1.5 * np.minimum(variances.get(AMPLITUDE, 0), 0.1))
        return replace(gains, floor=(ratio / scale) ** 0.5, floor_factors=factors, coherence=coherence)

    def gauge_directions(self, sums: Sums, sign: int) -> tuple[Array, Array]:
        """The changes of the gains that a sky can undo, and the weights with which gains are averaged."""
        prior, precision = self.terms[sign].prior, self.precision(sums, sign)
        data = precision.weights.sum(axis=2)
        weights = data / (data + prior.size**-2) / np.maximum(prior.size, np.median(prior.size)) ** 2
        if sign == AMPLITUDE:
            return self._scalings, weights
        # An antenna's place in the uv plane is what its baselines make it, less the slot's mean.
        free = Precision(Gains.unknown(self.lattice, 100.0).terms[PHASE].prior, precision.weights, PHASE)
        places = np.array([free.solve(self.weight_scale * force) for force in self.gauge(sums, PHASE)])
        means = np.sum(weights * places, axis=2) / (weights.sum(axis=1) + 1e-300)
        return places - means[..., None], weights

    def _gauge_shares(self, sums: Sums, sign: int) -> tuple[Array, Array]:
        """Those directions, and what each antenna adds to the amount of each in the gains."""
        directions, weights = self.gauge_directions(sums, sign)
        root, values = np.sqrt(weights), self.values(sign)
        inverse = np.linalg.pinv((directions * root).reshape(len(directions), -1).T, 1e-6)
        values = wrapped(values) if sign == PHASE else values
        return directions, np.sum(inverse.reshape(directions.shape) * root * values, axis=1)

    def centred(self, sums: Sums, sign: int) -> "Gains":
        """So that on average they change neither the input's flux scale nor its position."""
        directions, shares = self._gauge_shares(sums, sign)
        return self.moved_to(sign, self.values(sign) - np.tensordot(shares.sum(axis=1), directions, 1))

    def gauge_errors(self, sums: Sums, sign: int) -> Array:
        """Independent changes of 1σ, by which the true gains may be off that average.

        The antennas err independently, so their scatter tells the error of their mean.
        """
        directions, shares = self._gauge_shares(sums, sign)
        variances, axes = np.linalg.eigh(shares @ shares.T)
        return np.tensordot((axes * np.sqrt(variances.clip(0))).T, directions, 1)

    def step_from(self, other: "Gains") -> dict[int, Array]:
        steps = {sign: self.values(sign) - other.values(sign) for sign in self.terms}
        return steps | {PHASE: wrapped(steps[PHASE])}

    def stepped(self, step: dict[int, Array]) -> "Gains":
        """Shortened to where it is linear."""
        share = _LINEAR / max(_LINEAR, *(np.abs(change).max() for change in step.values()))
        terms = {
            sign: Term(term.values + share * step[sign], term.prior) for sign, term in self.terms.items()
        }
        return replace(self, terms=terms)

    def distance(self, other: "Gains", sums: Sums) -> float:
        """The χ², against the stated weights, between the data as each of the two would calibrate them."""
        change = np.abs(self.baselines / self.coherence - other.baselines / other.coherence) ** 2
        return float(np.sum(self.floor_factors * self.coherence**2 * sums.power * change)) / 2

    def to_arrays(self) -> dict[str, Array]:
        arrays = {name: np.asarray(getattr(self, name)) for name in _PLAIN}
        for sign, term in self.terms.items():
            arrays[f"term{sign}"] = np.vstack([term.prior.size, term.prior.timescale, term.values])
        return arrays

    @classmethod
    def from_arrays(cls, lattice: Lattice, arrays: dict[str, Array]) -> "Gains":
        stored = {sign: arrays[f"term{sign}"] for sign in (AMPLITUDE, PHASE) if f"term{sign}" in arrays}
        terms = {sign: Term(rows[2:], Prior(lattice.gaps, *rows[:2])) for sign, rows in stored.items()}
        plain: dict[str, Any] = {name: arrays[name][()] for name in _PLAIN}
        return cls(lattice, terms, **plain)


_PLAIN = ("weight_scale", "floor", "floor_factors", "coherence", "measured", "scale_is_measured")
