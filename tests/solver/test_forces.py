"""Each force against finite differences of its energy, and each curvature against dense algebra."""

import numpy as np
import pytest
from dense import Linear, matrix_of, model_of

from csi_imaging import Field, FlatSpace, SkyModel, check_adjoint
from csi_imaging.free.forces import SpectrumGradient
from csi_imaging.free.free_energy import FreeEnergy
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.linalg.small_matrices import eigen
from csi_imaging.model.field_block import FieldBlock, FieldPrior
from csi_imaging.model.occam import FollowingOccamTerm, ModeDensity, OccamTerm
from csi_imaging.model.point_block import PointBlock, Population
from csi_imaging.model.points import Points, PointSearch
from csi_imaging.spaces.points import BandLimitedPoints

SHAPE = (12, 10)
every_model = pytest.mark.parametrize(
    ("sky", "further"), [("normal", 0), ("lognormal", 0), ("normal", 2), ("lognormal", 2)]
)


class Curved(SkyModel):
    fields = (Field("a", 0.3, 1.0, 0.5), Field("b"))

    def factors(self, values):
        x = np.array([-1.0, 0.2, 0.7]).reshape(-1, *[1] * values["a"].ndim)
        factors = np.exp(values["a"] * x + values["b"] * x**2)
        return factors, {"a": x * factors, "b": x**2 * factors}


def field_problem(sky, further):
    rng, space, stencil = np.random.default_rng(0), FlatSpace(SHAPE), BandLimitedPoints(SHAPE)
    shape = (3, *SHAPE) if further else SHAPE
    matrix = rng.normal(size=(60, np.prod(shape)))
    likelihood = Linear(matrix, matrix @ rng.uniform(1, 2, np.prod(shape)), 3.0, shape)
    model = model_of(space, likelihood, PointSearch(stencil), Curved() if further else None, sky=sky)
    powers = np.array([each.power(each.initial()) for each in model.spectra])
    occam, anchor = OccamTerm(rng.uniform(size=SHAPE)), model.level * np.exp(rng.normal(size=SHAPE))
    if sky == "lognormal":
        ladder = Ladder(space, anchor, powers[:1], np.ones((1, 1, powers.shape[1])))
        occam = FollowingOccamTerm(occam.price, anchor, ModeDensity(ladder), ladder.log_amplitude)
    prior = FieldPrior(powers, 0.1 * model.white(0, 0), occam)
    places, values = np.array([[4.2, 5.7], [8.4, 2.1]]), 0.3 * rng.normal(size=(further, 2))
    population = Population(np.full(further, 0.1), np.full(further, 0.5))
    points = PointBlock(model, stencil, population, Points(places, np.array([9.0, 7.0]), 1, values))
    energy = FreeEnergy(likelihood, 0.7)
    return energy, energy.at([FieldBlock(model, prior, 0.3 * model.white(0, 1)), points]), rng


@every_model
def test_the_force_on_each_unknown_is_the_energys_slope(sky, further):
    energy, here, rng = field_problem(sky, further)
    curvature, fields = energy.curvature(here), here.fields
    force = energy.force(here, curvature)
    rows = [{"fields": row[:, None] * fields.model.white(0, 2)} for row in np.eye(1 + further)]
    columns = [{"points": column * rng.normal(size=(2, 1))} for column in np.eye(3 + further)]
    for direction in (curvature.layout.vector(**each) for each in rows + columns):

        def value(length, step=curvature.layout.split(direction)):  # noqa: B008
            moved = FieldBlock(fields.model, fields.prior, fields.coefficients + length * step["fields"])
            return energy.at([moved, curvature.blocks["points"].path(step["points"])(length)]).value

        assert -force @ direction == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-5)


