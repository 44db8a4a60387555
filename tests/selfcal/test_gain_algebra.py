"""The banded and streamed algebra of the gains, against dense matrices built from their definitions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from radio_helpers import arrays, blob, fringes, interferometer, noise, random_uvw
from scipy import linalg

from csi_imaging.instruments.interferometer.gains.calibrated import Sites, calibrated
from csi_imaging.instruments.interferometer.gains.diagnosis import antenna_excess, closure_chi2
from csi_imaging.instruments.interferometer.gains.errors import Coupling, coupled_images
from csi_imaging.instruments.interferometer.gains.joint import Held, Joint
from csi_imaging.instruments.interferometer.gains.lattice import Lattice, Sharing
from csi_imaging.instruments.interferometer.gains.learning import learned
from csi_imaging.instruments.interferometer.gains.likelihood import streamed_sums
from csi_imaging.instruments.interferometer.gains.process import Precision, Prior
from csi_imaging.instruments.interferometer.gains.solution import Gains, Term
from csi_imaging.instruments.interferometer.gains.sums import AMPLITUDE, PHASE
from csi_imaging.instruments.interferometer.gridding import stated_weights
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.prediction import Prediction

SHAPE, SCALE, SIGMA = (8, 8), 1e-5, 0.05
SKY = blob(SHAPE, 3, 5, 1.0) + blob(SHAPE, 5, 2, 0.7) / 2
MOMENTS, ANTENNAS = np.array([0.0, 10, 20, 30, 70, 80]), 5
PAIRS = np.array(list(itertools.combinations(range(ANTENNAS), 2)))
SIZES, SECONDS = np.linspace(0.1, 0.3, ANTENNAS), np.linspace(20, 60, ANTENNAS)


def design(sign):
    """From the antennas' values, by slot, to those of the rows."""
    return np.kron(np.eye(len(MOMENTS)), np.eye(ANTENNAS)[PAIRS[:, 0]] + sign * np.eye(ANTENNAS)[PAIRS[:, 1]])


def prior_covariance():
    lags = np.abs(MOMENTS[:, None] - MOMENTS)
    by_antenna = SIZES**2 * np.exp(-lags[..., None] / SECONDS)
    return np.einsum("tsa,ab->tasb", by_antenna, np.eye(ANTENNAS)).reshape(len(MOMENTS) * ANTENNAS, -1)


