"""Error bars where the ladder's locally uniform sky is furthest from the truth."""

import numpy as np
import pytest
from dense import covariance, curvature_at, drawn, model_of

from csi_imaging import FlatSpace, Settings, solve
from csi_imaging.instruments.maps import MapLikelihood


def spectrum(k):
    return 20 * (1 + (k * 128 / 3) ** 2) ** -1.25


def local_posterior(space, likelihood, power, sky):
    return curvature_at(model_of(space, likelihood), likelihood, sky, power).fields.local()


@pytest.mark.parametrize("width", [1, 3, 5])
def test_the_variance_in_a_gap_is_near_the_exact_one(width):
    space, sky, seen = FlatSpace((128,)), np.ones(128), np.ones(128, bool)
    seen[50 : 50 + width] = False
    prior = covariance(space, spectrum)
    exact = np.diag(np.linalg.inv(np.linalg.inv(prior) + np.diag(seen / 0.3**2)))
    local = local_posterior(space, MapLikelihood(sky, 0.3, mask=seen), spectrum(space.wavenumber), sky)
    assert prior[0, 0] > 3 * exact[~seen].mean()
    assert local.variance[~seen].mean() == pytest.approx(exact[~seen].mean(), rel=0.5)


def test_a_gap_raises_no_step_in_a_log_normal_sky():
    sky, seen = np.exp(drawn((128,), spectrum, np.random.default_rng(0))), np.ones(128, bool)
    seen[50:55] = False
    likelihood = MapLikelihood(sky, 0.1 * sky, mask=seen)
    log_mean = np.log(solve(FlatSpace((128,)), likelihood, Settings(samples=2), spectrum=spectrum).mean)
    assert np.abs(np.diff(log_mean[49:56], 2)).max() < 0.15


def test_an_upper_limit_on_empty_sky_lies_above_its_mean():
    y, x = np.indices((32, 32))
    data = 30 * np.exp(-((y - 9) ** 2 + (x - 9) ** 2) / 12) + np.random.default_rng(0).normal(0, 0.3, y.shape)
    posterior = solve(FlatSpace((32, 32)), MapLikelihood(data, 0.3))
    limits = posterior.upper_limit
    assert (posterior.std > 3 * posterior.mean).any()
    assert np.all(posterior.upper[limits] > 1.6 * posterior.mean[limits])
