"""The free energy of the log spectrum t, and the step that lowers it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.settings import Settings, per_band
from csi_imaging.spaces.bands import Bands
from csi_imaging.spaces.space import Space

# The guards. Slopes are stated for two dimensions; each further dimension steepens them by one.
TAIL_FROM = 6.0  # cycles across the sky: larger scales are free to flatten
USUAL_SLOPE = -3.5  # of the tail, until bands are measured
FLOOR = -4.0  # a steeper tail makes the field stiff, and the solves slow
STEEPEST = -5.0  # the floor goes below this only as far as the measured slope does
CEILING = -3.0  # a flatter one lets noise grow into single-pixel spikes
FLATTEST = -2.2  # at -2 the variance is in the smallest scales, however small the pixels are
LEEWAY = 0.5  # between a bound and the expected slope: a bound at that slope would set its own votes
KNEE_FREEDOM = 2.0  # on σ before the tail: a spectrum must turn over there, and few modes say how
STIFFNESS = 30.0  # of the floor and the ceiling, where no mode is measured
SLOPE_VOTES = 100.0  # modes that give a band its full say on the tail's slope
USUAL_VOTES = 25.0  # for the usual slope: about as sure as ± 1
VARIANCE_CAP, CAP_STIFFNESS = 5.0, 100.0  # empty sky has no finite log variance

MEAN_STD = 2.0  # of a log-normal field's mean, around the data's level
NORMAL_MEAN_STD = 100.0
LEAST_SMOOTHNESS = 1e-3  # stands for σ = 0
WIDEST = 30.0  # the error of ln P in a band that nothing constrains
# The beats are the first term of a series, and are trusted to this share of their size. Taken as exact,
# their error would outweigh chance in the barely measured bands of a large image, and bend its tail.
DOUBT, LEAST_SAY = 0.5, 1e-4
MAX_STEP = 1.0
MAX_STRETCH = 4.0  # more would magnify the noise of γ in bands that are hardly measured


@dataclass(frozen=True)
class Evidence:
    """What the data say of the spectrum."""

    log_power: Array
    """The t under which the field was fitted."""
    field_power: Array
    """Σ |m|² over each ring."""
    measured: Array
    """γ = Σ w over each band, for the modes' measured shares w."""
    information: Array
    """Σ w² over each ring."""
    beats: Array | float = 0.0
    """The part of each band's Σ |m|²/P that the exponential accounts for."""


@dataclass(frozen=True)
class Guards:
    """Soft bounds on the slope between each pair of bands, and the tail's expected slope (± 1)."""

    expected: float
    floor: float
    ceiling: Array
    floor_stiffness: Array
    ceiling_stiffness: Array