@every_model
def test_the_curvature_is_prior_plus_pulled_back_metric(sky, further):
    energy, here, _ = field_problem(sky, further)
    curvature = energy.curvature(here)
    size = curvature.layout.size
    check_adjoint(curvature.weighted_change, curvature.pull_back, size)
    jacobian = matrix_of(curvature.weighted_change, size)
    prior = np.r_[1 / here.fields.prior.powers.ravel(), 2 * ([1] * 3 + [4] * further)]
    expected = np.diag(prior) + jacobian.T @ energy.likelihood.normal @ jacobian
    np.testing.assert_allclose(matrix_of(curvature.apply, size), expected, atol=1e-5 * expected.max())
    preconditioner = matrix_of(curvature.precondition, size)
    np.testing.assert_allclose(preconditioner, preconditioner.T, atol=1e-6 * preconditioner.max())
    assert np.linalg.eigvalsh(preconditioner).min() > -1e-6 * preconditioner.max()


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_small_matrices_eigenvectors_are_lapacks(size):
    roots = np.random.default_rng(size).normal(size=(50, size, size)) * np.geomspace(1, 1e-3, size)[:, None]
    matrices = roots @ roots.swapaxes(1, 2)
    values, vectors = eigen(matrices.T, np.ones((size, 50)))
    np.testing.assert_allclose(np.sort(values.T), np.linalg.eigvalsh(matrices), rtol=1e-4)
    np.testing.assert_allclose(np.einsum("ijk,jk,ljk->kil", vectors, values, vectors), matrices, atol=1e-9)


@pytest.mark.parametrize("field", [0, 1])
@pytest.mark.parametrize("guards", [False, True])
def test_the_force_on_the_spectrum_is_its_energys_slope(guards, field):
    rng, space = np.random.default_rng(1), FlatSpace((64, 64))
    likelihood = Linear(np.ones((1, 4)), np.ones(1), 1.0, (4,))
    spectrum = model_of(
        space, likelihood, None, Curved(), alpha=1.5, q=0.2, smoothness=0.7, guards=guards
    ).spectra[field]
    bands = spectrum.bands
    t = np.log(bands.cycles**-2) + 0.4 * rng.normal(size=len(bands)) + 8  # beyond both bounds
    gradient = SpectrumGradient(
        spectrum,
        t + 0.1,
        bands.ring_modes * spectrum.ring_power(t) / 3,
        bands.modes / 2,
        bands.ring_modes / 9,
    )
    slopes = [
        (gradient.energy(t + step)[0] - gradient.energy(t - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(t))
    ]
    np.testing.assert_allclose(gradient.energy(t)[1], slopes, rtol=1e-5, atol=1e-4)


def test_the_spectral_force_is_the_slope_of_the_exact_evidence():
    """For a normal field, -ln P(data | t) is known in closed form."""
    rng, space = np.random.default_rng(2), FlatSpace((24,))
    likelihood = Linear(rng.normal(size=(15, 24)), 5 * rng.normal(size=15), 1.0, (24,))
    spectrum = model_of(space, likelihood, sky="normal", guards=False, smoothness=np.inf).spectra[0]
    response = likelihood.matrix @ matrix_of(lambda c: space.crop(space.synthesise(c)), len(space.wavenumber))

    def data_covariance(t):
        return (response * spectrum.power(t)) @ response.T + np.eye(15)

    def surprise(t):
        total = data_covariance(t)
        return (likelihood.data @ np.linalg.solve(total, likelihood.data) + np.linalg.slogdet(total)[1]) / 2

    t, bands = spectrum.initial(), spectrum.bands
    gain = (response * spectrum.power(t)).T @ np.linalg.inv(data_covariance(t))
    measured = bands.ring_sums(np.diag(gain @ response)) @ bands.hats
    gradient = SpectrumGradient(
        spectrum, t, bands.ring_sums((gain @ likelihood.data) ** 2), measured, bands.ring_modes
    )
    slopes = [(surprise(t + step) - surprise(t - step)) / 2e-4 for step in 1e-4 * np.eye(len(t))]
    np.testing.assert_allclose(gradient.energy(t)[1], slopes, atol=1e-4)
