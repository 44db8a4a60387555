"""Whole runs on small problems."""

import numpy as np
import pytest
from dense import Linear, covariance, drawn
from scipy import ndimage

from csi_imaging import FlatSpace, InputError, Settings, solve
from csi_imaging.free.state import State
from csi_imaging.instruments.blur import FlatBlur
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.linalg.conjugate_gradient import conjugate_gradient
from csi_imaging.model.points import Points, PointSearch, point_image
from csi_imaging.spaces.points import BandLimitedPoints


def power_law(slope, size, scale=1.0):
    return lambda k: scale * (1 + (k * size / 3) ** 2) ** (-slope / 2)


def beam(shape, width):
    impulse = np.zeros((15,) * len(shape))
    impulse[(7,) * len(shape)] = 1
    return FlatBlur(ndimage.gaussian_filter(impulse, width), shape)


def observed(sky, noise, width=1.5, unit=1.0, stated=1.0, free=False):
    blur = beam(sky.shape, width)
    data = blur.apply(sky) + noise * np.random.default_rng(7).normal(size=sky.shape)
    return MapLikelihood(unit * data, unit * noise * stated, blur, noise_scale_is_free=free)


def cloud(size=32, seed=0):
    return np.exp(drawn((size, size), power_law(3.5, size, size**2 / 50), np.random.default_rng(seed)))


@pytest.mark.parametrize("shape", [(40,), (8, 6), (4, 4, 4)])
def test_a_fixed_spectrum_gives_the_wiener_filter(shape):
    rng, space, spectrum = np.random.default_rng(0), FlatSpace(shape), power_law(3, 12, 8.0)
    pixels, prior = np.prod(shape), covariance(space, spectrum)
    matrix = np.eye(pixels)[rng.permutation(pixels)[:25]] + 0.1 * rng.normal(size=(25, pixels))
    data = matrix @ rng.multivariate_normal(np.zeros(pixels), prior) + 0.3 * rng.normal(size=25)
    exact = np.linalg.inv(np.linalg.inv(prior) + matrix.T @ matrix / 0.3**2)

    settings = Settings(sky="normal", samples=800, tolerance=1e-8, threads=1)
    posterior = solve(space, Linear(matrix, data, 0.3, shape), settings, spectrum=spectrum)
    assert posterior.converged
    mean = exact @ matrix.T @ data / 0.3**2
    assert np.abs(posterior.mean.ravel() - mean).max() < 1e-6 * np.abs(mean).max()
    pulls = (posterior.std.ravel() ** 2 / np.diag(exact) - 1) / np.sqrt(2 / 800)
    assert np.sqrt(np.mean(pulls**2)) < 1.4
    assert posterior.total()[1] == pytest.approx(np.sqrt(exact.sum()), rel=0.08)


@pytest.mark.parametrize("sky", ["normal", "lognormal"])
@pytest.mark.parametrize("slope", [2.4, 5.2])
def test_the_spectrum_is_learned(sky, slope):
    truth = power_law(slope, 64, 30.0)
    field = drawn((64, 64), truth, np.random.default_rng(1))
    likelihood = observed(field if sky == "normal" else np.exp(field), 0.003, width=0.5)
    spectrum = solve(FlatSpace((64, 64)), likelihood, Settings(sky=sky, samples=2)).spectrum
    good = (spectrum.measured_modes > 0.7 * spectrum.modes) & (spectrum.modes > 20)
    assert good.sum() >= 4
    offsets = np.log(spectrum.power / truth(spectrum.wavenumber))[good]
    assert abs(np.polyfit(np.log(spectrum.wavenumber[good]), offsets, 1)[0]) < 0.35
    assert np.sqrt(np.mean(offsets**2 / np.diag(spectrum.covariance)[good])) < 2
    assert np.all(np.diag(spectrum.covariance) >= np.diag(spectrum.raw_covariance))


def test_the_hyperprior_acts_on_the_spectrum():
    likelihood = observed(drawn((128,), power_law(3, 128, 20.0), np.random.default_rng(2)), 0.1, width=0.7)

    def log_power(**settings):
        settings = Settings(sky="normal", guards=False, samples=2, **settings)
        return np.log(solve(FlatSpace((128,)), likelihood, settings).spectrum.power)

    bends = [
        np.abs(np.diff(log_power(smoothness=sigma, q=1e-3, alpha=1.1), 2)).max() for sigma in (0, 1, np.inf)
    ]
    assert bends[0] < 0.02 < bends[1] < bends[2]
    assert log_power(alpha=3).mean() < log_power().mean() - 0.2
    assert log_power(q=10).min() > log_power().min() + 2


@pytest.mark.parametrize("sky", ["normal", "lognormal"])
@pytest.mark.parametrize("unit", [1e-12, 3e9])
def test_the_datas_unit_scales_the_result_and_nothing_else(sky, unit):
    settings = Settings(sky=sky, samples=4)
    plain, scaled = (solve(FlatSpace((32, 32)), observed(cloud(), 0.1, unit=u), settings) for u in (1, unit))
    assert len(plain.history) == len(scaled.history)
    np.testing.assert_allclose(scaled.mean / unit, plain.mean, atol=1e-3 * plain.mean.max())
    np.testing.assert_allclose(scaled.std / unit, plain.std, rtol=0.01)
    power_unit = unit**2 if sky == "normal" else 1
    np.testing.assert_allclose(scaled.spectrum.power / power_unit, plain.spectrum.power, rtol=0.01)


