"""Each part of the paper against dense algebra, quadrature, finite differences or another optimiser."""

from dataclasses import replace

import numpy as np
import pytest
from dense import Linear, covariance, matrix_of, model_of
from scipy import optimize

from csi_imaging import FlatSpace, InputError, Settings, solve
from csi_imaging.free.cross import CrossCovariance
from csi_imaging.free.epsilon import averaged
from csi_imaging.free.forces import SpectrumGradient
from csi_imaging.free.free_energy import free_energy_in
from csi_imaging.free.schemes import SCHEMES, steered
from csi_imaging.free.traces import probe_traces
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.instruments.photons.likelihood import CountsObservation, PoissonLikelihood
from csi_imaging.settings import per_band
from csi_imaging.solver.iteration import first_state

SIZE = 32
SPACE = FlatSpace((SIZE,), padding=1)
SYNTHESIS = matrix_of(SPACE.synthesise, len(SPACE.wavenumber))
BARE = {"guards": False, "corrections": False, "threads": 1}


def power(k):
    return 4 / (1 + (k * SIZE / 3) ** 2) ** 1.5


PRIOR = covariance(SPACE, power)


def observed(sky="normal", noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    field = np.linalg.cholesky(PRIOR) @ rng.standard_normal(SIZE)
    matrix = np.eye(SIZE)[rng.permutation(SIZE)[:24]] + 0.05 * rng.random((24, SIZE))
    data = matrix @ (field if sky == "normal" else np.exp(field)) + noise * rng.standard_normal(24)
    return Linear(matrix, data, noise, (SIZE,))


def slopes(function, x, step=1e-5):
    return np.array([(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))])


class Wiener:
    """A normal field's posterior for one spectrum, by matrices over the coefficients."""

    def __init__(self, t=None, **settings):
        self.likelihood = likelihood = observed()
        self.model = model = model_of(SPACE, likelihood, sky="normal", **BARE, **settings)
        self.spectrum, self.bands = model.spectra[0], model.bands
        self.response = model.level * likelihood.matrix @ SYNTHESIS
        self.t = self.spectrum.initial() - 1 if t is None else t
        self.power, self.mean = self.spectrum.power(self.t), self.mean_at(self.t)
        self.precision = self.precision_at(self.t)
        state = replace(first_state(model, likelihood), weight_scale=1)
        state = state.with_field(0, log_power=self.t, field=self.mean)
        energy, here = free_energy_in(model, likelihood, state)
        self.state, self.curvature = state.fields[0], energy.curvature(here)
        shares = 1 - np.diag(np.linalg.inv(self.precision)) / self.power
        self.measured = self.bands.ring_sums(shares) @ self.bands.hats
        field_power = self.bands.ring_sums(self.mean**2)
        information = self.bands.ring_sums(shares**2)
        self.gradient = SpectrumGradient(self.spectrum, self.t, field_power, self.measured, information)

    def precision_at(self, t):
        return np.diag(1 / self.spectrum.power(t)) + self.response.T @ self.response

    def mean_at(self, t):
        return np.linalg.solve(self.precision_at(t), self.likelihood.data @ self.response)


@pytest.mark.parametrize("temperature", [0, 0.5, 3])
def test_the_temperature_scales_the_covariance(temperature):
    likelihood = observed()
    exact = np.linalg.inv(np.linalg.inv(PRIOR) + likelihood.normal)
    settings = Settings(sky="normal", samples=200, temperature=temperature, tolerance=1e-6, threads=1)
    posterior = solve(SPACE, likelihood, settings, spectrum=power)
    np.testing.assert_allclose(posterior.mean, exact @ (likelihood.data @ likelihood.matrix), atol=1e-4)
    assert np.mean(posterior.std**2 / np.diag(exact)) == pytest.approx(temperature, rel=0.08)
    assert np.mean(posterior.samples.var(axis=0) / np.diag(exact)) == pytest.approx(temperature, 0.08, 1e-9)
    assert posterior.total()[1] == pytest.approx(np.sqrt(temperature * exact.sum()), rel=0.15)