class SpectrumModel:
    """The hyperprior, and the terms of the field's prior that depend on t.

    Powers are variances of coefficients, in the field's unit; `unit` turns them into reported ones.
    """

    def __init__(self, space: Space, settings: Settings, unit: float, shifted: bool = True) -> None:
        self.bands = bands = Bands(space)
        self.settings, self.unit, self.domain_size = settings, unit, space.domain_size
        self.lognormal = settings.sky == "lognormal"
        self.slope = np.diff(np.eye(len(bands)), axis=0) / bands.spacing
        self.alpha, self.q, smoothness = (
            np.array(per_band(value, len(bands)), float)
            for value in (settings.alpha, settings.q, settings.smoothness)
        )
        if settings.guards:
            smoothness *= np.where(bands.cycles < TAIL_FROM * np.exp(bands.spacing / 2), KNEE_FREEDOM, 1)
        smoothness = np.maximum(smoothness, LEAST_SMOOTHNESS)[1:-1, None]  # the end bands have no bend
        self.bend = np.diff(self.slope, axis=0) / np.sqrt(bands.spacing) / smoothness
        self.tilt = 2.0 - space.dimensions
        middles = np.sqrt(bands.cycles[1:] * bands.cycles[:-1])
        self.in_tail = middles > min(TAIL_FROM, middles[-1] / 2)
        self.tail_slope = self.slope[self.in_tail].mean(axis=0)
        self.constant_mode = space.domain_size * (MEAN_STD if self.lognormal else NORMAL_MEAN_STD) ** 2
        # t′ = t − Θ/2. The free energy's own Θ does not depend on the data: θ is ϱ/2 at its minimum.
        raw_precision = self.bend.T @ self.bend + np.diag(np.maximum(bands.modes, 1) / 2)
        self.raw_covariance = settings.temperature * np.linalg.inv(raw_precision)
        self.shift = shifted * np.diag(self.raw_covariance) / 2

    def initial(self) -> Array:
        """A broken power law with all the variance that is allowed."""
        t = (FLOOR + self.tilt) / 2 * np.log1p((self.bands.cycles / 3) ** 2)
        return t - np.log(self.variance(t) / VARIANCE_CAP)

    def variance(self, t: Array) -> float:
        """Of the field in a pixel."""
        return float(self.bands.ring_modes @ self.ring_power(t)) / self.domain_size

    def ring_power(self, t: Array) -> Array:
        return np.exp(self.bands.hats @ (t - self.shift))

    def power(self, t: Array) -> Array:
        """Φ at t′, for each coefficient."""
        return self.bands.spread(self.ring_power(t), self.constant_mode)

    def say(self, information: Array, beats: Array | float) -> Array:
        """Each band's weight: chance's share in the variance of its force. The rest is doubt of the beats."""
        chance = 2 * information @ self.bands.hats + 1e-12
        return np.maximum(chance / (chance + (DOUBT * beats) ** 2), LEAST_SAY)

    def guards(self, evidence: Evidence) -> Guards | None:
        """Bounds give way where modes are measured, and move to the slope that those modes show."""
        if not self.settings.guards:
            return None
        say = self.say(evidence.information, evidence.beats)
        information, share = (
            np.minimum(x[1:], x[:-1])
            for x in (
                say * (evidence.information @ self.bands.hats),
                evidence.measured / (self.bands.modes + 1e-9),
            )
        )
        votes = np.minimum(information, SLOPE_VOTES) * self.in_tail
        shown = votes @ (self.slope @ evidence.log_power - self.tilt) + USUAL_SLOPE * USUAL_VOTES
        expected = min(shown / (votes.sum() + USUAL_VOTES), FLATTEST)
        # Half-measured bands of a rough log-normal field ask for too much power, so they get no say.
        trusted = information * share**8 if self.lognormal else information
        return Guards(
            expected=expected + self.tilt,
            floor=min(np.clip(expected - LEEWAY, STEEPEST, FLOOR), expected) + self.tilt,
            ceiling=np.where(self.in_tail, np.clip(expected + LEEWAY, CEILING, FLATTEST) + self.tilt, np.inf),
            floor_stiffness=STIFFNESS / (1 + information),
            ceiling_stiffness=STIFFNESS / (1 + trusted),
        )

    def prior(self, t: Array, guards: Guards | None) -> tuple[float, Array, Array]:
        """The hyperprior's energy, gradient and curvature, with the guards'."""
        residuals, jacobian = self.bend @ t, self.bend
        cutoff, tilt = self._cutoff(t), self.alpha - 1
        curvature = np.diag(cutoff)
        if guards is not None:
            slope = self.slope @ t
            beyond = slope - slope.clip(guards.floor, guards.ceiling)
            stiffness = guards.floor_stiffness * (beyond < 0) + guards.ceiling_stiffness * (beyond > 0)
            residuals = np.r_[residuals, self.tail_slope @ t - guards.expected, stiffness * beyond]
            jacobian = np.vstack([jacobian, self.tail_slope, stiffness[:, None] * self.slope])
            if self.lognormal and (excess := np.log(self.variance(t) / VARIANCE_CAP)) > 0:
                hats, share = self.bands.hats, self.bands.ring_modes * self.ring_power(t)
                share /= share.sum()
                residuals = np.r_[residuals, CAP_STIFFNESS * excess]
                jacobian = np.vstack([jacobian, CAP_STIFFNESS * share @ hats])
                curvature = curvature + CAP_STIFFNESS**2 * excess * (hats.T * share) @ hats
        return (
            residuals @ residuals / 2 + tilt @ t + cutoff.sum(),
            residuals @ jacobian + tilt - cutoff,
            jacobian.T @ jacobian + curvature,
        )

    def energy(self, t: Array, evidence: Evidence, guards: Guards | None) -> tuple[float, Array, Array]:
        """½ Σ |m|² e^−t′ + ½ (γ + beats)†t + hyperprior, each band weighted by its say.

        Without beats, its gradient at `evidence.log_power` is the free energy's. That has the curvature
        ½ Σ w. But m follows t, which leaves ½ Σ w²: so each ring's term is stretched along t, or
        half-measured bands would creep.
        """
        hats, start, measured = self.bands.hats, evidence.log_power, evidence.measured
        fit, information = evidence.field_power / self.ring_power(start), evidence.information @ hats
        say = self.say(evidence.information, evidence.beats)
        stretch = (hats @ ((measured + 1) / (information + evidence.beats + 1))).clip(1, MAX_STRETCH)
        stretch /= hats @ say
        measured = say * (measured + evidence.beats) + (1 - say) * (fit @ hats)
        fit = fit * np.exp(hats @ (start - t) / stretch)
        value, gradient, curvature = self.prior(t, guards)
        return (
            value + (stretch @ fit + measured @ t) / 2,
            gradient + (measured - fit @ hats) / 2,
            curvature + (hats.T * (fit / stretch)) @ hats / 2,
        )

    def step(self, evidence: Evidence, push: Array | float = 0.0) -> Array:
        """The change that the evidence asks for, with a constant force `push` besides."""
        t = evidence.log_power
        guards = self.guards(evidence)

        def energy(trial: Array) -> tuple[float, Array, Array]:
            value, gradient, curvature = self.energy(trial, evidence, guards)
            return value - np.sum(push * (trial - t)), gradient - push, curvature

        return (minimise(energy, t) - t).clip(-MAX_STEP, MAX_STEP)

    def covariance(self, t: Array, information: Array, beats: Array | float = 0.0) -> Array:
        """Θ′ at temperature 1, from the measured modes' information. A bound that holds is no knowledge."""
        hats = self.bands.hats
        information = information * (hats @ self.say(information, beats))
        precision = self.bend.T @ self.bend + (hats.T * information) @ hats / 2 + np.diag(self._cutoff(t))
        if self.settings.guards:
            precision += np.outer(self.tail_slope, self.tail_slope)
        return np.linalg.inv(precision + np.eye(len(t)) / WIDEST**2)

    def _cutoff(self, t: Array) -> Array:
        return self.q / self.unit * np.exp(self.shift - t)


def minimise(energy: Callable[[Array], tuple[float, Array, Array]], t: Array) -> Array:
    """Newton's method with backtracking, on a small convex problem."""
    for _ in range(60):
        value, gradient, curvature = energy(t)
        step = -np.linalg.solve(curvature + 1e-6 * np.eye(len(t)), gradient)
        if not -gradient @ step > 1e-8:
            break
        step /= max(1, abs(step).max())
        while not energy(t + step)[0] <= value and abs(step).max() > 1e-9:
            step /= 2
        t = t + step
    return t
