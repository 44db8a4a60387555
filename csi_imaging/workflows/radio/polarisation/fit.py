"""The joint fit of Stokes I with Q, U and V."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Beam, Image
from csi_imaging.data.radio.survey import Survey
from csi_imaging.data.stokes import polarised_parameters
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior, Progress
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gridding import grid_data, packed, unpacked
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.polarisation.corrected import Corrections
from csi_imaging.instruments.interferometer.polarisation.faraday import FaradayBand
from csi_imaging.instruments.interferometer.polarisation.likelihood import (
    PolarisedVisibilities,
    calibration_of,
    intensity_data,
    with_observation,
)
from csi_imaging.instruments.interferometer.restoration.weighting import Weighting
from csi_imaging.instruments.interferometer.wideband.misfit import harmless_chi2
from csi_imaging.journal import note, warn
from csi_imaging.model.likelihood import Fit, Likelihood
from csi_imaging.model.polarisation.sky import PolarisedSky, Rotation
from csi_imaging.model.sky import SkyModel
from csi_imaging.model.spectral_index import PowerLaw
from csi_imaging.products.result import Result
from csi_imaging.solver.iteration import Watch
from csi_imaging.spaces.points import BandLimitedPoints
from csi_imaging.workflows.polarisation import stokes_planes, with_polarisation
from csi_imaging.workflows.radio.images import BeamImage
from csi_imaging.workflows.radio.memory import check_memory, stokes_bytes_a_pixel
from csi_imaging.workflows.radio.options import RadioOptions
from csi_imaging.workflows.radio.polarisation import faraday
from csi_imaging.workflows.radio.polarisation.faraday import FaradayTerms
from csi_imaging.workflows.radio.polarisation.images import of_stokes, read_polarised
from csi_imaging.workflows.radio.polarisation.leakage import feeds_of, with_leakages
from csi_imaging.workflows.radio.wideband import SpectralSky, newly_settled
from csi_imaging.workflows.run import Run

Solve = Callable[[Run, Likelihood, SkyModel | None, Watch], Posterior]


@dataclass(frozen=True)
class Polarimetry:
    """The user's choices."""

    parameters: str
    faraday: str
    leakage: str

    @classmethod
    def of(cls, options: RadioOptions, cube: bool) -> "Polarimetry | None":
        parameters = polarised_parameters(options.get("stokes"))
        modes = {"faraday": options.get("faraday"), "leakage": options.get("leakage")}
        for name, mode in modes.items():
            if mode not in (None, "auto", "on", "off"):
                raise InputError(f"--{name} cannot be {mode!r}", "Give auto, on or off")
            if mode == "on" and not parameters:
                raise InputError(f"--{name} on needs the polarisation", "Give --stokes IQU or IQUV")
            if mode == "on" and cube:
                raise InputError(f"--{name} on is for a whole band, not a cube", "Leave out --channels-out")
        if not parameters:
            return None
        if cube:
            return cls(parameters, "off", "off")
        usual = "off" if options.get("selfcal") == "off" else "auto"
        return cls(parameters, modes["faraday"] or "auto", modes["leakage"] or usual)


