"""A field's log spectrum t: the prior covariance Φ that it stands for, and its own prior."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.sky import Field
from csi_imaging.settings import Settings, per_band
from csi_imaging.spaces.bands import Bands
from csi_imaging.spaces.space import Space

# The guards. Slopes are stated for two dimensions; each further dimension steepens them by one.
TAIL_FROM = 6.0  # cycles across the sky: larger scales are free to flatten
USUAL_SLOPE = -3.5  # the tail's mean slope, ± 1
SLOPE_SCATTER = 0.3  # about that mean, over an e-fold in k
FLATTEST = -2.4  # of that mean, for a log-normal sky: towards -2, noise grows into single-pixel spikes
VARIANCE_CAP = 5.0  # of a log-normal field: empty sky has no finite log variance
CAP_STIFFNESS = 100.0  # of both bounds
LOG_VARIANCE_STD = 2.0  # of a further field, around its guess

MEAN_STD = 2.0  # of a log-normal field's mean, around the data's level
NORMAL_MEAN_STD = 100.0
LEAST_SMOOTHNESS = 1e-3  # stands for σ = 0
WIDEST = 30.0  # the error of ln P in a band that nothing constrains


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
        smoothness = np.maximum(smoothness, LEAST_SMOOTHNESS)[1:-1, None]  # the end bands have no bend
        self.bend = np.diff(self.slope, axis=0) / np.sqrt(bands.spacing) / smoothness
        self.tilt = 2.0 - space.dimensions
        middles = np.sqrt(bands.cycles[1:] * bands.cycles[:-1])
        in_tail = middles > min(TAIL_FROM, middles[-1] / 2)
        # The Gaussian part of the hyperprior is ½ |rows t − usual|². The guards' last row is the mean slope.
        self._rows, self._usual = self.bend, np.zeros(len(self.bend))
        if settings.guards:
            tail = self.slope[in_tail]
            scatter = (tail - tail.mean(axis=0)) * np.sqrt(bands.spacing) / SLOPE_SCATTER
            self._rows = np.vstack([self.bend, scatter, tail.mean(axis=0)])
            self._usual = np.r_[np.zeros(len(self._rows) - 1), USUAL_SLOPE + self.tilt]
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
        t = (USUAL_SLOPE + self.tilt) / 2 * np.log1p((self.bands.cycles / 3) ** 2)
        return t - np.log(self.variance(t) / self.first_variance)

    def variance(self, t: Array) -> float:
        """Of the field in a pixel."""
        return float(self.bands.ring_modes @ self.ring_power(t)) / self.domain_size

    def ring_power(self, t: Array) -> Array:
        return np.exp(self.bands.hats @ (t - self.shift))

    def power(self, t: Array) -> Array:
        """Φ at t′, for each coefficient."""
        return self.bands.spread(self.ring_power(t), self.constant_mode)

    def prior(self, t: Array) -> tuple[float, Array, Array]:
        """The hyperprior's energy, gradient and curvature, with the guards'."""
        residuals, jacobian = self._rows @ t - self._usual, self._rows
        cutoff, tilt = self._cutoff(t), self.alpha - 1
        curvature = np.diag(cutoff)
        bounded = self.settings.guards and self.lognormal
        if bounded and (excess := self._rows[-1] @ t - FLATTEST - self.tilt) > 0:
            residuals = np.r_[residuals, CAP_STIFFNESS * excess]
            jacobian = np.vstack([jacobian, CAP_STIFFNESS * self._rows[-1]])
        hats, shares, variance = self.bands.hats, self._variance_shares(t), self.variance(t)
        levels = [(self.usual_variance, 1 / LOG_VARIANCE_STD)] if self.has_level else []
        if bounded and variance > VARIANCE_CAP:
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
        precision = self._rows.T @ self._rows + (hats.T * information) @ hats / 2 + np.diag(self._cutoff(t))
        if self.has_level:
            level = self._variance_shares(t) @ hats / LOG_VARIANCE_STD
            precision += np.outer(level, level)
        return np.linalg.inv(precision + np.eye(len(t)) / WIDEST**2)

    def _variance_shares(self, t: Array) -> Array:
        shares = self.bands.ring_modes * self.ring_power(t)
        return shares / shares.sum()

    def _cutoff(self, t: Array) -> Array:
        return self.q / self.unit * np.exp(self.shift - t)
