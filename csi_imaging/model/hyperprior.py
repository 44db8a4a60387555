"""A field's log spectrum t: the prior covariance Φ that it stands for, and its own prior."""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.sky import Field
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
LOG_VARIANCE_STD = 2.0  # of a further field, around its guess

MEAN_STD = 2.0  # of a log-normal field's mean, around the data's level
NORMAL_MEAN_STD = 100.0
LEAST_SMOOTHNESS = 1e-3  # stands for σ = 0
WIDEST = 30.0  # the error of ln P in a band that nothing constrains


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
    Without a `field` it is the brightness's. The user's α and q are for that one alone.
    """

    def __init__(
        self, space: Space, bands: Bands, settings: Settings, unit: float, field: Field | None = None
    ) -> None:
        self.bands, self.field = bands, field
        if field is not None:
            settings = replace(settings, alpha=Settings.alpha, q=Settings.q)
        self.settings, self.unit, self.domain_size = settings, unit, space.domain_size
        self.lognormal = settings.sky == "lognormal" and field is None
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
        mean_std = field.mean_std if field else MEAN_STD if self.lognormal else NORMAL_MEAN_STD
        self.constant_mode = space.domain_size * mean_std**2
        self.first_variance = field.std**2 if field else VARIANCE_CAP
        self.usual_variance = field.std**2 if field else 1.0
        self.has_level = settings.guards or field is not None
        # t′ = t − Θ/2. The free energy's own Θ does not depend on the data: θ is ϱ/2 at its minimum.
        raw_precision = self.bend.T @ self.bend + np.diag(np.maximum(bands.modes, 1) / 2)
        self.raw_covariance = settings.temperature * np.linalg.inv(raw_precision)
        self.shift = (settings.scheme != "critical") * np.diag(self.raw_covariance) / 2

    def initial(self) -> Array:
        """A broken power law with the variance that was guessed, or all that is allowed."""
        t = (FLOOR + self.tilt) / 2 * np.log1p((self.bands.cycles / 3) ** 2)
        return t - np.log(self.variance(t) / self.first_variance)

    def variance(self, t: Array) -> float:
        """Of the field in a pixel."""
        return float(self.bands.ring_modes @ self.ring_power(t)) / self.domain_size

    def ring_power(self, t: Array) -> Array:
        return np.exp(self.bands.hats @ (t - self.shift))

    def power(self, t: Array) -> Array:
        """Φ at t′, for each coefficient."""
        return self.bands.spread(self.ring_power(t), self.constant_mode)

    def guards(self, t: Array, information: Array, measured: Array) -> Guards | None:
        """Bounds give way where modes are measured, and move to the slope that those modes show.

        `information` and `measured` are Σ w² and Σ w over each band.
        """
        if not self.settings.guards:
            return None
        information, share = (
            np.minimum(x[1:], x[:-1]) for x in (information, measured / (self.bands.modes + 1e-9))
        )
        votes = np.minimum(information, SLOPE_VOTES) * self.in_tail
        shown = votes @ (self.slope @ t - self.tilt) + USUAL_SLOPE * USUAL_VOTES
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
        hats, shares, variance = self.bands.hats, self._variance_shares(t), self.variance(t)
        levels = [(self.usual_variance, 1 / LOG_VARIANCE_STD)] if guards is not None or self.field else []
        if guards is not None and self.lognormal and variance > VARIANCE_CAP:
            levels.append((VARIANCE_CAP, CAP_STIFFNESS))
        for usual, stiffness in levels:
            excess = np.log(variance / usual)
            residuals = np.r_[residuals, stiffness * excess]
            jacobian = np.vstack([jacobian, stiffness * shares @ hats])
            curvature = curvature + stiffness**2 * max(excess, 0) * (hats.T * shares) @ hats
        return (
            residuals @ residuals / 2 + tilt @ t + cutoff.sum(),
            residuals @ jacobian + tilt - cutoff,
            jacobian.T @ jacobian + curvature,
        )

    def covariance(self, t: Array, information: Array) -> Array:
        """Θ′ at temperature 1, from Σ w² over each ring. A bound that holds is no knowledge."""
        hats = self.bands.hats
        precision = self.bend.T @ self.bend + (hats.T * information) @ hats / 2 + np.diag(self._cutoff(t))
        if self.settings.guards:
            precision += np.outer(self.tail_slope, self.tail_slope)
        if self.has_level:
            level = self._variance_shares(t) @ hats / LOG_VARIANCE_STD
            precision += np.outer(level, level)
        return np.linalg.inv(precision + np.eye(len(t)) / WIDEST**2)

    def _variance_shares(self, t: Array) -> Array:
        shares = self.bands.ring_modes * self.ring_power(t)
        return shares / shares.sum()

    def _cutoff(self, t: Array) -> Array:
        return self.q / self.unit * np.exp(self.shift - t)
