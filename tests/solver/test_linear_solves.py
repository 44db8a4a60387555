"""Conjugate gradient and its preconditioners, against dense linear algebra."""

import numpy as np
import pytest
from dense import Linear, curvature_at, drawn, matrix_of, model_of
from radio_helpers import arrays, interferometer, noise

from csi_imaging import FlatSpace, Metric
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.linalg.conjugate_gradient import conjugate_gradient
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.model.points import Points, PointSearch
from csi_imaging.spaces.points import BandLimitedPoints


def stiff_system():
    rng = np.random.default_rng(3)
    basis = np.linalg.qr(rng.normal(size=(300, 300)))[0]
    values = np.r_[np.geomspace(1e2, 1e4, 12), rng.uniform(1, 2, 285), 0.01, 0.02, 0.05]
    matrix = (basis * values) @ basis.T
    return matrix, rng.normal(size=(2, 300)) @ (basis * values**0.5).T


def test_conjugate_gradient_is_not_slowed_by_outlying_eigenvalues_and_recycles_them():
    matrix, sources = stiff_system()
    single, known, counts = matrix.astype("f"), None, []
    for source in sources:
        solution = conjugate_gradient(
            single.__matmul__, source, np.copy, absolute=1e-4, limit=99, known=known, recycle=True
        )
        error = solution.vector - np.linalg.solve(matrix, source)
        assert solution.converged
        assert error @ matrix @ error < 1e-3
        known = solution.troublesome
        counts.append(solution.applications)
    assert counts[0] < 45
    assert counts[1] < counts[0] / 2


@pytest.mark.parametrize("poison", [np.nan, np.inf, -1.0])
def test_conjugate_gradient_returns_nothing_that_is_not_finite(poison):
    solution = conjugate_gradient(lambda x: poison * x, np.ones(5), np.copy, limit=9)
    assert not solution.converged
    assert np.isfinite(solution.vector).all()


def test_a_bright_sharp_source_is_solved_right_and_in_few_steps(monkeypatch):
    shape, rng = (24, 24), np.random.default_rng(0)
    space, (y, x) = FlatSpace(shape), np.indices(shape).reshape(2, -1)
    blur = np.exp(-((y[:, None] - y) ** 2 + (x[:, None] - x) ** 2) / 8)
    likelihood = Linear(blur, blur.sum(axis=1), 5.0, shape)
    model = model_of(space, likelihood)
    sky = 1 + 1e3 * np.exp(-((y - 11) ** 2 + (x - 13) ** 2) / 3).reshape(shape)
    curvature = curvature_at(model, likelihood, sky)
    source = curvature.random_source(space.white(rng), likelihood.draw(rng), rng)
    matrix = matrix_of(curvature.apply, len(source))
    solution = curvature.solve(source, absolute=0.01, limit=300)
    error = solution.vector - np.linalg.solve(matrix, source)
    assert error @ matrix @ error < 0.1
    monkeypatch.setattr(Linear, "between", Metric.between)
    unaided = curvature_at(model, likelihood, sky).solve(source, absolute=0.01, limit=300)
    assert solution.applications < unaided.applications / 3


def test_sources_on_a_bright_sky_are_solved_right_and_in_few_steps(monkeypatch):
    shape, rng = (32, 32), np.random.default_rng(0)
    space, (y, x) = FlatSpace(shape), np.indices(shape).reshape(2, -1)
    blur = np.exp(-((y[:, None] - y) ** 2 + (x[:, None] - x) ** 2) / 8)
    likelihood = Linear(blur, blur.sum(axis=1), 3.0, shape)
    likelihood.sensitivity = 1.0
    likelihood.response = lambda space: space.transfer(likelihood.normal[16 * 32 + 16].reshape(shape)).clip(0)
    model = model_of(space, likelihood, PointSearch(BandLimitedPoints(shape)))
    places = np.array([(y, x) for y in (5.2, 15.7, 26.1) for x in (4.6, 16.3, 27.4)])
    arguments = np.ones(shape), None, Points(places, np.full(9, 30.0))
    curvature = curvature_at(model, likelihood, *arguments)
    source = curvature.random_source(space.white(rng), likelihood.draw(rng), rng)
    matrix = matrix_of(curvature.apply, len(source))
    solution = curvature.solve(source, absolute=0.1, limit=300)
    error = solution.vector - np.linalg.solve(matrix, source)
    assert error @ matrix @ error < 1
    monkeypatch.setattr(Linear, "between", Metric.between)
    unaided = curvature_at(model, likelihood, *arguments).solve(source, absolute=0.1, limit=300)
    assert solution.applications < 0.7 * unaided.applications


