"""Each force against finite differences of its energy, and each curvature against dense algebra."""

import numpy as np
import pytest
from dense import Linear, matrix_of, model_of

from csi_imaging import FlatSpace
from csi_imaging.free.field import FieldEnergy
from csi_imaging.model.hyperprior import Evidence
from csi_imaging.model.points import Points, PointSearch
from csi_imaging.spaces.points import BandLimitedPoints

SHAPE = (12, 10)


def field_problem(sky):
    rng, space, stencil = np.random.default_rng(0), FlatSpace(SHAPE), BandLimitedPoints(SHAPE)
    matrix = rng.normal(size=(60, 120))
    likelihood = Linear(matrix, matrix @ rng.uniform(1, 2, 120), 3.0, SHAPE)
    model = model_of(space, likelihood, PointSearch(stencil), sky=sky)
    power = model.power(model.spectrum.initial())
    energy = FieldEnergy(model, likelihood, 0.7, power, 0.1 * space.white(rng), rng.uniform(size=SHAPE))
    points = Points(np.array([[4.2, 5.7], [8.4, 2.1]]), np.array([9.0, 7.0]), given=1)
    return energy, energy.at(0.3 * space.white(rng), points), rng


@pytest.mark.parametrize("sky", ["normal", "lognormal"])
@pytest.mark.parametrize("part", ["field", "flux", "position"])
def test_the_forces_on_field_and_points_are_the_energys_slopes(sky, part):
    energy, here, rng = field_problem(sky)
    field = energy.model.space.white(rng) * (part == "field")
    points = rng.normal(size=(2, 3)) * [part == "flux", part == "position", part == "position"]

    def value(step):
        return energy.at(
            here.field + step * field, here.points.moved(energy.model.search.shape, step * points)
        ).value

    gradient = energy.gradient(here, energy.curvature(here))
    assert gradient @ np.r_[field, points.ravel()] == pytest.approx(
        (value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-5
    )


@pytest.mark.parametrize("sky", ["normal", "lognormal"])
def test_the_curvature_is_prior_plus_pulled_back_metric(sky):
    energy, here, _ = field_problem(sky)
    curvature, size = energy.curvature(here), len(here.field) + 6
    jacobian = matrix_of(curvature.sky_change, size)
    adjoint = matrix_of(lambda image: curvature.pull_back(image.reshape(SHAPE)), 120)
    np.testing.assert_allclose(adjoint, jacobian.T, atol=1e-6)
    expected = (
        np.diag(np.r_[1 / energy.power, np.ones(6)]) + 0.7 * adjoint @ energy.likelihood.normal @ jacobian
    )
    np.testing.assert_allclose(matrix_of(curvature.apply, size), expected, atol=1e-5 * expected.max())
    preconditioner = matrix_of(curvature.precondition, size)
    np.testing.assert_allclose(preconditioner, preconditioner.T, atol=1e-6 * preconditioner.max())
    assert np.linalg.eigvalsh(preconditioner).min() > -1e-6 * preconditioner.max()


@pytest.mark.parametrize("guards", [False, True])
def test_the_force_on_the_spectrum_is_its_energys_slope(guards):
    rng, space = np.random.default_rng(1), FlatSpace((64, 64))
    likelihood = Linear(np.ones((1, 4)), np.ones(1), 1.0, (4,))
    spectrum = model_of(space, likelihood, alpha=1.5, q=0.2, smoothness=0.7, guards=guards).spectrum
    bands = spectrum.bands
    t = spectrum.initial() + 0.3 + 0.4 * rng.normal(size=len(bands))  # over the cap, and outside both bounds
    evidence = Evidence(
        t + 0.1, bands.ring_modes * spectrum.ring_power(t) / 3, bands.modes / 2, bands.ring_modes / 9
    )
    bounds = spectrum.guards(evidence)
    slopes = [
        (spectrum.energy(t + step, evidence, bounds)[0] - spectrum.energy(t - step, evidence, bounds)[0])
        / 2e-6
        for step in 1e-6 * np.eye(len(t))
    ]
    np.testing.assert_allclose(spectrum.energy(t, evidence, bounds)[1], slopes, rtol=1e-5, atol=1e-4)


def test_the_spectral_force_is_the_slope_of_the_exact_evidence():
    """For a normal field, -ln P(data | t) is known in closed form."""
    rng, space = np.random.default_rng(2), FlatSpace((24,))
    likelihood = Linear(rng.normal(size=(15, 24)), 5 * rng.normal(size=15), 1.0, (24,))
    spectrum = model_of(space, likelihood, sky="normal", guards=False, smoothness=np.inf).spectrum
    response = likelihood.matrix @ matrix_of(lambda c: space.crop(space.synthesise(c)), len(space.wavenumber))

    def data_covariance(t):
        return (response * spectrum.power(t)) @ response.T + np.eye(15)

    def surprise(t):
        total = data_covariance(t)
        return (likelihood.data @ np.linalg.solve(total, likelihood.data) + np.linalg.slogdet(total)[1]) / 2

    t, bands = spectrum.initial(), spectrum.bands
    gain = (response * spectrum.power(t)).T @ np.linalg.inv(data_covariance(t))
    measured = bands.ring_sums(np.diag(gain @ response)) @ bands.hats
    evidence = Evidence(t, bands.ring_sums((gain @ likelihood.data) ** 2), measured, bands.ring_modes)
    slopes = [(surprise(t + step) - surprise(t - step)) / 2e-4 for step in 1e-4 * np.eye(len(t))]
    np.testing.assert_allclose(spectrum.energy(t, evidence, None)[1], slopes, atol=1e-4)