def test_temperature_zero_is_the_most_probable_lognormal_field():
    likelihood, precision = observed("lognormal"), np.linalg.inv(PRIOR)
    level = likelihood.level()
    best = optimize.minimize(
        lambda x: likelihood.energy(level * np.exp(x))[0] + x @ precision @ x / 2, np.zeros(SIZE)
    )
    cold, warm = (
        solve(SPACE, likelihood, Settings(temperature=t, tolerance=1e-5, threads=1), spectrum=power)
        for t in (0, 1)
    )
    np.testing.assert_allclose(cold.mean, level * np.exp(best.x), rtol=1e-3)
    assert abs(warm.mean / cold.mean - 1).max() > 0.02
    assert not cold.std.any()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_temperature_zero_without_corrections_is_the_maximum_over_field_and_spectrum(scheme):
    likelihood, alpha, q = observed(), 1.5, (8.0, 1.0, 0.3)
    bands = model_of(SPACE, likelihood).bands
    level, cutoff = likelihood.level(), np.array(per_band(q, len(bands)))

    def hamiltonian(x):
        coefficients, t = x[: -len(bands)], x[-len(bands) :]
        power = bands.spread(np.exp(bands.hats @ t), SIZE * (100 * level) ** 2)
        field = (coefficients**2 / power).sum() + SPACE.multiplicity @ np.log(power)
        bend = np.sum(np.diff(t, 2) ** 2) / bands.spacing**3
        hyperprior = bend / 2 + (alpha - 1) * t.sum() + cutoff @ np.exp(-t)
        return likelihood.energy(SYNTHESIS @ coefficients)[0] + field / 2 + hyperprior

    best = optimize.minimize(hamiltonian, np.zeros(SYNTHESIS.shape[1] + len(bands))).x
    chosen = {"alpha": alpha, "q": q, "scheme": scheme, "tolerance": 1e-4, "max_iterations": 900}
    posterior = solve(SPACE, likelihood, Settings(sky="normal", temperature=0, **BARE, **chosen))
    assert posterior.converged
    np.testing.assert_allclose(posterior.mean, SYNTHESIS @ best[: -len(bands)], atol=3e-3)
    np.testing.assert_allclose(np.log(posterior.spectrum.power), best[-len(bands) :], atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_free_energy_without_a_minimum_is_refused(seed):
    with pytest.raises(InputError, match="spectrum runs away"):
        solve(SPACE, observed(seed=seed), Settings(sky="normal", temperature=0, max_iterations=300, **BARE))


@pytest.mark.parametrize("temperature", [0, 1, 2])
def test_the_papers_force_on_the_spectrum_is_the_slope_of_the_free_energy(temperature):
    dense = Wiener(temperature=temperature)

    def free_energy(t):
        """With m and D at their minima."""
        precision, mean = dense.precision_at(t), dense.mean_at(t)
        prior = np.log(dense.spectrum.power(t))
        entropy = np.linalg.slogdet(precision)[1] + (1 - SPACE.multiplicity) @ prior  # of the real modes
        return (SPACE.multiplicity @ prior - mean @ precision @ mean + temperature * entropy) / 2

    np.testing.assert_allclose(dense.gradient.force, -slopes(free_energy, dense.t), atol=1e-5)


def test_values_share_out_the_bands():
    assert per_band(2, 3) == [2, 2, 2]
    assert per_band((1, 2, 3), 3) == [1, 2, 3]
    assert per_band((0, np.inf), 6) == [0, 0, 0, np.inf, np.inf, np.inf]
    with pytest.raises(InputError, match="4 values were given for a spectrum of 3 bands"):
        per_band((1, 2, 3, 4), 3)


def test_each_band_has_its_own_hyperprior():
    rng, count = np.random.default_rng(0), len(Wiener().bands)
    alpha, q, sigma = rng.uniform(0.5, 2, (3, count))
    sigma[3] = np.inf
    dense = Wiener(alpha=alpha, q=list(q), smoothness=tuple(sigma))

    def energy(t):
        bend = np.diff(t, 2) / dense.bands.spacing**2 / sigma[1:-1]
        cutoff = q / dense.spectrum.unit @ np.exp(dense.spectrum.shift - t)
        return dense.bands.spacing * bend @ bend / 2 + (alpha - 1) @ t + cutoff

    t = rng.normal(size=count)
    np.testing.assert_allclose(dense.spectrum.prior(t)[1], slopes(energy, t), atol=1e-5)


def test_smoothness_zero_and_infinite_hold_side_by_side():
    settings = Settings(sky="normal", smoothness=(0, np.inf), alpha=1.2, q=0.01, samples=2, **BARE)
    bends = np.diff(np.log(solve(SPACE, observed(noise=0.05), settings).spectrum.power), 2)
    assert abs(bends[:3]).max() < 1e-4 and abs(bends[4:]).max() > 0.3


def at_epsilon_one(likelihood, sky, variance):
    model = model_of(SPACE, likelihood, epsilon=1, **BARE)
    return averaged(model, likelihood, replace(first_state(model, likelihood), variance=variance), sky, sky)


@pytest.mark.parametrize("background", [None, 0.0, 40.0])
def test_epsilon_one_is_the_average_over_the_errors_for_a_pointlike_beam(background):
    """Exactly for Gaussian noise, and to first order in D̂ for counts."""
    rng = np.random.default_rng(0)
    sky, variance = rng.uniform(10, 30, SIZE), rng.uniform(0.01, 0.03, SIZE)
    if background is None:
        likelihood = MapLikelihood(sky + 1, 2.0)
    else:
        likelihood = PoissonLikelihood([CountsObservation(sky + background, np.ones(SIZE), background)])
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    factors = np.exp(np.sqrt(variance) * nodes[:, None] - variance / 2)
    exact = np.average([f * likelihood.energy(f * sky)[1] for f in factors], axis=0, weights=weights)
    found = at_epsilon_one(likelihood, sky, variance).energy(sky)[1]
    np.testing.assert_allclose(found, exact, rtol=1e-9 if background is None else 0.04, atol=1e-12)


def test_epsilon_has_the_gradient_metric_and_noise_of_its_energy():
    rng = np.random.default_rng(0)
    sky = rng.uniform(1, 2, SIZE)
    likelihood = at_epsilon_one(observed("lognormal"), sky, rng.uniform(0, 1, SIZE))
    metric = likelihood.metric(sky)
    matrix = matrix_of(metric.apply, SIZE)
    np.testing.assert_allclose(
        likelihood.energy(sky)[1], slopes(lambda s: likelihood.energy(s)[0], sky), atol=1e-6
    )
    np.testing.assert_allclose(matrix, slopes(lambda s: likelihood.energy(s)[1], sky), atol=1e-6)
    draws = np.array([metric.draw(rng) for _ in range(4000)])
    np.testing.assert_allclose(draws.T @ draws / 4000, matrix, atol=0.1 * matrix.max())


def test_epsilon_one_reaches_the_minimum_of_the_exact_free_energy():
    data, precision = np.exp(np.sin(np.arange(SIZE) * 2 * np.pi / SIZE)), np.linalg.inv(PRIOR)
    likelihood = MapLikelihood(data, 0.4)
    level, mean, variance = likelihood.level(), np.zeros(SIZE), np.zeros(SIZE)
    for _ in range(300):  # on m and D, with the averages of s and s² in closed form
        first, second = level * np.exp(mean + variance / 2), level**2 * np.exp(2 * mean + 2 * variance)
        spread = np.linalg.inv(precision + np.diag(2 * second - data * first) / 0.4**2)
        mean -= 0.3 * spread @ ((second - data * first) / 0.4**2 + precision @ (mean + np.diag(PRIOR) / 2))
        variance = np.diag(spread)
    distances = []
    for epsilon in (0, 1):
        found = solve(
            SPACE, likelihood, Settings(epsilon=epsilon, tolerance=1e-4, **BARE), spectrum=power
        ).mean
        distances.append(abs(np.mean(np.log(found / first))))
    assert distances[1] < distances[0] / 3


def test_the_c_fields_minimise_the_free_energy():
    dense = Wiener()
    theta = dense.spectrum.covariance(dense.t, dense.gradient.information)
    cross = CrossCovariance.of(dense.curvature, 0, dense.mean, theta, 2)
    values, vectors = cross.eigenvalues, cross.eigenvectors
    np.testing.assert_allclose(values, np.linalg.eigvalsh(theta)[:-3:-1])
    np.testing.assert_allclose(vectors @ theta, values[:, None] * vectors, atol=1e-9)
    hats = np.array([dense.bands.spread(dense.bands.hats @ unit, 0) for unit in np.eye(len(theta))]).T

    def free_energy(fields):
        """Its terms in C, at a fixed Schur complement E and so a fixed entropy."""
        c = fields.reshape(2, -1).T @ vectors
        widening = c @ np.linalg.solve(theta, c.T)
        return (
            np.sum((dense.mean - np.sum(hats * c, axis=1)) ** 2 / dense.power)
            + np.sum(dense.precision * widening)
        ) / 2

    best = optimize.minimize(free_energy, np.zeros(cross.fields.size)).x.reshape(2, -1)
    np.testing.assert_allclose(cross.fields, best, atol=0.02 * abs(best).max())


def test_a_small_c_is_the_wiener_filters_response_to_the_spectrum():
    dense = Wiener()
    theta = 1e-4 * dense.spectrum.covariance(dense.t, dense.gradient.information)
    cross = CrossCovariance.of(dense.curvature, 0, dense.mean, theta, 3)
    response = cross.eigenvectors[1] @ slopes(dense.mean_at, dense.t)
    np.testing.assert_allclose(
        cross.response(cross.eigenvectors[1]), response, atol=0.03 * abs(response).max()
    )


def test_with_c_the_prior_pulls_the_field_to_its_shift():
    likelihood, states = observed(), []
    settings = Settings(sky="normal", cross_modes=2, tolerance=1e-4, threads=1)
    assert solve(SPACE, likelihood, settings, checkpoint=states.append).converged
    state, model = states[-1].fields[0], model_of(SPACE, likelihood, sky="normal")
    response, prior = model.level * likelihood.matrix @ SYNTHESIS, model.power(0, state.log_power)
    precision = np.diag(1 / prior) + response.T @ response
    plain, shifted = (
        np.linalg.solve(precision, likelihood.data @ response + shift / prior)
        for shift in (0, state.cross_shift)
    )
    assert np.linalg.norm(state.field - shifted) < 0.1 * np.linalg.norm(state.field - plain)


def test_the_j_term_gives_the_variance_of_the_full_hessian():
    likelihood, precision = observed("lognormal", noise=1.0, seed=3), np.linalg.inv(PRIOR)
    plain, full = (
        solve(SPACE, likelihood, Settings(j_term=j, samples=500, **BARE), spectrum=power)
        for j in (False, True)
    )

    def gradient(x):
        return np.exp(x) * likelihood.energy(np.exp(x))[1] + precision @ x

    sky = plain.mean
    fisher = np.diag(np.linalg.inv(precision + sky[:, None] * likelihood.normal * sky))
    exact = np.diag(np.linalg.inv(slopes(gradient, np.log(sky))))
    found = np.mean((full.deviations / full.mean) ** 2, axis=0) / np.mean(
        (plain.deviations / sky) ** 2, axis=0
    )
    assert abs(np.log(exact / fisher)).max() > 0.15
    assert np.linalg.norm(np.log(found * fisher / exact)) < 0.35 * np.linalg.norm(np.log(fisher / exact))


def test_probing_finds_the_diagonals_and_is_clipped_to_the_prior():
    dense, varying = Wiener(), SPACE.wavenumber > 0
    exact = np.diag(SYNTHESIS * varying @ np.linalg.inv(dense.precision) @ (SYNTHESIS * varying).T)
    many = probe_traces(dense.curvature, 600, 1e-4)
    assert many.converged
    assert np.sqrt(np.mean((many.variance / exact - 1) ** 2)) < 0.15
    np.testing.assert_allclose(many.measured[0], dense.measured, rtol=0.05, atol=0.03)
    one, ceiling = probe_traces(dense.curvature, 1, 1e-4), (SYNTHESIS**2 @ (varying * dense.power))[0]
    assert one.variance.min() == 0 and one.variance.max() <= ceiling * (1 + 1e-9)
    assert np.all((one.measured >= 0) & (one.measured <= dense.bands.modes))


def test_a_run_with_probes_nears_the_maximum_of_the_evidence():
    dense, states = Wiener(), []
    settings = Settings(sky="normal", probes=40, samples=2, tolerance=1e-3, **BARE)
    spectrum = solve(SPACE, dense.likelihood, settings, checkpoint=states.append).spectrum

    def surprise(t):
        total = (dense.response * dense.spectrum.power(t)) @ dense.response.T + np.eye(24)
        misfit = dense.likelihood.data @ np.linalg.solve(total, dense.likelihood.data)
        return (misfit + np.linalg.slogdet(total)[1] + np.sum((dense.spectrum.bend @ t) ** 2)) / 2

    offsets = states[-1].fields[0].log_power - optimize.minimize(surprise, dense.t).x
    assert np.all(abs(offsets) < 0.1 * np.sqrt(np.diag(spectrum.covariance)))


def test_the_joint_step_is_the_damped_newton_step():
    dense = Wiener()
    damping, hats = np.linspace(0.3, 4, len(dense.t)), dense.bands.hats
    smoothing = dense.spectrum.bend.T @ dense.spectrum.bend
    precision = smoothing + (hats.T * dense.bands.ring_sums(dense.mean**2 / dense.power)) @ hats / 2
    force = dense.gradient.force - smoothing @ dense.t
    expected = np.linalg.solve(precision + np.diag(damping * np.diag(precision)), force)
    # The force is the one from before the field moved.
    power = dense.gradient.field_power
    moved = replace(dense.gradient, field_power=2 * power, earlier_power=power)
    state = SCHEMES["joint"].advance(
        moved, replace(dense.state, damping=damping, spectral_step=expected), False
    )
    np.testing.assert_allclose(state.log_power - dense.t, expected, atol=1e-6)
    np.testing.assert_allclose(state.damping, np.maximum(damping / 2, 0.3))


def test_steering_halves_triples_and_keeps_a_floor():
    damping = steered(np.array([2, 2, 2, 0.4]), np.array([1, 1, 0, -1]), np.array([1, -1, 1, -1]))
    np.testing.assert_allclose(damping, [1, 6, 6, 0.3])


def test_the_critical_filters_step_solves_its_formula():
    t = None
    for _ in range(3):  # the first steps are clipped
        dense = Wiener(t, alpha=1.2)
        t = SCHEMES["critical"].advance(dense.gradient, dense.state, False).log_power
    assert abs(t - dense.t).max() > 0.05
    second_moment = (
        dense.mean**2 + np.diag(np.linalg.inv(dense.precision)) - (1 - SPACE.multiplicity) * dense.power
    )
    w = dense.bands.ring_sums(second_moment / dense.power) @ dense.bands.hats * np.exp(dense.t)
    bend = dense.spectrum.bend
    np.testing.assert_allclose(
        np.exp(t) * (0.2 + dense.bands.modes / 2 + bend.T @ bend @ t), w / 2, atol=1e-2
    )


@pytest.mark.parametrize("sky", ["normal", "lognormal"])
def test_both_schemes_reach_one_fixed_point(sky):
    settings = Settings(sky=sky, alpha=1.5, q=(8, 1, 0.3), tolerance=2e-4, max_iterations=400, **BARE)
    ours, joint = (solve(SPACE, observed(sky), replace(settings, scheme=s)) for s in ("alternating", "joint"))
    assert ours.converged and joint.converged and len(ours.history) < len(joint.history)
    assert abs((joint.mean - ours.mean) / ours.std).max() < 0.02
    np.testing.assert_allclose(joint.spectrum.power, ours.spectrum.power, rtol=0.02)
