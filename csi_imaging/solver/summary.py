"""From the final state to the posterior: samples, error maps, the spectrum and the catalogue."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.coupling import beats
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.field import FieldEnergy
from csi_imaging.free.model import Model
from csi_imaging.free.posterior import PointSources, Posterior, Spectrum
from csi_imaging.free.sampling import draw_residuals
from csi_imaging.model.hyperprior import VARIANCE_CAP
from csi_imaging.model.likelihood import Fit, Likelihood
from csi_imaging.model.points import Points, point_image
from csi_imaging.solver.state import State
from csi_imaging.spaces.space import PointShape

POOLING = 3.0  # pixels over which up to 16 samples correct the ladder's variance
ENOUGH_SAMPLES = 100  # to do without pooling, and without its small bias
UPPER_LIMIT_VARIANCE = np.log(2)  # of ln s: from here on, a pixel's error exceeds its value


def summarise(model: Model, likelihood: Likelihood, state: State) -> Posterior:
    energy = FieldEnergy.of(model, likelihood, state)
    here = energy.at(state.field, model.points(state.point_positions, state.point_flux))
    curvature = energy.final_curvature(here)
    spectrum = _spectrum(model, curvature, state)
    uncertain = spectrum.covariance if model.fixed_power is None else None

    residuals, steps = np.empty((model.settings.samples, *model.space.shape), np.float32), []
    mean = here.field - state.half_variance
    converged = state.converged
    modes = likelihood.error_modes(Fit(here.sky, state.weight_scale, state.modes, curvature.sky_covariance))
    for i, solution in enumerate(draw_residuals(curvature, mean, uncertain, state.modes, modes)):
        residuals[i] = curvature.field_pixels(solution.vector.astype(np.float32))
        steps.append(curvature.split(solution.vector)[1].copy())
        converged &= solution.converged

    diffuse, variance = here.diffuse, _pooled_variance(model, residuals, curvature.local.variance)
    # All that is drawn above is at temperature 1.
    temperature = model.settings.temperature
    residuals *= temperature**0.5
    variance, steps = temperature * variance, [temperature**0.5 * step for step in steps]
    spectrum = replace(spectrum, covariance=temperature * spectrum.covariance)
    if model.lognormal:
        median, factor = diffuse * np.exp(-variance / 2), np.exp(np.sqrt(variance))
        std, samples = diffuse * np.sqrt(np.expm1(variance)), median * np.exp(residuals)
        # At a fixed mean the 84th percentile falls once the variance passes 1, which no upper limit should.
        lower, upper = median / factor, np.maximum(median * factor, std)
    else:
        std, samples = model.level * np.sqrt(variance), diffuse + curvature.slope * residuals
        lower, upper = diffuse - std, diffuse + std
    posterior = Posterior(
        mean=diffuse,
        std=std,
        lower=lower,
        upper=upper,
        diffuse=diffuse,
        fitted=here.sky,
        upper_limit=(variance > UPPER_LIMIT_VARIANCE) & model.lognormal,
        samples=samples,
        deviations=curvature.slope * residuals,
        spectrum=spectrum,
        points=None if model.search is None else _catalogue(here.points, np.array(steps)),
        likelihood=likelihood,
        weight_scale=state.weight_scale,
        converged=converged,
        history=state.history,
    )
    if model.search is None or not len(here.points):
        return posterior
    return _with_points(posterior, model.search.shape.pictured(), here.points, steps)


def _with_points(diffuse: Posterior, shape: PointShape, points: Points, steps: list[Array]) -> Posterior:
    """A pixel's two errors add in quadrature. Only the samples keep the correlation between them."""
    sources, variance = point_image(shape, points, diffuse.mean.shape), np.zeros(diffuse.mean.shape)
    for sample, deviation, step in zip(diffuse.samples, diffuse.deviations, steps, strict=True):
        drawn = point_image(shape, points.moved(shape, step), sources.shape)
        sample += drawn
        deviation += drawn - sources
        variance += (drawn - sources) ** 2 / len(steps)
    spread, half_width = np.sqrt(variance), (diffuse.upper - diffuse.lower) / 2
    widening = np.hypot(half_width, spread) - half_width
    std = np.hypot(diffuse.std, spread)
    return replace(
        diffuse,
        mean=diffuse.mean + sources,
        std=std,
        lower=diffuse.lower + (sources - widening).clip(0),
        upper=diffuse.upper + sources + widening,
        upper_limit=diffuse.upper_limit & (sources <= std),
    )


def _pooled_variance(model: Model, residuals: Array, predicted: Array) -> Array:
    """The ladder has the fine structure and no noise; the samples, averaged nearby, have the right level."""
    space, scarcity = model.space, min(ENOUGH_SAMPLES / len(residuals) - 1, 5.0) / 5
    ratio = np.mean(residuals**2, axis=0) / predicted
    if scarcity <= 0:
        return predicted * ratio

    def pooled(weight: Array, width: float) -> Array:
        total, norm = (space.crop(space.blur(space.embed(x), width)) for x in (weight * ratio, weight))
        return total.clip(0) / np.maximum(norm, 1e-3 * weight + 1e-300)

    near = pooled(np.ones(space.shape), POOLING * scarcity**0.5)
    if not model.lognormal:
        return predicted * near
    # Faint sky varies slowly, so neighbours share their sampling noise, and the exponential magnifies it.
    faint = scarcity * predicted**2 / (predicted**2 + UPPER_LIMIT_VARIANCE**2)
    far = pooled(faint, predicted.size ** (1 / space.dimensions) / 8)
    return np.minimum(
        predicted * (faint * far + (1 - faint) * near), max(VARIANCE_CAP, 1.5 * predicted.max())
    )


def _spectrum(model: Model, curvature: Curvature, state: State) -> Spectrum:
    spectrum, bands = model.spectrum, model.spectrum.bands
    modes = bands.modes * curvature.slope.size / model.space.domain_size
    return Spectrum(
        wavenumber=bands.wavenumber,
        power=spectrum.unit * np.exp(state.log_power),
        covariance=spectrum.covariance(
            state.log_power, curvature.information(state.measured), beats(curvature, state.measured)
        ),
        raw_covariance=spectrum.raw_covariance,
        modes=modes,
        measured_modes=np.minimum(state.measured, modes),
    )


def _catalogue(points: Points, parameters: Array) -> PointSources:
    """Brightest first."""
    spread, order = np.sqrt(np.mean(parameters**2, axis=0)), np.argsort(-points.flux)
    return PointSources(
        points.positions[order], spread[order, 1:], points.flux[order], (points.flux * spread[:, 0])[order]
    )
