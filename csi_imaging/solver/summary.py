"""From the final state to the posterior: samples, error maps, the spectra and the catalogue."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.forces import spectrum_gradient
from csi_imaging.free.free_energy import Location, free_energy_in
from csi_imaging.free.occam_scale import OccamScale
from csi_imaging.free.posterior import FieldPosterior, Posterior, Spectrum
from csi_imaging.free.sampling import SlowDirections, draw_residuals, spectral_draws
from csi_imaging.free.schemes import SCHEMES
from csi_imaging.free.state import FieldState, State
from csi_imaging.free.total_flux import TotalFlux
from csi_imaging.free.unknowns import sources_of
from csi_imaging.model.field_block import FIELDS
from csi_imaging.model.hyperprior import VARIANCE_CAP
from csi_imaging.model.likelihood import Fit, Likelihood
from csi_imaging.model.model import Model, Stream
from csi_imaging.model.point_block import POINTS
from csi_imaging.parallel.stacks import mapped, mean_square, page_out, streamed, zero_stack
from csi_imaging.search.edits import significance
from csi_imaging.solver.compact_sources import compact_sources, find_blobs
from csi_imaging.solver.flux_errors import point_variances
from csi_imaging.solver.point_sources import catalogue_of, listed, with_point_sources
from csi_imaging.solver.reported import ReportedSky
from csi_imaging.spaces.space import Space, smoothed_sky

POOLING = 3.0  # pixels over which up to 16 samples correct the ladder's variance
ENOUGH_SAMPLES = 100  # to do without pooling, and without its small bias
UPPER_LIMIT_VARIANCE = np.log(2)  # of ln s: from here on, a pixel's error exceeds its value


def summarise(model: Model, likelihood: Likelihood, state: State) -> Posterior:
    energy, here = free_energy_in(model, likelihood, state)
    slow = SlowDirections(curvature := energy.final_curvature(here))
    sky = ReportedSky(here.fields, sources_of(model, state)[1])
    if model.search is None:
        return _without_sources(likelihood, state, here, sky, slow)[0]
    blobs = model.team.start(find_blobs, curvature.fields, model.search.shape, sky)
    sigmas = model.team.start(significance, energy, curvature, here, state)
    posterior, steps, flux_variances = _without_sources(likelihood, state, here, sky, slow)
    fitted = catalogue_of(model, sky.points, steps, model.settings.temperature * flux_variances, sigmas())
    sources = compact_sources(posterior, fitted, blobs(), sky, slow)
    posterior = replace(posterior, points=listed(fitted), fitted_points=fitted, sources=sources)
    if len(sky.points):
        posterior = with_point_sources(posterior, model.search.shape.pictured(), sky.points, steps)
    return posterior


def _without_sources(
    likelihood: Likelihood, state: State, here: Location, sky: ReportedSky, slow: SlowDirections
) -> tuple[Posterior, Array, Array]:
    """The fields' posterior. With it come the sources' residuals, and the variances of their ln flux."""
    curvature, model = slow.curvature, sky.model
    means, temperature = here.fields.coefficients.copy(), model.settings.temperature
    means[0] -= state.half_variance
    spectra = [_spectrum(curvature, i, each, means[i]) for i, each in enumerate(state.fields)]
    modes = likelihood.error_modes(Fit(here.sky, state.weight_scale, state.modes, curvature.sky_covariance))
    gradient = sky.total_gradient(curvature)
    total = TotalFlux(curvature, gradient, *slow.solve(lambda _: gradient, 1))
    flux_variances = point_variances(slow, sky)
    scale = OccamScale.of(total, state.occam_scale, likelihood.short_spacings(), here.sky)
    residuals, steps, converged = _samples(total, scale, slow, means, spectra, state, modes)
    sky.convert(residuals, steps)
    # The last one is no sample, but how the sky follows its total.
    with_total, residuals, steps = sky.slope * residuals[0, -1], residuals[:, :-1], steps[:-1]
    diffuse = sky.diffuse
    predicted = [curvature.fields.local(i).variance for i in range(len(spectra))]
    predicted[0] = np.sum(sky.levers**2 * predicted, axis=0)

    # All that is drawn is at temperature 1.
    variances = [
        temperature * _pooled_variance(model.space, drawn, ladder, spectrum.lognormal)
        for drawn, ladder, spectrum in zip(residuals, predicted, model.spectra, strict=True)
    ]
    for sample in streamed(residuals.swapaxes(0, 1)):
        sample *= temperature**0.5
    steps *= temperature**0.5
    spectra = [replace(each, covariance=temperature * each.covariance) for each in spectra]
    further = {
        field.name: FieldPosterior(
            mean=here.fields.values[i - 1],
            std=np.sqrt(variances[i]),
            diffuse=here.fields.values[i - 1],
            deviations=residuals[i],
            spectrum=spectra[i],
        )
        for i, field in enumerate(model.further, 1)
    }
    std, lower, upper = model.brightness.spread(diffuse, variances[0])
    posterior = Posterior(
        mean=diffuse,
        std=std,
        lower=lower,
        upper=upper,
        diffuse=diffuse,
        fitted=here.sky,
        upper_limit=(variances[0] > UPPER_LIMIT_VARIANCE) & model.brightness.positive,
        samples=mapped(model.brightness.sampler(diffuse, variances[0]), residuals[0], diffuse),
        deviations=mapped(sky.slope.__mul__, residuals[0], sky.slope),
        spectrum=spectra[0],
        fields=further,
        points=None,
        likelihood=likelihood,
        weight_scale=state.weight_scale,
        converged=state.converged and converged,
        history=state.history,
        space=model.space,
        resolution=float(np.sqrt(np.divide(*curvature.fields.point_diagonal[:2]))),
        prior_held=_prior_held(likelihood, here, diffuse, with_total),
    )
    return posterior, steps, flux_variances


def _prior_held(likelihood: Likelihood, here: Location, diffuse: Array, with_total: Array) -> Array | None:
    """The flux that no datum sees, spread as the sky would gain or lose it."""
    share = likelihood.unseen_share(here.sky) if here.fields.model.brightness.positive else 0.0
    if not (share and with_total.sum() > 0):
        return None
    of_diffuse = share * here.sky.sum() / here.fields.added_to(None).sum()  # The point sources are seen.
    return min(of_diffuse, 1) * diffuse.sum() * with_total / with_total.sum()


def _samples(
    total: TotalFlux,
    scale: OccamScale,
    slow: SlowDirections,
    means: Array,
    spectra: list[Spectrum],
    state: State,
    error_modes: list[Array],
) -> tuple[Array, Array, bool]:
    """Residuals (fields, samples, pixels...), the sources' (samples, sources, parameters), and success.

    Behind the samples comes `TotalFlux.change`, along which they are scaled to have the total's exact error.
    """
    curvature, model, count = total.curvature, total.curvature.model, total.curvature.model.settings.samples
    uncertain = SCHEMES[model.settings.scheme].uncertain_spectrum

    def shifts(draws: int) -> list[Array | None]:
        rng = model.generator(Stream.SPECTRUM)
        return [
            spectral_draws(rng, draws, spectrum.covariance, state.fields[i].measured.sum())
            if uncertain and model.is_learned(i)
            else None
            for i, spectrum in enumerate(spectra)
        ]

    residuals = zero_stack((len(means), count + 1, *model.space.shape), np.float32)
    steps = np.zeros((count + 1, len(state.point_flux), model.space.dimensions + len(means)))

    def keep(i: int, vector: Array) -> None:
        blocks = curvature.layout.split(vector)
        residuals[:, i] = [model.pixels(row) for row in blocks[FIELDS].astype(np.float32)]
        steps[i] = blocks.get(POINTS, 0)
        page_out(residuals)

    totals, converged = np.empty(count), True
    for i, solution in enumerate(
        draw_residuals(curvature, means, shifts(count), state.modes, error_modes, slow.known)
    ):
        keep(i, solution.vector)
        totals[i], converged = total.gradient @ solution.vector, converged and solution.converged
    drawn = float(np.sqrt(np.mean(totals**2))) or 1.0
    keep(count, drawn * total.change)
    variance = total.variance(means, shifts(20 * count))
    exact = scale.flux_std(variance, float(curvature.fields.block.diffuse.sum()))
    exact = float(np.hypot(exact, total.instrument_std(error_modes)))
    for i, share in enumerate((exact / drawn - 1) * totals / drawn):
        residuals[:, i] += float(share) * residuals[:, count]
        steps[i] += share * steps[count]
        page_out(residuals)
    return residuals, steps, converged


def _pooled_variance(space: Space, residuals: Array, predicted: Array, lognormal: bool) -> Array:
    """The ladder has the fine structure and no noise; the samples, averaged nearby, have the right level."""
    scarcity = min(ENOUGH_SAMPLES / len(residuals) - 1, 5.0) / 5
    ratio = mean_square(residuals) / predicted
    if scarcity <= 0:
        return predicted * ratio

    def pooled(weight: Array, width: float) -> Array:
        total, norm = (smoothed_sky(space, x, width) for x in (weight * ratio, weight))
        return total.clip(0) / np.maximum(norm, 1e-3 * weight + 1e-300)

    near = pooled(np.ones(space.shape), POOLING * scarcity**0.5)
    if not lognormal:
        return predicted * near
    # Faint sky varies slowly, so neighbours share their sampling noise, and the exponential magnifies it.
    faint = scarcity * predicted**2 / (predicted**2 + UPPER_LIMIT_VARIANCE**2)
    far = pooled(faint, predicted.size ** (1 / space.dimensions) / 8)
    return np.minimum(
        predicted * (faint * far + (1 - faint) * near), max(VARIANCE_CAP, 1.5 * predicted.max())
    )


def _spectrum(curvature: Curvature, index: int, state: FieldState, mean: Array) -> Spectrum:
    model, spectrum = curvature.model, curvature.model.spectra[index]
    modes = model.bands.modes * np.prod(model.space.shape) / model.space.domain_size
    return Spectrum(
        wavenumber=model.bands.wavenumber,
        power=spectrum.unit * np.exp(state.log_power),
        covariance=spectrum_gradient(curvature, index, state, mean).covariance,
        raw_covariance=spectrum.raw_covariance,
        modes=modes,
        measured_modes=np.minimum(state.measured, modes),
    )
