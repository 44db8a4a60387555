import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm, poisson

from csi_imaging.data.geometry import BareGrid
from csi_imaging.data.psf import GaussianPsf
from csi_imaging.instruments.blur import FlatBlur, HarmonicBlur
from csi_imaging.instruments.kernels import flat_kernel
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.instruments.photons.likelihood import CountsObservation, PoissonLikelihood
from csi_imaging.workflows.maps.grids import smoother

SHAPE = (6, 7)
RNG = np.random.default_rng(0)
SKY, MASK = RNG.uniform(1, 3, SHAPE), RNG.uniform(size=SHAPE) > 0.2
BLUR = FlatBlur(RNG.uniform(size=(3, 3)) / 4.5, SHAPE)


def dense(apply, shape=SHAPE):
    return np.array([apply(unit.reshape(shape)).ravel() for unit in np.eye(np.prod(shape))]).T


def observation(seed, held=np.inf, level=5.0, efficiency=1.0):
    rng = np.random.default_rng(seed)
    exposure, background = level * rng.uniform(0.5, 1, (2, *SHAPE))
    counts = rng.poisson(BLUR.apply(exposure * SKY) + 1.3 * background)
    return CountsObservation(counts, exposure, background, BLUR, MASK, held, efficiency)


def log_probability(part, sky, scale=1.0):
    source = part.efficiency * BLUR.apply(part.exposure * sky)
    return poisson.logpmf(part.counts, source + scale * part.background)[MASK].sum()


LIKELIHOODS = {
    "photons": PoissonLikelihood([observation(1), observation(2)]),
    "free background": PoissonLikelihood([observation(3, held=10.0)]),
    "efficiency": PoissonLikelihood([observation(4, held=10.0, efficiency=SKY[::-1] / 3)]),
    "pooled": PoissonLikelihood([observation(seed, held=10.0) for seed in range(5)]),
    "map": MapLikelihood(SKY + RNG.normal(size=SHAPE), RNG.uniform(1, 2, SHAPE), BLUR, MASK),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_gradient_against_finite_differences(name):
    energy = LIKELIHOODS[name].energy
    slopes = dense(lambda step: np.array(energy(SKY + 1e-5 * step)[0] - energy(SKY - 1e-5 * step)[0])) / 2e-5
    assert energy(SKY)[1].ravel() == pytest.approx(slopes[0], abs=1e-6)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_draws_have_the_metric_as_their_covariance(name):
    class Unit:
        """Hands out one unit vector in place of all the white noise."""

        def __init__(self, index):
            self.left = np.eye(1, 2 * SKY.size, index)[0]

        def standard_normal(self, shape):
            taken, self.left = np.split(self.left, [SKY.size])
            return taken.reshape(shape)

    metric = LIKELIHOODS[name].metric(SKY)
    root = np.array([metric.draw(Unit(i)).ravel() for i in range(2 * SKY.size)])
    assert root.T @ root == pytest.approx(dense(metric.apply), abs=1e-10)
    assert metric.apply(SKY.astype(np.float32)).dtype == np.float32


def test_energies_are_scipys_log_probabilities():
    photons, noisy = LIKELIHOODS["photons"], LIKELIHOODS["map"]
    change = sum(log_probability(part, SKY) - log_probability(part, 2 * SKY) for part in photons.observations)
    assert photons.energy(2 * SKY)[0] - photons.energy(SKY)[0] == pytest.approx(change)
    pulls = ((noisy.data - BLUR.apply(SKY)) * np.sqrt(noisy.weight))[MASK]
    assert noisy.energy(SKY)[0] == pytest.approx(np.sum(norm.logpdf(0) - norm.logpdf(pulls)))


@pytest.mark.parametrize("name", ["free background", "efficiency"])
def test_a_free_scale_is_the_best_and_is_marginalised_in_the_metric(name):
    likelihood = LIKELIHOODS[name]
    [part], [scale] = likelihood.observations, likelihood.background_scales(SKY)
    best = minimize_scalar(lambda s: 10 * (s - np.log(s)) - log_probability(part, SKY, s), bounds=(0.1, 5))
    assert scale == pytest.approx(best.x, abs=1e-4)
    jacobian = np.column_stack(
        [dense(lambda x: part.efficiency * BLUR.apply(part.exposure * x)), scale * part.background.ravel()]
    )
    jacobian, expected = jacobian[MASK.ravel()], likelihood.expected(SKY)[0][MASK]
    fisher = jacobian.T / expected @ jacobian
    marginal = fisher[:-1, :-1] - np.outer(fisher[-1, :-1], fisher[-1, :-1]) / (fisher[-1, -1] + 10)
    assert dense(likelihood.metric(SKY).apply) == pytest.approx(marginal, abs=1e-10)


def test_a_pooled_metric_is_near_the_sum_of_its_parts():
    y, x = np.indices((20, 20))
    parts = [
        CountsObservation(x * 0, np.exp(-((x - 4 * n) ** 2) / 200), 0.5, FlatBlur(kernel, x.shape), y > n)
        for n in range(5)
        for kernel in [flat_kernel(GaussianPsf(2 + n / 10), (1, 1), x.shape)]
    ]
    sky = 1 + x / 10
    exact = sum(dense(PoissonLikelihood([part]).metric(sky).apply, x.shape) for part in parts)
    pooled = dense(PoissonLikelihood(parts).metric(sky).apply, x.shape)
    assert 0 < np.linalg.norm(pooled - exact) < 0.05 * np.linalg.norm(exact)


def test_a_chip_gap_is_bridged_and_a_wide_mask_is_not():
    exposure, sky = np.ones((40, 80)), np.ones((40, 80))
    exposure[:, 20], exposure[:, 50:] = 0, 0
    likelihood = PoissonLikelihood([CountsObservation(sky, exposure)], smoother(BareGrid(sky.shape)))
    sensitivity = likelihood.metric(sky).sensitivity[20]
    assert sensitivity[[2, 35]] == pytest.approx(1)
    assert sensitivity[20] > 0.9
    assert sensitivity[65:].max() < 1e-3


def test_the_energy_resolves_a_small_step_at_billions_of_counts():
    counts = np.full((100, 100), 4e9)
    likelihood = PoissonLikelihood([CountsObservation(counts, np.ones(counts.shape))])
    assert likelihood.energy(counts + 10)[0] == pytest.approx(1e4 * 100 / 8e9, rel=0.5, abs=1e-2)
    assert likelihood.energy(counts + 1000)[0] == pytest.approx(1.25, rel=1e-2)


def test_ringing_below_zero_leaves_everything_finite():
    sky, blur = np.eye(1, 768, 400)[0] * 1e6 + 1e-6, HarmonicBlur(np.linspace(1, 0, 10), 8)
    assert blur.apply(sky).min() < -1
    likelihood = PoissonLikelihood([CountsObservation(np.ones(768), np.ones(768), psf=blur)])
    energy, gradient = likelihood.energy(sky)
    metric = likelihood.metric(sky)
    assert np.isfinite([energy, *gradient, *metric.sensitivity, likelihood.misfit(sky).chi2]).all()


@pytest.mark.parametrize("level", [0.003, 0.03, 1e6])
def test_chi2_of_the_true_sky_is_the_count_of_the_data(level):
    sky = np.full((400, 400), level)
    misfit = PoissonLikelihood([CountsObservation(RNG.poisson(sky), np.ones(sky.shape))]).misfit(sky)
    assert misfit.chi2 / misfit.count == pytest.approx(1, abs=0.04)