class Problem:
    def __init__(self):
        rng, rows = np.random.default_rng(0), len(MOMENTS) * len(PAIRS)
        uvw = random_uvw(rng, rows, SCALE)
        self.response = fringes(uvw, SHAPE, SCALE, w_term=False)
        self.model = self.response @ SKY.ravel()
        errors = 0.1 * rng.standard_normal((2, len(MOMENTS) * ANTENNAS))
        self.values = self.model * np.exp(design(1) @ errors[0] + 1j * design(-1) @ errors[1])
        self.values += noise(rng, rows, SIGMA)
        labels = {"antennas": np.tile(PAIRS, (len(MOMENTS), 1)), "times": MOMENTS.repeat(len(PAIRS))}
        self.array = interferometer(arrays(uvw, self.values, SIGMA**-2, **labels), SHAPE, SCALE)
        lattice = Lattice.of(self.array.observation, Sharing.ALL)
        term = Term(np.zeros(lattice.shape), Prior(lattice.gaps, SIZES, SECONDS))
        self.gains = Gains(lattice, {AMPLITUDE: term, PHASE: term})
        self.sums = streamed_sums(
            self.array, lattice, stated_weights, Sites(), Prediction(self.array, SKY, False)
        )
        held = Held(self.array, list(self.array.each_batch(lambda batch: batch)), Sites())
        self.joint = Joint(held, held.samples.weights, self.gains, SKY, False)

    def dense(self):
        """R and J, whitened and in real numbers, and the gains' covariance within the gauges."""
        slopes = self.model[:, None] * np.hstack([design(1), 1j * design(-1)])
        sky, gains = (np.vstack([x.real, x.imag]) / SIGMA for x in (self.response, slopes))
        precision = gains.T @ gains + np.kron(np.eye(2), np.linalg.inv(prior_covariance()))
        gauges = (self.gains.gauge(self.sums, sign).reshape(-1, len(precision) // 2) for sign in (1, -1))
        free = linalg.block_diag(*map(linalg.null_space, gauges))
        return sky, gains, free @ np.linalg.inv(free.T @ precision @ free) @ free.T


@pytest.fixture(scope="module")
def problem():
    return Problem()


@pytest.mark.parametrize("sign", [AMPLITUDE, PHASE])
def test_the_banded_precision_is_the_dense_one(problem, sign):
    weighted = design(sign) * np.abs(problem.model[:, None]) / SIGMA
    covariance = np.linalg.inv(weighted.T @ weighted + np.linalg.inv(prior_covariance()))
    precision = problem.gains.precision(problem.sums, sign)
    force = np.random.default_rng(1).standard_normal(precision.shape)
    assert np.allclose(precision.solve(force).ravel(), covariance @ force.ravel())
    assert np.allclose(
        precision.covariance(), np.einsum("tatb->tab", covariance.reshape(2 * precision.shape))
    )


def test_the_fitted_gains_minimise_the_energy_of_the_visibilities(problem):
    from scipy.optimize import minimize

    inverse = np.linalg.inv(prior_covariance())

    def energy(x):
        amplitude, phase = np.split(x, 2)
        miss = problem.values - problem.model * np.exp(design(1) @ amplitude + 1j * design(-1) @ phase)
        return (
            np.sum(np.abs(miss / SIGMA) ** 2) + amplitude @ inverse @ amplitude + phase @ inverse @ phase
        ) / 2

    fitted = problem.gains.fitted(problem.sums)
    ours = np.r_[fitted.values(AMPLITUDE).ravel(), fitted.values(PHASE).ravel()]
    assert energy(ours) < minimize(energy, ours, options={"maxiter": 10}).fun + 0.01 < energy(0 * ours) / 2


def test_the_marginal_metric_and_its_draws(problem):
    sky, gains, covariance = problem.dense()
    dense = sky.T @ sky - sky.T @ gains @ covariance @ gains.T @ sky
    metric = problem.joint.metric(InterferometerLikelihood.of(problem.array).curvature)
    rng, pixels, error = np.random.default_rng(2), np.array([3, 20, 29, 42]), 1e-4 * dense.max()
    change = rng.standard_normal(SHAPE)
    assert np.allclose(metric.apply(change).ravel(), dense @ change.ravel(), atol=error)
    assert np.allclose(metric.between(pixels), dense[np.ix_(pixels, pixels)], atol=error)
    # The gains mimic this change in part, so that the plain metric's draws would be far too large.
    plain = sky.T @ sky
    change = linalg.eigh(dense, plain + 1e-3 * plain.max() * np.eye(len(plain)))[1]
    change = max(change.T, key=lambda x: x @ (plain - dense) @ x)
    drawn = np.var([metric.draw(rng).ravel() @ change for _ in range(200)])
    assert drawn == pytest.approx(change @ dense @ change, rel=0.3) and change @ plain @ change > 1.5 * drawn


def test_the_gradient_of_the_joint_energy(problem):
    change = 1e-3 * np.random.default_rng(3).standard_normal(SHAPE)
    above, below = (problem.joint.at(SKY + side * change)[2] for side in (1, -1))
    assert (above - below) / 2 == pytest.approx(np.vdot(problem.joint.at(SKY)[3], change), rel=0.02)


def coupling_of(problem):
    array = calibrated(problem.array, problem.gains, Sites())
    return Coupling(array, stated_weights, problem.gains, problem.sums, Prediction(array, SKY, False))


def test_the_coupling_has_its_adjoint(problem):
    coupling, rng = coupling_of(problem), np.random.default_rng(4)
    white, change = rng.standard_normal(2 * len(MOMENTS) * ANTENNAS), rng.standard_normal(SHAPE)
    forward = np.vdot(coupling.images([coupling.changes(white)])[0], change)
    assert forward == pytest.approx(white @ coupling.whites([change])[0], rel=1e-4)


def test_streamed_gains_add_the_exact_error_to_a_flux(problem):
    sky, gains, covariance = problem.dense()
    prior, total = np.eye(SKY.size) / 0.01**2, np.ones(SKY.size)
    known = np.linalg.inv(sky.T @ sky + prior)
    marginal = np.linalg.inv(sky.T @ sky - sky.T @ gains @ covariance @ gains.T @ sky + prior)
    modes = coupled_images(coupling_of(problem), lambda image: (known @ image.ravel()).reshape(SHAPE))
    added = np.sum((modes.reshape(len(modes), -1) @ known @ total) ** 2)
    assert added == pytest.approx(total @ (marginal - known) @ total, rel=0.05)


def test_the_closure_chi2_is_that_of_triangles_with_their_covariance():
    rng, (first, second) = np.random.default_rng(5), PAIRS.T
    weights, phases = rng.uniform(1, 9, len(PAIRS)), rng.standard_normal(len(PAIRS))
    index = {pair: row for row, pair in zip(np.eye(len(PAIRS)), map(tuple, PAIRS), strict=True)}
    triangles = np.array([index[0, a] + index[a, b] - index[0, b] for a, b in PAIRS if a])
    closures = triangles @ phases
    dense = closures @ np.linalg.solve(triangles / weights @ triangles.T, closures) / len(closures)
    power, residual = np.zeros((1, ANTENNAS, ANTENNAS)), np.zeros((1, ANTENNAS, ANTENNAS), complex)
    power[0, first, second] = power[0, second, first] = weights
    residual[0, first, second], residual[0, second, first] = 1j * weights * phases, -1j * weights * phases
    assert closure_chi2(residual, power, PHASE) == pytest.approx(dense)
    assert closure_chi2(residual[:, :3, :3], power[:, :3, :3], AMPLITUDE) is None


def hermitian(cells):
    upper = np.triu(cells, 1)
    return upper + upper.conj().swapaxes(-1, -2)


def test_only_errors_by_antenna_count_as_gains():
    rng, shape = np.random.default_rng(6), (1, 40, 12, 12)
    power, thermal = hermitian(np.ones(shape)), hermitian(noise(rng, shape, 1.0))
    phases = 0.7 * rng.standard_normal(shape[:3])
    assert antenna_excess(thermal, power) == antenna_excess(5 * thermal, power) == 0
    assert antenna_excess(thermal + 1j * (phases[..., None] - phases[..., None, :]), power) > 1000


def test_priors_are_learned_for_each_antenna_where_they_differ():
    rng, gaps, antennas = np.random.default_rng(7), np.r_[np.inf, np.full(299, 10.0)], 8
    true = Prior(gaps, np.r_[1.0, np.full(antennas - 1, 0.1)], np.full(antennas, 100.0))
    values = true.size * rng.standard_normal(true.memory.shape)
    for slot in range(1, len(gaps)):
        values[slot] = true.memory[slot] * values[slot - 1] + true.innovation[slot] / true.size * values[slot]
    weights = hermitian(np.full((len(gaps), antennas, antennas), 1e4))
    wrong = replace(true, size=np.ones(antennas), timescale=np.ones(antennas))
    found = learned(Precision(wrong, weights, AMPLITUDE), values, 0 * values)
    assert np.allclose(np.log(found.size / true.size), 0, atol=0.4) and np.ptp(found.size[1:]) == 0
    assert np.allclose(np.log(found.timescale / true.timescale), 0, atol=0.8)
