"""From the final state to the posterior: samples, error maps and the spectrum."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.field import FieldEnergy, Location
from csi_imaging.free.posterior import PointSources, Posterior, Spectrum
from csi_imaging.free.sampling import CG_LIMIT, NOISE, POINTS, PRIOR
from csi_imaging.free.spectrum import Evidence
from csi_imaging.free.state import State


def summarise(energy: FieldEnergy, here: Location, state: State) -> Posterior:
    model, space = energy.model, energy.model.space
    curvature, bands = energy.curvature(here), model.spectrum.bands
    local = curvature.ladder.posterior(bands)
    evidence = Evidence(
        bands.ring_sums((here.field - state.half_variance) ** 2), state.measured, local.information
    )
    covariance = model.spectrum.covariance(state.log_power, evidence)

    def sample(i: int) -> Array:
        pull = space.white(model.generator(PRIOR, i)) / np.sqrt(energy.power)
        source = curvature.random_source(
            pull, curvature.metric.draw(model.generator(NOISE, i)), model.generator(POINTS, i)
        )
        vector = curvature.solve(source, absolute=0.05 * state.measured.sum(), limit=CG_LIMIT).vector
        return space.crop(space.synthesise(vector))

    residuals = np.array(model.side_by_side(sample, range(model.settings.samples)))
    variance = np.mean(residuals**2, axis=0)
    s, spread = here.diffuse, np.sqrt(variance)
    if model.lognormal:
        std, samples = s * np.sqrt(np.expm1(variance)), s * np.exp(residuals - variance / 2)
        lower, upper = (s * np.exp(sign * spread - variance / 2) for sign in (-1, 1))
    else:
        std, samples = model.level * spread, s + model.level * residuals
        lower, upper = s - std, s + std
    spectrum = Spectrum(
        bands.wavenumber,
        model.spectrum.unit * np.exp(state.log_power),
        covariance,
        model.spectrum.raw_covariance,
        bands.modes * s.size / space.domain_size,
        state.measured,
    )
    points = (
        None
        if model.search is None
        else PointSources(
            np.zeros((0, 2 + (len(space.shape) == 1))), np.zeros((0, 2)), np.zeros(0), np.zeros(0)
        )
    )
    return Posterior(
        here.sky,
        std,
        lower,
        upper,
        s,
        (variance > 1) & model.lognormal,
        samples,
        curvature.slope * residuals,
        spectrum,
        points,
        energy.likelihood,
        state.weight_scale,
        state.quiet >= 2,
        state.history,
    )
