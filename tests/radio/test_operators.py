import copy

import numpy as np
import pytest
from radio_helpers import arrays, blob, fringes, interferometer, noise, random_uvw
from scipy.signal import fftconvolve

from csi_imaging import Visibilities
from csi_imaging.data.labels import Beam
from csi_imaging.data.radio.visibilities import LIGHT
from csi_imaging.instruments.interferometer import array as array_module
from csi_imaging.instruments.interferometer.array import Interferometer, Pointing
from csi_imaging.instruments.interferometer.convolution import Convolution
from csi_imaging.instruments.interferometer.fourier import Fourier
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.prediction import Prediction
from csi_imaging.instruments.interferometer.restoration.restoring_beam import fit_beam, restore
from csi_imaging.instruments.interferometer.short_spacings import ShortSpacings

SCALE = 2e-3
SHAPES = [(16, 16), (13, 18), (35, 33)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("w_term", [False, True])
def test_transforms_equal_direct_sums(shape, w_term):
    rng = np.random.default_rng(1)
    uvw, sky, values = random_uvw(rng, 300, SCALE, 1.0), rng.normal(size=shape), noise(rng, 300, 1)
    matrix, fourier = fringes(uvw, shape, SCALE, w_term), Fourier(shape, SCALE, w_term=w_term)
    np.testing.assert_allclose(fourier.predict(uvw.T, sky), matrix @ sky.ravel(), atol=1e-6)
    np.testing.assert_allclose(fourier.image(uvw.T, values).ravel(), (values @ matrix.conj()).real, atol=1e-6)


@pytest.mark.parametrize("w_term", [False, True])
def test_no_points_make_an_empty_image(w_term):
    fourier, nowhere = Fourier((16, 18), SCALE, w_term=w_term), np.zeros((3, 0))
    assert fourier.predict(nowhere, np.ones((16, 18))).shape == (0,)
    for image in (fourier.image(nowhere, np.zeros(0)), *fourier.noise_images(nowhere, np.zeros((1, 0), "F"))):
        assert image.shape == (16, 18) and not image.any()


@pytest.mark.parametrize("w_term", [False, True])
def test_a_pointing_sees_its_region_in_place(w_term):
    rng = np.random.default_rng(2)
    uvw, sky, values = random_uvw(rng, 200, SCALE, 1.0), rng.normal(size=(40, 36)), noise(rng, 200, 1)
    whole = interferometer(arrays(uvw, values), sky.shape, SCALE)
    region, beam = (slice(3, 18), slice(20, 34)), rng.random((15, 14))
    pointing = Pointing(whole.pointings[0].fields, region, beam)
    array = Interferometer(whole.observation, whole.grid, (pointing,))
    apparent = np.zeros_like(sky)
    apparent[region] = sky[region] * beam
    predicted = array.predict(next(array.batches_of(array.observation)), sky, w_term)
    np.testing.assert_allclose(
        predicted, fringes(uvw, sky.shape, SCALE, w_term) @ apparent.ravel(), atol=1e-6
    )
    back = np.zeros_like(sky)
    pointing.add_to(back, array.fourier(0, w_term).image(uvw.T, values))
    assert np.vdot(back, sky) == pytest.approx(np.vdot(values, predicted).real, rel=1e-7)


@pytest.mark.parametrize("order", [1, -1])
def test_rows_of_channels_with_flags_equal_direct_sums(order):
    rng, shape, frequencies = np.random.default_rng(4), (16, 18), LIGHT * np.array([0.8, 0.9, 1.0])[::order]
    metres, used = random_uvw(rng, 100, SCALE, 1.0), rng.random((100, 3)) < 0.6
    vis = Visibilities(uvw=metres, frequencies=frequencies, values=np.ones((100, 3)), weights=1.0 * used)
    array, sky = interferometer(vis, shape, SCALE), rng.normal(size=shape)
    batch, values = next(array.batches_of(array.observation)), noise(rng, used.sum(), 1)
    assert batch.samples.rows.mask.shape[1] == (3 if order > 0 else 1)
    matrix = fringes((metres[:, None] * frequencies[:, None] / LIGHT)[used], shape, SCALE, True)
    np.testing.assert_allclose(array.predict(batch, sky, True), matrix @ sky.ravel(), atol=1e-6)
    image = array.apparent_image(batch, values, True)
    np.testing.assert_allclose(image.ravel(), (values @ matrix.conj()).real, atol=1e-6)


def test_a_kept_prediction_is_made_once_and_a_copy_makes_the_same(monkeypatch):
    rng, predict, calls = np.random.default_rng(5), Interferometer.predict, []
    array = interferometer(arrays(random_uvw(rng, 50, SCALE), np.ones(50)), (16, 16), SCALE)
    monkeypatch.setattr(Interferometer, "predict", lambda *given: calls.append(1) or predict(*given))
    model = Prediction(array, rng.normal(size=(16, 16)), True).kept()
    (first,), (second,) = (list(array.each_batch(model)) for _ in range(2))
    assert len(calls) == 1 and np.array_equal(first, second)
    assert np.array_equal(next(array.each_batch(copy.deepcopy(model))), first) and len(calls) == 2


@pytest.mark.parametrize("w_term", [False, True])
def test_a_likelihood_that_keeps_its_metric_for_like_weights_is_exact_at_the_model(w_term):
    rng, shape = np.random.default_rng(6), (16, 16)
    uvw, (before, values) = random_uvw(rng, 400, SCALE, 1.0), noise(rng, 800, 1).reshape(2, -1)
    weights, sky = rng.uniform(0.98, 1.02, 400), rng.normal(size=shape) / 10
    earlier = InterferometerLikelihood.of(interferometer(arrays(uvw, before), shape, SCALE))
    array = interferometer(arrays(uvw, values, weights), shape, SCALE)
    likelihood = earlier.for_like_weights(array, Prediction(array, sky, w_term))
    matrix = fringes(uvw, shape, SCALE, w_term)
    residual, (energy, gradient) = matrix @ sky.ravel() - values, likelihood.energy(sky)
    assert likelihood.metric(sky) is earlier.metric(sky)
    assert energy == pytest.approx(weights @ np.abs(residual) ** 2 / 2, rel=1e-6)
    np.testing.assert_allclose(gradient.ravel(), (weights * residual @ matrix.conj()).real, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_likelihood_equals_dense_algebra(shape):
    rng = np.random.default_rng(3)
    uvw, values, weights = random_uvw(rng, 400, SCALE), noise(rng, 400, 1), rng.uniform(0.5, 2, 400)
    likelihood = InterferometerLikelihood.of(interferometer(arrays(uvw, values, weights), shape, SCALE))
    matrix, sky = fringes(uvw, shape, SCALE), rng.normal(size=shape) / 10
    residual = matrix @ sky.ravel() - values
    energy, gradient = likelihood.energy(sky)
    assert energy == pytest.approx(weights @ np.abs(residual) ** 2 / 2, rel=1e-7)
    np.testing.assert_allclose(gradient.ravel(), (weights * residual @ matrix.conj()).real, atol=1e-4)
    expected = (weights * (matrix @ sky.ravel()) @ matrix.conj()).real
    single = likelihood.metric(sky).apply(sky.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single.ravel(), expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("kind, accuracy", [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_a_convolution_in_several_parts_is_exact_and_its_own_adjoint(kind, accuracy):
    rng, (ny, nx) = np.random.default_rng(9), (300, 421)
    psf = rng.normal(size=(2 * ny, 2 * nx))
    psf[1:, 1:] = psf[1:, 1:] + psf[:0:-1, :0:-1]
    convolve, (one, other) = Convolution(psf), rng.normal(size=(2, ny, nx)).astype(kind)
    expected = fftconvolve(psf, one.astype(float))[ny : 2 * ny, nx : 2 * nx]
    np.testing.assert_allclose(convolve(one), expected, atol=accuracy * np.abs(expected).max())
    assert np.vdot(other, convolve(one)) == pytest.approx(np.vdot(convolve(other), one), rel=100 * accuracy)


def test_chi2_keeps_its_digits_at_a_dynamic_range_of_1e5():
    rng = np.random.default_rng(4)
    uvw, sky = random_uvw(rng, 3000, SCALE), np.zeros((32, 32))
    sky[9, 21] = 1
    errors = noise(rng, 3000, sigma := 1e-5 * np.sqrt(3000))
    values = fringes(uvw, sky.shape, SCALE) @ sky.ravel() + errors
    likelihood = InterferometerLikelihood.of(interferometer(arrays(uvw, values, sigma**-2), sky.shape, SCALE))
    assert likelihood.misfit(sky).chi2 == pytest.approx(np.sum(np.abs(errors / sigma) ** 2), rel=3e-3)


def test_major_cycle_is_exact_at_its_anchor():
    rng = np.random.default_rng(5)
    uvw, values, sky = random_uvw(rng, 300, SCALE, 3.0), noise(rng, 300, 1), blob((32, 32), 4, 27, 1.5)
    likelihood = InterferometerLikelihood.of(interferometer(arrays(uvw, values), sky.shape, SCALE))
    matrix = fringes(uvw, sky.shape, SCALE)
    residual = matrix @ sky.ravel() - values
    energy, gradient = likelihood.anchored_at(sky).energy(sky)
    assert energy == pytest.approx(np.sum(np.abs(residual) ** 2) / 2, rel=1e-6)
    np.testing.assert_allclose(gradient.ravel(), (residual @ matrix.conj()).real, atol=1e-5 * gradient.max())
    neglected = (matrix - fringes(uvw, sky.shape, SCALE, w_term=False)) @ sky.ravel()
    assert 0.3 < likelihood.w_term_chi2(sky) / np.sum(np.abs(neglected) ** 2) < 3


def test_a_source_that_the_w_term_smears_away_is_sharp_from_the_start():
    rng, sky = np.random.default_rng(5), np.zeros((32, 32))
    uvw, sky[2, 29] = random_uvw(rng, 300, SCALE, 300.0), 2.0
    values = (fringes(uvw, sky.shape, SCALE) @ sky.ravel())[:, None]
    smeared = InterferometerLikelihood.of(interferometer(arrays(uvw, values), sky.shape, SCALE))
    assert smeared.residual.image[2, 29] / 300 < 0.5
    assert smeared.screened().residual.image[2, 29] / 300 == pytest.approx(2, rel=1e-4)


def test_draws_on_merged_cells_have_the_metric_as_covariance():
    rng, shape = np.random.default_rng(6), (12, 10)
    uvw, weights = random_uvw(rng, 50_000, SCALE), rng.uniform(0.1, 2, 50_000)
    array = interferometer(arrays(uvw, noise(rng, 50_000, 1), weights), shape, SCALE)
    metric = InterferometerLikelihood.of(array).curvature
    dense = np.array([metric.apply(unit.reshape(shape)).ravel() for unit in np.eye(120)])
    cells = metric.coverages[0]
    assert len(cells.weights) < 1000
    merged = fringes(np.vstack([cells.uv, 0 * cells.weights]).T, shape, SCALE)
    assert np.abs((merged.conj().T * cells.weights @ merged).real - dense).max() < 0.01 * dense.max()
    draws = np.array([metric.draw(rng).ravel() for _ in range(1000)])
    assert np.abs(draws.T @ draws / 1000 - dense).max() < 0.15 * dense.max()
    assert draws.var() == pytest.approx(dense[0, 0], rel=0.06)


def test_batches_do_not_change_the_result(monkeypatch):
    rng = np.random.default_rng(7)
    parts = [arrays(random_uvw(rng, 600, SCALE), noise(rng, 600, 1)) for _ in range(3)]
    array, sky = interferometer(parts, (16, 16), SCALE), rng.random((16, 16))
    at_once = InterferometerLikelihood.of(array).energy(sky)
    monkeypatch.setattr(array_module, "_SMALLEST_JOB", 1)
    array = interferometer(parts, (16, 16), SCALE)
    array.observation.store.clear()
    assert list(array.each_batch(lambda batch: batch.start)) == [0, 600, 1200]
    np.testing.assert_allclose(InterferometerLikelihood.of(array).energy(sky)[1], at_once[1], atol=1e-6)


def test_restored_point_is_the_beam_and_fits_back():
    beam, point = Beam(9.0, 4.0, np.radians(30)), np.zeros((64, 48))
    point[32, 24] = 2
    image = restore(point, beam, 1.0)
    y, x = np.indices(point.shape)
    east, north = 24 - x, y - 32
    along, across = east / 2 + north * np.sqrt(0.75), east * np.sqrt(0.75) - north / 2
    np.testing.assert_allclose(image, 2 * 16.0 ** -((along / 9) ** 2 + (across / 4) ** 2), atol=1e-5)
    fitted = fit_beam(image, 1.0)
    assert (fitted.major, fitted.minor, fitted.angle) == pytest.approx((9, 4, np.radians(30)), rel=1e-3)


def test_single_dish_sums_are_gaussian_and_adjoint():
    rng = np.random.default_rng(8)
    grid = interferometer(arrays(random_uvw(rng, 5, SCALE), np.ones(5)), (20, 24), SCALE).grid
    likelihood = ShortSpacings.single_dish(grid, np.array([[5.0, 9], [7, 7]]), np.ones(2), 8 * SCALE, 0.5)
    point = np.zeros(grid.shape)
    point[5, 7] = 3
    np.testing.assert_allclose(likelihood.sums.of(point) * 0.5, [3, 1.5])
    sky, sums = rng.normal(size=grid.shape), rng.normal(size=2)
    assert likelihood.sums.of(sky) @ sums == pytest.approx(np.vdot(sky, likelihood.sums.adjoint(sums)))
    step = (likelihood.energy(point + 1e-3 * sky)[0] - likelihood.energy(point - 1e-3 * sky)[0]) / 2e-3
    assert step == pytest.approx(np.vdot(likelihood.energy(point)[1], sky))


def test_a_metrics_entries_are_those_that_it_applies():
    rng = np.random.default_rng(8)
    whole = interferometer(arrays(random_uvw(rng, 200, SCALE), noise(rng, 200, 1)), (20, 17), SCALE)
    pointing = Pointing(whole.pointings[0].fields, (slice(3, 18), slice(2, 15)), rng.random((15, 13)))
    likelihood = InterferometerLikelihood.of(Interferometer(whole.observation, whole.grid, (pointing,)))
    likelihood += ShortSpacings.single_dish(whole.grid, rng.uniform(0, 16, (2, 5)), np.ones(5), 0.01, 0.3)
    metric, pixels = likelihood.metric(np.ones((20, 17))), rng.choice(340, 40, replace=False)
    expected = [metric.apply(unit.reshape(20, 17)).flat[pixels] for unit in np.eye(340)[pixels]]
    np.testing.assert_allclose(metric.between(pixels), expected, atol=1e-6)