def test_the_seed_fixes_the_result_whatever_the_threads():
    first, again, other = (
        solve(FlatSpace((32, 32)), observed(cloud(), 0.1), Settings(samples=4, seed=seed, threads=threads))
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    )
    np.testing.assert_array_equal(first.samples, again.samples)
    np.testing.assert_array_equal(first.mean, again.mean)
    assert not np.allclose(first.samples, other.samples)
    assert np.abs((first.mean - other.mean) / first.std).max() < 0.5


@pytest.mark.parametrize("stated", [0.01, 1, 100])
def test_the_scale_of_the_noise_is_learned(stated):
    likelihood = observed(cloud(48), 0.05, stated=stated, free=True)
    posterior = solve(FlatSpace((48, 48)), likelihood, Settings(samples=2))
    assert posterior.converged
    assert posterior.weight_scale == pytest.approx(stated**2, rel=0.1)


def test_a_likelihood_that_turns_to_nan_leaves_a_finite_state():
    class Treacherous(MapLikelihood):
        def energy(self, sky):
            value, gradient = super().energy(sky)
            return (np.nan, gradient * np.nan) if sky.max() > 2 else (value, gradient)

    posterior = solve(FlatSpace((32, 32)), Treacherous(cloud(), 0.1), Settings(samples=2, max_iterations=8))
    assert not posterior.converged
    assert all(np.isfinite(x).all() for x in (posterior.mean, posterior.std, posterior.spectrum.power))


def test_a_run_stops_by_its_test_and_says_so_if_cut_short():
    runs = [
        solve(FlatSpace((32, 32)), observed(cloud(), 0.1), Settings(samples=2, **settings))
        for settings in ({"max_iterations": 2}, {}, {"tolerance": 1e-4})
    ]
    assert [run.converged for run in runs] == [False, True, True]
    assert len(runs[1].history) < len(runs[2].history)
    assert np.abs((runs[1].mean - runs[2].mean) / runs[2].std).max() < 0.2


def with_points(sky, places, fluxes):
    return sky + point_image(
        BandLimitedPoints(sky.shape), Points(np.array(places), np.array(fluxes)), sky.shape
    )


PLACES, FLUXES = [[12.3, 30.6], [35.8, 14.4]], [300.0, 40.0]


def test_a_run_goes_on_from_any_stored_state():
    likelihood, states = observed(with_points(cloud(48), PLACES, FLUXES), 0.05), []
    problem = FlatSpace((48, 48)), likelihood, Settings(samples=2)
    search = PointSearch(BandLimitedPoints((48, 48)))
    whole = solve(*problem, points=search, checkpoint=lambda state: states.append(state.to_arrays()))
    for arrays in (states[2], states[-1]):
        resumed = solve(*problem, points=search, start=State.from_arrays(arrays))
        np.testing.assert_array_equal(resumed.mean, whole.mean)
        assert resumed.history == whole.history


def test_points_are_found_and_a_resolved_knot_is_not_one():
    y, x = np.indices((48, 48))
    diffuse = cloud(48) + 12 * np.exp(-((y - 36) ** 2 + (x - 37) ** 2) / 2 / 1.5**2)
    likelihood = observed(with_points(diffuse, PLACES, FLUXES), 0.05)
    posterior = solve(FlatSpace((48, 48)), likelihood, points=PointSearch(BandLimitedPoints((48, 48))))
    found = posterior.points
    assert posterior.converged
    assert len(found.flux) == 2
    assert np.all(abs(found.flux - FLUXES) < 3 * found.flux_std)
    assert np.all(abs(found.positions - PLACES) < 4 * found.position_std)
    alone = solve(FlatSpace((48, 48)), observed(diffuse, 0.05), Settings(samples=2))
    assert np.linalg.norm(posterior.diffuse - diffuse) < 1.1 * np.linalg.norm(alone.mean - diffuse)
    assert posterior.mean.sum() == pytest.approx(posterior.fitted.sum())
    assert posterior.lower.min() > 0
    assert np.all(posterior.lower < posterior.upper)


def test_a_given_source_is_kept_even_if_it_is_not_there():
    likelihood = observed(with_points(cloud(48), PLACES[:1], FLUXES[:1]), 0.05)
    search = PointSearch(BandLimitedPoints((48, 48)), np.array([[12.0, 31.0], [30.0, 30.0]]), detect=False)
    posterior = solve(FlatSpace((48, 48)), likelihood, points=search)
    found = posterior.points
    assert posterior.converged
    np.testing.assert_allclose(found.positions[0], PLACES[0], atol=0.02)
    assert found.flux[0] == pytest.approx(FLUXES[0], rel=0.02)
    assert 0 < found.flux[1] < 3 * found.flux_std[1]


def test_likelihoods_add():
    sky, left = cloud(), np.indices((32, 32))[1] < 16
    data = sky + 0.1 * np.random.default_rng(3).normal(size=sky.shape)
    halves = MapLikelihood(data, 0.1, mask=left) + MapLikelihood(data, 0.1, mask=~left)
    whole, joint = (
        solve(FlatSpace((32, 32)), x, Settings(samples=8)) for x in (MapLikelihood(data, 0.1), halves)
    )
    assert np.abs((joint.mean - whole.mean) / whole.std).max() < 0.2


@pytest.mark.parametrize(
    "setting", [{"samples": 1}, {"seed": -1}, {"q": np.nan}, {"smoothness": -1}, {"sky": "x"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=f"setting {next(iter(setting))} cannot"):
        Settings(**setting)


def test_samples_that_do_not_converge_mark_the_run(monkeypatch):
    problem, states = (FlatSpace((32, 32)), observed(cloud(), 0.1), Settings(samples=2)), []
    assert solve(*problem, checkpoint=states.append).converged
    monkeypatch.setitem(conjugate_gradient.__kwdefaults__, "limit", 1)
    assert not solve(*problem, start=states[-1]).converged
