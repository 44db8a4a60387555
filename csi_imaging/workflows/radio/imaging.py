"""Visibilities in, images out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import JY_PER_PIXEL, Band, Beam
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.stokes import polarised_parameters
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior, Progress, Spectrum
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gridding import grid_data, packed, unpacked
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.restoration.weighting import Weighting
from csi_imaging.instruments.interferometer.reweighting import NoiseModel
from csi_imaging.instruments.interferometer.short_spacings import ShortSpacings
from csi_imaging.io.radio.observations import Inputs, listed
from csi_imaging.journal import note
from csi_imaging.model.likelihood import Fit, Likelihood
from csi_imaging.model.planes import first_part
from csi_imaging.model.sky import SkyModel
from csi_imaging.products.result import Cube, ImageSet, Result
from csi_imaging.solver.annealing import fits_exactly
from csi_imaging.solver.iteration import Watch
from csi_imaging.solver.resolution import at_resolution
from csi_imaging.spaces.flat import FlatSpace
from csi_imaging.spaces.points import BandLimitedPoints
from csi_imaging.workflows.radio import checks
from csi_imaging.workflows.radio import options as parse
from csi_imaging.workflows.radio.cube import SpectralAxis, image_planes
from csi_imaging.workflows.radio.images import BeamImage, beam_card
from csi_imaging.workflows.radio.memory import DIRTY_BYTES_A_PIXEL, solver_bytes_a_pixel
from csi_imaging.workflows.radio.options import DirtyOptions, ImagingOptions, RadioOptions, SkyOptions
from csi_imaging.workflows.radio.polarisation.fit import Polarimetry, PolarisedFit
from csi_imaging.workflows.radio.polarisation.images import dirty_images
from csi_imaging.workflows.radio.selfcal.copies import copying
from csi_imaging.workflows.radio.selfcal.stages import SelfCalibration
from csi_imaging.workflows.radio.setup import beams_of, details_of, for_part, labels_of, set_up
from csi_imaging.workflows.radio.wideband import SpectralSky, Wideband
from csi_imaging.workflows.run import Run

# Radians, rms over the baselines at the image's corner. Less moves no pixel by 1% of the peak.
_VISIBLE_W_PHASE = 0.01


def _arguments(vis: Inputs, options: Mapping[str, Any], *kinds: type) -> dict[str, Any]:
    return {"vis": listed(vis)} | {name: options.get(name) for kind in kinds for name in kind.__annotations__}


def dirty_image(vis: Inputs, **options: Unpack[DirtyOptions]) -> ImageSet:
    """Make the dirty image and PSF of visibilities, as ``csi-imaging dirty`` does.

    Parameters
    ----------
    vis : path, Visibilities or sequence of them
        Measurement Sets, UVFITS files or arrays, which are imaged together.

    Returns
    -------
    ImageSet
        It has ``images["dirty"]`` and ``images["psf"]`` in Jy/beam, and ``write(name)``.

    Raises
    ------
    InputError
        If the input cannot be used. It names the cause and the cure.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> small = {"size": 32, "scale": "1arcsec"}
    >>> vis, truth = csi.simulate_radio("sim", format="uvfits", antennas=10, times=10, channels=1, **small)
    >>> made = csi.dirty_image(vis, weight="briggs:0", **small)
    >>> print(made.images["psf"].data.max().round(3))
    1.0
    """
    for name in options.keys() - DirtyOptions.__annotations__.keys():
        raise TypeError(f"Unexpected option {name!r}.")
    with Run("dirty", _arguments(vis, options, ImagingOptions), options) as run:
        weighting, w_term = parse.weighting_of(options), parse.w_term_of(options)
        polarised = polarised_parameters(options.get("stokes"))
        array = set_up(vis, options, run.workers, DIRTY_BYTES_A_PIXEL)
        if w_term is None:
            w_term = array.corner_w_phase > _VISIBLE_W_PHASE
        dirty = BeamImage.of(array, weighting, w_term)
        beam, images = dirty.fitted_beam(), dirty.as_dirty()
        images |= dirty_images(array, polarised, weighting, w_term)
        pixels = images["dirty"].data
        y, x = np.unravel_index(np.argmax(pixels), pixels.shape)
        east, north = array.grid.offsets()
        note(f"Peak: {pixels.max():.4g} Jy/beam at {array.grid.direction(east[0, x], north[y, 0])}")
        details = details_of(array, beam) | {"w_term": w_term, "peak": pixels.max()}
        labels = labels_of(array, array.observation.survey.band, beam, {})
        return run.images(array.grid.geometry, labels=labels, images=images, details=details)


@overload
def image_visibilities(
    vis: Inputs, *, channels_out: None = None, **options: Unpack[RadioOptions]
) -> Result: ...
@overload
def image_visibilities(
    vis: Inputs, *, channels_out: int, **options: Unpack[RadioOptions]
) -> Result | Cube: ...
def image_visibilities(
    vis: Inputs, *, channels_out: int | None = None, **options: Unpack[RadioOptions]
) -> Result | Cube:
    """Infer the radio sky in Jy/pixel with its errors, as ``csi-imaging radio`` does.

    Whatever is left out comes from the data. Quantities are text, such as "0.03arcsec", or astropy's.

    Parameters
    ----------
    vis : path, Visibilities or sequence of them
        Measurement Sets, UVFITS files or arrays, which are imaged together.

    Returns
    -------
    Result
        With `channels_out` above 1 it is a cube, whose ``planes`` are one result each.

    Raises
    ------
    InputError
        If the input cannot be used. It names the cause and the cure.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> small = {"size": 32, "scale": "1arcsec"}
    >>> vis, truth = csi.simulate_radio("sim", format="uvfits", antennas=10, times=10, channels=1, **small)
    >>> result = csi.image_visibilities(vis, **small)
    >>> print(f"{result.flux:.1f}", result.unit.flux)
    1.0 Jy
    """
    arguments = _arguments(vis, options, ImagingOptions, SkyOptions) | {"channels_out": channels_out}
    # The copy changes no result, and once it exists it would pass for an input.
    copy = options.pop("write_calibrated", None)
    with copying(Run("radio", arguments, options), copy, listed(vis)) as (run, copies):
        axis = SpectralAxis.of(channels_out, options)
        cube = bool(axis.planes)
        plan = _Plan.of(
            options,
            run,
            SelfCalibration.of(listed(vis), options, cube, copies),
            Wideband.of(options, cube),
            Polarimetry.of(options, cube),
        )
        fields = len(plan.polarimetry.parameters) if plan.polarimetry else 0
        memory = solver_bytes_a_pixel(run.settings.samples, run.threads, axis.planes or 1, fields)
        array = replace(set_up(vis, options, run.workers, memory), stokes_count=1 + fields)
        if axis.planes is None:
            return plan.reconstruct(run, array, axis.labelled(array.observation.survey.band))
        run.check_room((1 + fields) * axis.planes * math.prod(array.grid.shape))
        beams = beams_of(options)

        def plane(run: Run, part: Observation, band: Band, guess: Spectrum | None) -> Result:
            return plan.reconstruct(run, for_part(array, part, beams), band, guess)

        return image_planes(run, listed(vis), array.observation, axis, plane)


@dataclass(frozen=True)
class _Plan:
    """The options of a reconstruction, checked before any data are read."""

    weighting: Weighting
    w_term: bool | None
    beam: Beam | None
    noise_model: NoiseModel
    total_flux: tuple[float, float] | None
    single_dish: Any
    selfcal: SelfCalibration
    wideband: Wideband
    polarimetry: Polarimetry | None

    @classmethod
    def of(
        cls,
        options: RadioOptions,
        run: Run,
        selfcal: SelfCalibration,
        wideband: Wideband,
        polarimetry: Polarimetry | None,
    ) -> "_Plan":
        path, noise = options.get("single_dish"), options.get("single_dish_noise")
        single_dish = None
        if path is not None:
            from csi_imaging.workflows.radio.single_dish import SingleDish

            single_dish = SingleDish(Path(path), noise)
        elif noise is not None:
            raise InputError("--single-dish-noise is the noise of an image", "Give that with --single-dish")
        total_flux = parse.total_flux_of(options)
        if total_flux and total_flux[0] <= 0 and run.settings.sky == "lognormal":
            raise InputError(
                "A positive sky needs a positive --total-flux", "Correct it, or give --sky normal"
            )
        return cls(
            parse.weighting_of(options),
            parse.w_term_of(options),
            parse.restoring_beam_of(options),
            NoiseModel(run.settings.learn_noise, options.get("outliers") is not False),
            total_flux,
            single_dish,
            selfcal,
            wideband,
            polarimetry,
        )

    def reconstruct(
        self, run: Run, array: Interferometer, band: Band, guess: Spectrum | None = None
    ) -> Result:
        polarised = PolarisedFit(self.polarimetry, array) if self.polarimetry else None

        def fit(run: Run, array: Interferometer, selfcal: SelfCalibration) -> Result:
            attempt = partial(replace(self, selfcal=selfcal)._attempt, guess, polarised)
            return self.wideband.fit(run, array, band, attempt)

        return self.selfcal.fit(run, array, fit)

    def _attempt(
        self, guess: Spectrum | None, polarised: PolarisedFit | None, run: Run, spectral: SpectralSky
    ) -> Result:
        array, band = spectral.array_with_nodes(run), spectral.band
        # Release 0.3.0 read some files otherwise, so what it cached under "gridded" is made anew.
        gridded = run.cached(f"images-{round(band.frequency * 1e3)}", lambda: packed(*grid_data(array)))
        stated = InterferometerLikelihood.of(array, self.noise_model, self.w_term, unpacked(gridded))
        del gridded
        # Made now if it needs a pass: a taper that leaves nothing should not cost a whole run.
        dirty = BeamImage.beside(stated, self.weighting).set_aside()
        solve = partial(self._solve, spectral, guess, polarised)
        posterior, calibration = self.selfcal.solve(run, stated.screened(), solve)

        model = posterior.fitted
        fitted = _calibrated_data_in(posterior.likelihood)
        array, w_term = fitted.array, fitted.anchor is not None  # With gains, of the calibrated data.
        if w_term:
            note("The w-term matters here, and was modelled")
            fitted = fitted.anchored_at(model)
        if calibration:
            dirty = BeamImage.of(array, self.weighting, w_term)
        elif w_term:
            dirty = dirty.with_w_term()
        residual = BeamImage.beside(fitted, self.weighting, model)
        beam = self.beam or residual.fitted_beam()
        resolved = at_resolution(posterior, partial(residual.restored, beam=beam))
        samples, predicted = checks.excerpt_with_model(fitted, model)
        checks.check_repeats(array.observation)
        checks.check_outside(array, samples, predicted)
        spectral.check(fitted, posterior)
        details = details_of(array, beam) | {"w_term": w_term}
        if not calibration:  # It has its own.
            details["reduced_chi2"] = _stated_chi2(stated, fitted, model)
        knows_flux = bool(self.total_flux or self.single_dish)
        details |= _diagnose(run, fitted, posterior, knows_flux, self.selfcal.cure) | _noise_details(
            fitted, posterior
        )
        details |= self.selfcal.finish(calibration)
        result = run.result(
            posterior,
            array.grid.geometry,
            unit=JY_PER_PIXEL,
            labels=labels_of(array, band, beam, beam_card(array.has_beam)),
            images=dirty.as_dirty()
            | residual.as_residual(spectral.at(posterior, band.frequency), beam, resolved[1])
            | spectral.models_to_predict(posterior),
            plots=checks.plots_of(samples, predicted),
            details=details,
            resolved=resolved,
        )
        result = calibration.added_to(result) if calibration else result
        return run.recorded(polarised.added_to(result, self.weighting, beam)) if polarised else result

    def _solve(
        self,
        spectral: SpectralSky,
        guess: Spectrum | None,
        polarised: PolarisedFit | None,
        run: Run,
        array: Interferometer,
        data: Likelihood,
    ) -> Posterior:
        """Its likelihood and its fitted sky are those of the visibilities alone."""
        grid, (likelihood, law) = array.grid, spectral.model_for(data, self._short_spacings(array))

        def solve(run: Run, whole: Likelihood, sky: SkyModel | None, watch: Watch) -> Posterior:
            space, shape = FlatSpace(grid.shape, grid.scale), BandLimitedPoints(grid.shape)
            return run.solve(space, whole, grid.geometry, shape, guess, sky, watch, array.shares_products)

        @self.selfcal.delayed
        def watch(whole: Likelihood, fit: Fit, history: Sequence[Progress]) -> None:
            spectral.watch(_calibrated_data_in(first_part(whole)), fit, history)

        if polarised:
            posterior = polarised.solve(run, spectral, likelihood, law, solve, watch)
        else:
            posterior = solve(run, likelihood, law, watch)
        own, fitted = first_part(posterior.likelihood), spectral.at_nodes(posterior.fitted)
        return replace(posterior, likelihood=own, fitted=fitted)

    def _short_spacings(self, array: Interferometer) -> list[Likelihood]:
        further: list[Likelihood] = []
        if self.total_flux:
            further.append(ShortSpacings.total_flux(array.grid, *self.total_flux))
        if self.single_dish:
            further.append(self.single_dish.likelihood(array.grid, array.observation.survey.total.frequency))
        return further


def _calibrated_data_in(likelihood: Likelihood) -> InterferometerLikelihood:
    plain = getattr(likelihood, "plain", likelihood)  # The gains' modules are imported only if needed.
    assert isinstance(plain, InterferometerLikelihood)
    return plain


def _stated_chi2(stated: InterferometerLikelihood, fitted: InterferometerLikelihood, model: Array) -> float:
    """Reduced, and under the file's own weights."""
    if fitted.anchor is not None:
        stated = stated.anchored_at(model) if fitted.reweightings else fitted
    misfit = stated.misfit(model)
    return misfit.chi2 / misfit.count