@pytest.mark.parametrize("least", [0, 3])
def test_a_solve_that_is_near_enough_at_once_takes_its_least_steps(least):
    values = np.linspace(1, 9, 50, dtype="f")
    solution = conjugate_gradient(values.__mul__, np.ones(50), np.copy, absolute=1e6, limit=9, least=least)
    assert solution.converged and solution.applications == least


def test_the_long_waves_matrices_are_those_of_direct_sums():
    rng, shape = np.random.default_rng(1), (20, 27)
    y, x = np.indices((40, 54)) - np.array(shape)[:, None, None]
    kernel = np.cos(0.3 * y + 0.1 * x) * np.exp(-(y**2 + x**2) / 200)
    waves, weights = LongWaves(kernel, 0.8), rng.random(shape)
    images = matrix_of(waves.image, len(waves.metric))
    np.testing.assert_allclose(matrix_of(lambda a: waves.sums(a.reshape(shape)), 540), images.T, atol=1e-6)
    np.testing.assert_allclose(images.T @ images, np.eye(25), atol=1e-5)
    y, x = np.indices(shape).reshape(2, -1)
    convolution = kernel[20 + y[:, None] - y, 27 + x[:, None] - x]
    np.testing.assert_allclose(waves.metric, images.T @ convolution @ images, atol=1e-4)
    expected = images.T * weights.ravel() @ images
    np.testing.assert_allclose(waves.weighted_products(weights), expected, atol=1e-6)


def seen_from(shortest, size=48):
    """By baselines with at least so many fringes across the image."""
    rng, scale = np.random.default_rng(2), 1e-4
    fringes = shortest * (size / 2.1 / shortest) ** rng.random(4000)
    uv = fringes * np.exp(2j * np.pi * rng.random(4000)) / (size * scale)
    data = arrays(np.stack([uv.real, uv.imag, 0 * uv.real], axis=1), 10 + noise(rng, 4000, 1))
    return InterferometerLikelihood.of(interferometer(data, (size, size), scale))


def test_only_a_hole_in_the_uv_plane_leaves_waves_unseen():
    assert seen_from(0.5).curvature.unseen_waves() is None
    assert seen_from(3).curvature.unseen_waves().cycles == pytest.approx(3, rel=0.2)


def test_a_bright_sky_behind_a_hole_is_solved_right_and_in_few_steps(monkeypatch):
    rng, space, likelihood = np.random.default_rng(0), FlatSpace((48, 48)), seen_from(3)
    model, metric = model_of(space, likelihood), likelihood.curvature
    sky = np.exp(drawn(space.shape, lambda k: 30 * (1 + (16 * k) ** 2) ** -1.8, rng))
    curvature = curvature_at(model, likelihood, sky, weight_scale=0.1)
    source = curvature.pull_back(np.ones(space.shape))
    matrix = matrix_of(curvature.apply, len(source))
    exact, solution = np.linalg.solve(matrix, source), curvature.solve(source, relative=1e-3, limit=300)
    error = solution.vector - exact
    assert error @ matrix @ error < 0.01 * exact @ source
    monkeypatch.setattr(metric, "unseen_waves", lambda: None)
    unaided = curvature_at(model, likelihood, sky, weight_scale=0.1).solve(source, relative=1e-3, limit=300)
    assert solution.applications < unaided.applications / 3
