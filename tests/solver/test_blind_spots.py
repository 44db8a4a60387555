"""Errors where the data say little: sums, unseen scales, few modes, and no noise at all."""

import numpy as np
import pytest
from dense import covariance, curvature_at, drawn, model_of
from made_up import ROOT
from radio_helpers import arrays, blob, fringes, interferometer, noise, random_uvw

from csi_imaging import FlatSpace, Settings, check_adjoint, image_visibilities, measure, simulate_radio, solve
from csi_imaging.free.forces import occam_term
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.short_spacings import ShortSpacings
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.linalg.relaxation import relaxation
from csi_imaging.parallel.workers import ONE_THREAD
from csi_imaging.workflows.radio.setup import set_up

SCALE, SHAPE = 1e-6, (32, 32)
GRID = {"size": 32, "scale": f"{SCALE}rad", "threads": 1}


def spectrum(k):
    return 25 * (1 + (k * 32 / 3) ** 2) ** -1.75


def observed(sky, sigma, shortest=0.0, seed=0):
    """`shortest` is in fringes across the image."""
    rng = np.random.default_rng(seed)
    uvw = random_uvw(rng, 1500, SCALE)
    uvw = uvw[np.hypot(*uvw.T[:2]) * SCALE * len(sky) > shortest]
    values = fringes(uvw, sky.shape, SCALE, False) @ sky.ravel() + noise(rng, len(uvw), sigma)
    return arrays(uvw, values, (sigma or 0.01) ** -2)


@pytest.fixture(scope="module")
def sky():
    sky = np.exp(drawn(SHAPE, spectrum, np.random.default_rng(3)))
    return sky / sky.sum()


@pytest.mark.parametrize("seed", [0, 1])
def test_the_totals_error_is_exact_with_two_samples(seed):
    space, seen = FlatSpace((64,)), np.arange(64) % 32 < 20
    data = drawn((64,), spectrum, np.random.default_rng(0))
    likelihood, settings = MapLikelihood(data, 0.7, mask=seen), Settings(sky="normal", samples=2, seed=seed)
    exact = np.linalg.inv(np.linalg.inv(covariance(space, spectrum)) + np.diag(seen / 0.7**2))
    found = solve(space, likelihood, settings, spectrum=spectrum).total(seen)[1]
    assert found == pytest.approx(np.sqrt(seen @ exact @ seen), rel=0.01)


def test_the_occam_term_prices_a_pedestal_as_dense_algebra_does(sky):
    array = interferometer(observed(sky, 0.02), SHAPE, SCALE)
    space, likelihood = FlatSpace(SHAPE), InterferometerLikelihood.of(array)
    smooth = solve(space, likelihood, Settings(samples=2, threads=1), spectrum=spectrum).mean
    fields = curvature_at(model_of(space, likelihood), likelihood, smooth, spectrum(space.wavenumber)).fields
    metric = likelihood.curvature.between(np.arange(sky.size)) * np.outer(smooth, smooth)
    gain = metric @ covariance(space, spectrum)
    modes = np.diag(np.linalg.solve(np.eye(sky.size) + gain, gain))
    assert occam_term(fields, modes.sum()).sum() == pytest.approx(np.sum(modes / smooth.ravel()), rel=0.06)


def test_unseen_flux_is_said_to_be_the_priors_and_a_total_flux_sets_it(sky):
    vis = observed(sky, 0.01, shortest=2)
    blind = image_visibilities(vis, **GRID)
    assert abs(blind.flux - 1) < 2 * blind.flux_std
    assert blind.summary["prior_flux"] > 0.6 * blind.flux
    assert measure(blind, circle=f"0,0,{10 * SCALE}rad").prior_flux > 0.1 * blind.flux
    told = image_visibilities(vis, total_flux="1.1Jy,0.02Jy", **GRID)
    weights = np.array([blind.flux_std, 0.02]) ** -2
    assert told.flux == pytest.approx(np.average([blind.flux, 1.1], weights=weights), abs=0.01)
    assert told.flux_std == pytest.approx(weights.sum() ** -0.5, rel=0.15)


@pytest.mark.parametrize("pointings", [1, 3])
def test_the_unseen_waves_have_the_metric_of_all_the_data(pointings, tmp_path):

    pytest.importorskip("casacore")
    grid = {"size": 32, "scale": "12arcsec"}
    vis = simulate_radio(tmp_path, pointings=pointings, antennas=10, times=10, channels=1, **grid)[0]
    array = set_up(vis, grid | {"uv_range": "1500lambda:"}, ONE_THREAD, 0)
    own = InterferometerLikelihood.of(array)
    metric = (own + ShortSpacings.total_flux(array.grid, 1.0, 0.01)).metric(np.ones(SHAPE))
    scale, waves = 1 / metric.local(FlatSpace(SHAPE, array.grid.scale))[0], metric.unseen_waves()
    check_adjoint(waves.sums, waves.image, SHAPE, tolerance=1e-5)
    exact = waves.matrix_of(lambda wave: scale * metric.apply(scale * wave))
    assert np.linalg.norm(waves.metric - exact) < 0.1 * np.linalg.norm(exact)  # The beams' edges differ.


def test_pure_noise_is_not_detected():
    found = [
        image_visibilities(observed(np.zeros(SHAPE), 1.0, seed=seed), **GRID).images["significance"].data
        for seed in range(3)
    ]
    assert np.mean(np.array(found) > 3) < 0.005


@pytest.mark.parametrize("point", [0, 1])
def test_data_without_noise_converge_and_get_no_false_warning(point):
    truth = blob(SHAPE, 15, 13, 2.5)
    truth[9, 22] += point
    result = image_visibilities(observed(truth, 0), samples=2, **GRID)
    assert result.converged and result.flux == pytest.approx(1 + point, rel=0.003)
    raised = result.posterior.weight_scale > 1
    assert ["almost exactly" in each for each in result.warnings] == [True] * raised


@pytest.mark.parametrize("gain", [-2.0, 0.7])
def test_relaxation_solves_an_iteration_that_swings_or_creeps(gain):
    x, factor, earlier = np.ones(2), 1.0, np.zeros(2)
    for _ in range(5):
        residual = gain * x - x
        factor = relaxation(factor, residual, earlier)
        x, earlier = x + factor * residual, residual
    assert abs(x).max() < 1e-9


@pytest.mark.parametrize("case", ["All baselines", "Few modes, radio", "Few modes, photons"])
def test_a_part_of_the_calibration_benchmark(case, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    found = __import__("blind_spots").scores(case, range(3), 32)
    assert found["Converged"] == 3
    assert 0.3 < found["Its pull"] < 2.2 and 0.4 < found["Pull at the beam"] < 1.4
    if "photons" in case:
        assert found["Its error"] > 0.9 / np.sqrt(0.3 * 32**2)