class PolarisedFit:
    """Of one image. It outlasts the fits that begin again for a spectral index or for gains."""

    def __init__(self, choices: Polarimetry, array: Interferometer) -> None:
        self.choices, raw = choices, {"I": array.observation} | read_polarised(array, choices.parameters)
        self.corrections, self.band = Corrections(raw), FaradayBand.of(raw["Q"].survey)
        self.terms: FaradayTerms | None = None
        if choices.faraday == "on" and not self.band.turn:
            raise InputError(
                "Faraday rotation needs several frequencies, and these data have one",
                "Select more channels or windows, or leave out --faraday on",
            )
        try:
            if choices.leakage != "off":
                self.corrections = Corrections(raw, feeds=feeds_of(array.observation, array.grid))
        except InputError as error:
            if choices.leakage == "on":
                raise
            note(error.cause.replace("cannot be fitted", "are not sought"))

    def solve(
        self,
        run: Run,
        spectral: SpectralSky,
        intensity: Likelihood,
        law: PowerLaw | None,
        solve: Solve,
        watch: Watch,
    ) -> Posterior:
        """The posterior's likelihood and its fitted sky are those of Stokes I."""
        if stored := run.recalled("faraday-terms"):
            self.terms = FaradayTerms(*stored["terms"].tolist())
        while True:
            if self.terms:
                run.remember("faraday-terms", {"terms": np.array(astuple(self.terms))})
            own = run.again(f"faraday{self.terms.nodes:.0f}") if self.terms else run
            data, self._sky = self._model(own, spectral, intensity, law)
            try:
                posterior = solve(own, data, self._sky, lambda *fit: self._watch(watch, *fit))
                break
            except FaradayTerms as needed:
                self.terms = FaradayTerms(*astuple(needed))
        assert isinstance(posterior.likelihood, PolarisedVisibilities)
        self._data, self._planes = posterior.likelihood, posterior.fitted
        return replace(posterior, likelihood=self._data.parts[0], fitted=posterior.fitted[data.places[0]])

    def _model(
        self, run: Run, spectral: SpectralSky, intensity: Likelihood, law: PowerLaw | None
    ) -> tuple[PolarisedVisibilities, PolarisedSky]:
        plain, reference, terms = intensity_data(intensity), spectral.band.frequency, self.terms
        corrections = replace(self.corrections, calibrate=calibration_of(intensity), reference=reference)
        arrays, rotation = dict.fromkeys(self.choices.parameters, plain.array), None
        if terms:
            count = min(max(int(terms.nodes), spectral.terms.nodes), len(self.band.frequencies))
            note(
                f"Fitting a rotation measure of about {terms.rm:.3g} rad/m² across the band, "
                f"with Q and U at {count} frequencies"
            )
            arrays |= dict.fromkeys("QU", spectral.array_at(self.band.nodes(count)))
            corrections = replace(corrections, rm=terms.rm)
            rotation = Rotation(
                terms.spread, float(self.band.levers(np.array(reference))), 1 / self.band.turn, terms.rm
            )

        frequencies = [np.full(1, reference) if law is None else reference * np.exp(law.offsets)]
        frequencies += [
            np.full(1, reference) if a.nodes is None else a.nodes.frequencies for a in arrays.values()
        ]
        counts, every = list(map(len, frequencies)), np.concatenate(frequencies)
        if law:
            law = replace(
                law, offsets=np.log(every / reference), weights=np.pad(law.weights, (0, sum(counts[1:])))
            )
        planes = "".join(name * count for name, count in zip(corrections.raw, counts, strict=True))
        levers = self.band.levers(every) if terms else np.zeros(0)
        sky = PolarisedSky(self.choices.parameters, planes, law, rotation, levers)
        memory = stokes_bytes_a_pixel(run.settings.samples, run.threads, len(sky.fields), counts)
        cure = "give --faraday off" if terms else "give --stokes I"
        check_memory(plain.array.grid.shape, memory, announce=True, cure=cure)

        run.check_room(len(counts) * int(np.prod(plain.array.grid.shape)))

        parts = [plain]
        for stokes, array in arrays.items():
            own = with_observation(array, corrections.observation(stokes))
            parts.append(_gridded(run, f"{stokes}-images-{round(reference * 1e3)}", own, parts))
        starts = np.cumsum([0, *counts]).tolist()
        data = PolarisedVisibilities(
            parts=(intensity, *(part.screened() for part in parts[1:])),
            places=tuple(a if n == 1 else slice(a, a + n) for a, n in zip(starts, counts, strict=False)),
            factors=(1.0,) * len(parts),
            learn_noise=run.settings.learn_noise,
            corrections=corrections,
            leakage_demanded=self.choices.leakage == "on",
        )
        return data, sky

    def _watch(self, of_intensity: Watch, data: Any, fit: Fit, history: Sequence[Progress]) -> None:
        of_intensity(data.parts[0], data.fit_of(0, fit), history)
        # An iteration after the spectrum and the gains were judged, whose fits begin again at less cost.
        if self.choices.faraday == "off" or not newly_settled(history[:-1]):
            return
        needed = None
        if self.terms:
            needed = faraday.refined_terms(self.band, self.terms, data, fit)
        elif (demanded := self.choices.faraday == "on") or faraday.is_wide(self.band):
            needed = faraday.asked_terms(self.band, data, fit, demanded)
        if needed:
            raise needed

    def added_to(self, result: Result, weighting: Weighting, beam: Beam) -> Result:
        posterior, data = result.posterior, self._data
        shape = BandLimitedPoints(posterior.mean.shape)
        images: dict[str, Image] = {}
        noise = {}
        for (stokes, index), model in zip(
            data.polarised.items(), stokes_planes(posterior, self._sky, shape), strict=True
        ):
            fitted, sky = data.parts[index], self._planes[data.places[index]]
            if fitted.anchor is None:
                dirty = BeamImage.beside(fitted, weighting)
            else:
                dirty, fitted = (
                    BeamImage.of(fitted.array, weighting, True, fitted.weights),
                    fitted.anchored_at(sky),
                )
            own = dirty.as_dirty() | BeamImage.beside(fitted, weighting, sky).as_residual(model, beam, model)
            images |= of_stokes(stokes, own, "dirty", "residual", "image")
            noise[stokes] = 1 / (posterior.weight_scale * data.factors[index])
        self._check(Fit(self._planes, posterior.weight_scale, posterior.history[-1].measured_modes))
        details = {"stokes_noise_scales": noise, "faraday_rotation": bool(self.terms)}
        details |= {"leakage": data.corrections.leakages is not None}
        result = with_leakages(
            with_polarisation(replace(result, images={**result.images, **images}), self._sky, shape), data
        )
        return replace(result, record=replace(result.record, details={**result.record.details, **details}))

    def _check(self, fit: Fit) -> None:
        """Says what a finished fit has left out."""
        if self.terms:
            rotations, chi2 = faraday.rotations_in(self.band, self._data, fit)
            if chi2 @ self.band.missed(len(self._data.parts[1].array.nodes), rotations) > 3 * harmless_chi2(
                fit
            ):
                warn(
                    "The rotation measures differ by more than one image can follow, which biases Q and U. "
                    "Image a narrower band, or a cube."
                )
        elif (
            self.choices.faraday == "off"
            and faraday.is_wide(self.band)
            and faraday.asked_terms(self.band, self._data, fit, demanded=False)
        ):
            warn(
                "The angle changes across the band, and no rotation measure was fitted: Q and U are "
                "depolarised. Give --faraday auto, or a cube more planes."
            )


def _gridded(
    run: Run, key: str, array: Interferometer, others: Sequence[InterferometerLikelihood]
) -> InterferometerLikelihood:
    """Parameters with the same weights share one metric."""
    noise_model, w_term = others[0].noise_model, others[0].w_term
    for other in others:
        alike = other.array.nodes is array.nodes and not other.reweightings
        if alike and _have_same_weights(other.array.observation.survey, array.observation.survey):
            residual = grid_data(array, spread=False)[0]
            if np.allclose(residual.weights, other.residual.weights, rtol=1e-6, atol=0):
                return InterferometerLikelihood(
                    array, residual, other.curvature, other.rough_flux, noise_model, w_term
                )
    gridded = run.cached(key, lambda: packed(*grid_data(array)))
    return InterferometerLikelihood.of(array, noise_model, w_term, unpacked(gridded))


def _have_same_weights(first: Survey, second: Survey) -> bool:
    def sums(survey: Survey) -> Array:
        return np.concatenate(
            [[survey.total.count], survey.moments, survey.ring_weight, *survey.channel_weights.values()]
        )

    return first.fields.keys() == second.fields.keys() and np.array_equal(sums(first), sums(second))
