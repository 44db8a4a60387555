"""The size and time scale of a gain's prior, from the evidence on a grid of both.

Each antenna's data are reduced to one noisy value a slot, and a Kalman filter weighs all priors at once.
So a prior that was once too small is no trap, as it would be for a local search.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.gains.process import Precision, Prior
from csi_imaging.instruments.interferometer.gains.sums import normal_matrix

USUAL_SIZE = 0.03  # What calibration leaves, as a rule. It stands where the data cannot tell.
UNCALIBRATED_SIZE = 0.08  # Of amplitudes that rest on system temperatures alone.
# Time scales double as variances do. Slow gains show only their ratio, which then favours no size.
_SIZES = 4 * 0.5 ** np.arange(0, 12, 0.5)
# The evidence, in nats, that a size far from the usual one needs. A wide prior that noise had chosen
# would let the gains turn that noise into flux.
_UNUSUAL = 12.0
_ODD_ANTENNA = 0.02  # The chance that one differs from all the others.


def learned(precision: Precision, values: Array, force: Array, least: float = 0.0) -> Prior:
    """`force` is the data's on the present values, and `least` bounds the size."""
    prior = precision.prior
    weights = _own_weights(precision)
    observed = values + np.divide(force, weights, np.zeros_like(force), where=weights > 0)
    gaps = prior.gaps[np.isfinite(prior.gaps)]
    tracks = len(prior.gaps) - len(gaps)
    shortest, span = (np.median(gaps), gaps.sum() / tracks) if len(gaps) else (1.0, 1.0)
    grid = np.meshgrid(_SIZES[least <= _SIZES], shortest / 2 * 2 ** np.arange(np.log2(40 * span / shortest)))
    sizes, timescales = (axis.ravel() for axis in grid)
    evidence = _log_evidence(Prior(prior.gaps, sizes, timescales), observed, weights)

    odds = -np.minimum(np.log(sizes / USUAL_SIZE) ** 2 / 2, _UNUSUAL)
    odds -= logsumexp(odds)
    alone = logsumexp(evidence + odds, axis=1) + np.log(_ODD_ANTENNA)
    common = np.argmax(np.logaddexp(evidence, alone[:, None]).sum(axis=0) + odds)
    logs = np.log([sizes, timescales]).T
    own = softmax(evidence + odds, axis=1) @ logs
    return Prior(prior.gaps, *np.exp(np.where((alone > evidence[:, common])[:, None], own, logs[common])).T)


def _own_weights(precision: Precision) -> Array:
    """What each slot's data tell of one antenna, while the others are known only from the slots around."""
    matrix, diagonal = normal_matrix(precision.weights, precision.sign), precision.prior.diagonal
    stated = np.einsum("taa->ta", matrix).copy()
    np.einsum("taa->ta", matrix)[:] += diagonal
    return (1 / np.einsum("taa->ta", np.linalg.inv(matrix)) - diagonal).clip(1e-3 * stated, stated)


def _log_evidence(candidates: Prior, observed: Array, weights: Array) -> Array:
    """For each antenna and candidate, up to a constant for each antenna."""
    mean, variance, total = np.zeros((3, observed.shape[1], len(candidates.size)))
    for memory, innovation, value, weight in zip(
        candidates.memory, candidates.innovation, observed[..., None], weights[..., None], strict=True
    ):
        mean *= memory
        variance = memory**2 * variance + innovation**2
        miss, widening = value - mean, 1 + weight * variance
        total -= np.log(widening) + weight * miss**2 / widening
        variance /= widening
        mean += weight * variance * miss
    return total / 2
