"""From the final state to the posterior: samples, error maps, the spectrum and the catalogue."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.contracts import Likelihood
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.field import FieldEnergy
from csi_imaging.free.model import Model
from csi_imaging.free.points import Points
from csi_imaging.free.posterior import PointSources, Posterior, Spectrum
from csi_imaging.free.sampling import draw_residuals
from csi_imaging.free.state import State

POOLING = 3.0  # pixels over which the samples correct the ladder's variance
UPPER_LIMIT_VARIANCE = np.log(2)  # of ln s: from here on, a pixel's error exceeds its value


def summarise(model: Model, likelihood: Likelihood, state: State) -> Posterior:
    energy = FieldEnergy.of(model, likelihood, state)
    here = energy.at(state.field, model.points(state.point_positions, state.point_flux))
    curvature = energy.curvature(here)
    spectrum = _spectrum(model, curvature, state)
    uncertain = spectrum.covariance if model.fixed_power is None else None

    shape = (model.settings.samples, *model.space.shape)
    residuals, point_changes = np.empty((2, *shape), np.float32)
    parameters = []
    mean = here.field - state.half_variance
    for i, vector in enumerate(draw_residuals(curvature, mean, uncertain, max(state.measured.sum(), 1))):
        residuals[i], point_changes[i] = (
            curvature.field_pixels(vector),
            curvature.point_change(vector) / model.level,
        )
        parameters.append(curvature.split(vector)[1])
    variance = _pooled_variance(model, residuals, curvature.local.variance)

    diffuse, spread = here.diffuse, np.sqrt(variance)
    if model.lognormal:
        median = diffuse * np.exp(-variance / 2)
        std, samples = (
            diffuse * np.sqrt(np.expm1(variance.clip(max=50))),
            median * np.exp(residuals, dtype=float),
        )
        lower, upper = median * np.exp(-spread), median * np.exp(spread)
    else:
        std, samples = model.level * spread, diffuse + model.level * residuals.astype(float)
        lower, upper = diffuse - std, diffuse + std
    deviations = curvature.slope * residuals
    limit = (variance > UPPER_LIMIT_VARIANCE) & model.lognormal
    if len(here.points):
        sources, changes = here.sky - diffuse, model.level * point_changes.astype(float)
        samples += sources + changes
        deviations += changes
        point_std = np.sqrt(np.mean(changes**2, axis=0))
        std = np.hypot(std, point_std)
        lower = here.sky - np.hypot(diffuse - lower, point_std)
        upper = np.where(
            upper > diffuse, here.sky + np.hypot(upper - diffuse, point_std), upper + sources + point_std
        )
        limit &= sources <= std
    return Posterior(
        mean=here.sky,
        std=std,
        lower=lower,
        upper=upper,
        diffuse=diffuse,
        upper_limit=limit,
        samples=samples,
        deviations=deviations,
        spectrum=spectrum,
        points=None if model.search is None else _catalogue(here.points, np.array(parameters)),
        likelihood=likelihood,
        weight_scale=state.weight_scale,
        converged=state.converged,
        history=state.history,
    )


def _pooled_variance(model: Model, residuals: Array, predicted: Array) -> Array:
    """The ladder has the fine structure and no noise; the samples have the right level."""
    space = model.space
    ratio = np.mean(residuals**2, axis=0) / predicted
    weight = space.blur(space.embed(np.ones(space.shape)), POOLING)
    return predicted * space.crop(space.blur(space.embed(ratio), POOLING)).clip(0) / space.crop(weight)


def _spectrum(model: Model, curvature: Curvature, state: State) -> Spectrum:
    spectrum, bands = model.spectrum, model.spectrum.bands
    # Padding adds modes, but no knowledge.
    return Spectrum(
        wavenumber=bands.wavenumber,
        power=spectrum.unit * np.exp(state.log_power),
        covariance=spectrum.covariance(state.log_power, curvature.information(state.measured)),
        raw_covariance=spectrum.raw_covariance,
        modes=bands.modes * curvature.slope.size / model.space.domain_size,
        measured_modes=np.minimum(
            state.measured, bands.modes * curvature.slope.size / model.space.domain_size
        ),
    )


def _catalogue(points: Points, parameters: Array) -> PointSources:
    """Brightest first."""
    spread, order = np.sqrt(np.mean(parameters**2, axis=0)), np.argsort(-points.flux)
    return PointSources(
        points.positions[order], spread[order, 1:], points.flux[order], (points.flux * spread[:, 0])[order]
    )