def _diagnose(
    run: Run, fitted: InterferometerLikelihood, posterior: Posterior, knows_flux: bool, cure: str
) -> dict[str, Any]:
    model = posterior.fitted
    details: dict[str, Any] = {}
    # The residual says nothing about data that were not fitted yet, or that have no noise.
    if posterior.history[-1].annealing or fits_exactly(posterior):
        return details
    if run.settings.learn_noise:
        details["residual_excess"] = checks.check_calibration(fitted, model, posterior.weight_scale, cure)
    if run.settings.sky == "lognormal":
        checks.check_positivity(fitted, model)
        details["measured_flux_share"] = share = 1 - fitted.unseen_share(model)
        if not knows_flux:
            checks.check_short_spacings(fitted.array, share)
    return details


def _noise_details(fitted: InterferometerLikelihood, posterior: Posterior) -> dict[str, Any]:
    weights, survey = fitted.weights, fitted.array.observation.survey
    if outliers := len(weights.outliers):
        note(f"Down-weighted {outliers:,} outliers, {outliers / survey.total.count:.2%} of the visibilities")
    scales = {window: weights.scales.get(window, 1.0) * posterior.weight_scale for window in survey.windows}
    if weights.scales:
        ratio = max(scales.values()) / min(scales.values())
        note(f"Levelled the windows' weights, whose scales differed by a factor of up to {ratio:.3g}")
    windows = [{"file": w.file, "spw": w.id, "noise_scale": 1 / scale} for w, scale in scales.items()]
    return {"outliers": outliers, "window_noise": windows}
