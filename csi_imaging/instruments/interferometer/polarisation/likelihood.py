"""All Stokes parameters' visibilities. Q, U and V take the gains that I finds, and tell the leakages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from csi_imaging.arrays import Array, unprefixed
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.visibilities import Chunk
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.polarisation.corrected import Corrections
from csi_imaging.instruments.interferometer.polarisation.leakage import LeakageErrors, LeakageFit, Leaking
from csi_imaging.instruments.interferometer.wideband.misfit import harmless_chi2
from csi_imaging.instruments.stokes import StokesLikelihood
from csi_imaging.model.likelihood import Fit, Likelihood
from csi_imaging.model.planes import PlaneChoice, first_part

_SETTLED = 0.05  # The residuals are searched for leakage once χ² rests within this share, at a new value.
_EXCERPT, _EXCERPT_SHARE, _LARGEST_EXCERPT = 50_000, 0.05, 1_000_000
_AT_REST = 0.1  # χ² for each unknown: a move of the leakages that is not worth making.
_LEAST_BOOST = 3.0
_MOST_STEPS = 12  # Beyond them, the leakages would only follow the last tremors of the sky.


def with_observation(array: Interferometer, observation: Observation) -> Interferometer:
    """On the same grid, without the pointings for which it has no data."""
    pointings = tuple(each for each in array.pointings if each.fields & observation.survey.fields.keys())
    return replace(array, observation=observation, pointings=pointings)


def intensity_data(likelihood: Likelihood) -> InterferometerLikelihood:
    """The calibrated visibilities within the likelihood of Stokes I."""
    own: Any = first_part(likelihood)
    return getattr(own, "plain", own)


def calibration_of(likelihood: Likelihood) -> Callable[[Chunk], Chunk] | None:
    return getattr(intensity_data(likelihood).array.observation, "calibrate", None)


@dataclass(frozen=True, eq=False, repr=False)
class PolarisedVisibilities(StokesLikelihood):
    """The parts are in the order of `corrections.raw`. Leakages are sought if it has `feeds`."""

    corrections: Corrections
    leakage_demanded: bool
    steps: int = 0
    """That the leakages have taken."""
    _chi2: Array = field(default_factory=lambda: np.full(2, np.nan))
    """At the last revision, and when the residuals were last searched."""
    _boost: Array = field(default_factory=lambda: np.full(1, _LEAST_BOOST))
    """By which freeing the sky raised the last step's gain. It saves the solves for a step that is slight."""
    errors: list[LeakageErrors] = field(default_factory=list, init=False)
    """The leakages', once the solver has asked for `error_modes`."""

    @property
    def polarised(self) -> Mapping[str, int]:
        """The indices of the parts of Q, U and V."""
        return {name: index for index, name in enumerate(self.corrections.raw) if index}

    def intensity_sky(self, sky: Array) -> Array:
        """Without a further plane for short spacings."""
        nodes = intensity_data(self.parts[0]).array.nodes
        return sky[0] if nodes is None else sky[: len(nodes)]

    def annealed(self, fit: Fit) -> Likelihood:
        return self._led_by(self.parts[0].annealed(self.fit_of(0, fit)), self.corrections.leakages, fit)

    def revised(self, fit: Fit) -> Likelihood:
        intensity = self.parts[0].revised(self.fit_of(0, fit))
        leakages = self._next_leakages(fit)
        following = self._led_by(intensity, leakages, fit)
        if leakages is not self.corrections.leakages:  # It is too early to look for outliers.
            return replace(following, steps=self.steps + 1).levelled(fit)
        parts = (following.parts[i].revised(self.fit_of(i, fit)) for i in self.polarised.values())
        return following.with_parts((intensity, *parts)).levelled(fit)

    def _led_by(self, intensity: Likelihood, leakages: Array | None, fit: Fit) -> Self:
        """With the gains and the w-term of this Stokes I."""
        before, parts = self.corrections, [intensity]
        corrections = replace(before, calibrate=calibration_of(intensity), leakages=leakages)
        w_term = intensity_data(intensity).anchor is not None
        reweighted = corrections.calibrate != before.calibrate or (leakages is None) != (
            before.leakages is None
        )
        for stokes, index in self.polarised.items():
            part: InterferometerLikelihood = self.parts[index]
            anchor = fit.sky[self.places[index]] if w_term or part.anchor is not None else None
            array = replace(part.array, observation=corrections.observation(stokes))
            if reweighted:
                part = part.for_data(array, anchor)
            elif leakages is not before.leakages:
                part = part.for_values(array, anchor)
            elif anchor is not None and part.anchor is None:
                part = part.anchored_at(anchor)
            parts.append(part)
        return (
            self if tuple(parts) == self.parts else replace(self, parts=tuple(parts), corrections=corrections)
        )

    def _leakage_fit(self, fit: Fit, excerpt: int | None = None) -> LeakageFit:
        intensity, feeds = intensity_data(self.parts[0]), self.corrections.feeds
        assert feeds is not None
        parts = [
            Leaking(
                stokes=stokes,
                data=self.parts[index],
                choice=PlaneChoice(self.places[index], len(fit.sky)),
                sky=fit.sky[self.places[index]],
                weight_scale=fit.weight_scale * self.factors[index],
                corrections=self.corrections,
                feeds=feeds,
                intensity=with_observation(intensity.array, self.corrections.raw[stokes]),
                intensity_sky=self.intensity_sky(fit.sky),
                w_term=intensity.anchor is not None,
            )
            for stokes, index in self.polarised.items()
        ]
        return LeakageFit.of(parts, self.corrections.leakages, excerpt)

    def _next_leakages(self, fit: Fit) -> Array | None:
        present = self.corrections.leakages
        if self.corrections.feeds is None or fit.covariance is None or self.steps >= _MOST_STEPS:
            return present
        if present is None and not (self.leakage_demanded or self._shows_leakage(fit)):
            return None
        found = self._leakage_fit(fit)
        slight = _AT_REST * len(found.force) * (present is not None)
        if self._boost[0] * found.gain < slight:
            return present
        leakages, gain = found.stepped(fit.covariance)
        self._boost[0] = max(gain / (found.gain or 1.0), _LEAST_BOOST)
        return leakages if gain >= slight else present

    def _shows_leakage(self, fit: Fit) -> bool:
        misfit = self.misfit(fit.sky)
        settled, judged = np.abs(self._chi2 / misfit.chi2 - 1) < _SETTLED
        self._chi2[0] = misfit.chi2
        if judged or not settled:
            return False
        self._chi2[1] = misfit.chi2
        size = int(np.clip(_EXCERPT_SHARE * self.parts[1].residual.count / 2, _EXCERPT, _LARGEST_EXCERPT))
        found = self._leakage_fit(fit, size)
        excess = found.gain - len(found.force)
        return excess > max(5 * np.sqrt(2 * len(found.force)), harmless_chi2(fit) * found.share)

    def error_modes(self, fit: Fit) -> list[Array]:
        modes = super().error_modes(fit)
        if self.corrections.leakages is None or fit.covariance is None:
            return modes
        self.errors[:] = [self._leakage_fit(fit).errors(fit.covariance)]
        return modes + [force / fit.weight_scale**0.5 for force in self.errors[0].forces]

    def revision(self) -> dict[str, Array]:
        arrays = super().revision() | {"steps": np.array(self.steps), "log": np.r_[self._chi2, self._boost]}
        return (
            arrays if self.corrections.leakages is None else arrays | {"leakages": self.corrections.leakages}
        )

    def restored(self, revision: dict[str, Array]) -> Likelihood:
        parts = [self.parts[0].restored(unprefixed("0.", revision))]
        corrections = replace(
            self.corrections, calibrate=calibration_of(parts[0]), leakages=revision.get("leakages")
        )
        changed = corrections.calibrate is not None or corrections.leakages is not None
        for stokes, index in self.polarised.items():
            array = replace(self.parts[index].array, observation=corrections.observation(stokes))
            part = replace(self.parts[index], array=array).restored(
                stored := unprefixed(f"{index}.", revision)
            )
            parts.append(part.for_data(array, None) if changed and "image" not in stored else part)
        return replace(
            self,
            parts=tuple(parts),
            factors=tuple(revision["factors"].tolist()),
            corrections=corrections,
            steps=int(revision["steps"]),
            _chi2=revision["log"][:2].copy(),
            _boost=revision["log"][2:].copy(),
        )
