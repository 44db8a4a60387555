"""What a fit's residuals say about the sky's spectrum."""

from collections.abc import Iterator

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.wideband.nodes import Passband
from csi_imaging.model.likelihood import Fit
from csi_imaging.spaces.space import Space, smoothed_sky

_SIGNIFICANT = 5.0**2
_HARMLESS = 0.1  # χ² for each measured mode: a signal of a third of the image's noise.
_EXCERPT = 20_000, 1_000_000  # The fewest and the most visibilities that are looked at.
_ACCURACY = 1e-5


def harmless_chi2(fit: Fit) -> float:
    """What the model may leave unexplained, under the fit's weights."""
    return _SIGNIFICANT + _HARMLESS * fit.measured_modes


def asks_for_order(
    likelihood: InterferometerLikelihood, fit: Fit, order: int, space: Space | None, w_term: bool
) -> bool:
    """A score test: would a spectral term of this order in ln ν lower χ² by more than is harmless?

    The term is the same all over the sky. With a `space` it may vary too: half of the data then
    propose a map of it, and the other half judge that.
    """
    array, misfit = likelihood.array, likelihood.misfit(fit.sky)
    passband, whole, variance = (
        Passband.of(array.observation.survey),
        misfit.count // 2,
        misfit.chi2 / misfit.count,
    )
    # Enough data for the harmless χ² to be significant. While the weights are low, few are.
    size = 2 * whole * _SIGNIFICANT * fit.weight_scale * variance / harmless_chi2(fit)
    chunks = array.observation.excerpt(int(np.clip(size, *_EXCERPT)))
    pull, power, taken, rng = 0.0, 0.0, 0, np.random.default_rng(0)
    gradients = np.zeros((2, *fit.sky.shape))
    for batch in array.batches_of(chunks):
        samples, model = batch.samples, array.predict(batch, fit.sky, w_term, _ACCURACY)
        lever = samples.by_channel(lambda frequencies: passband.polynomial(order, frequencies))
        weights = likelihood.weights.of_excerpt(samples, model, whole)
        force = weights * lever * (samples.values - model)
        pull, taken = pull + np.vdot(model, force).real, taken + len(samples)
        power += weights @ np.abs(lever * model) ** 2
        first = rng.random(len(samples)) < 1 / 2
        for gradient, half in zip(gradients, (first, ~first), strict=True) if space else ():
            array.add_adjoint(gradient, batch, force * half, w_term, _ACCURACY)

    def matters(pull: float, power: float, share: float) -> bool:
        gain = pull**2 / power if power > 0 else 0.0
        return gain > _SIGNIFICANT * variance and fit.weight_scale * gain > harmless_chi2(fit) * share

    if abs(pull) > power:  # No spectral term outweighs the sky itself: this sky is not fitted yet.
        return False
    share = taken / whole
    if matters(pull, power, share):
        return True
    changes = () if space is None else _proposals(space, fit.sky, gradients[0])
    return any(
        matters(np.vdot(change, gradients[1]), share / 2 * likelihood.chi2_of(change), share / 2)
        for change in changes
    )


def _proposals(space: Space, sky: Array, gradient: Array) -> Iterator[Array]:
    """The sky times a least-squares map of the term: for each compact source, and for large parts of it."""
    pull, power = (np.sum((sky * x).reshape(-1, *space.shape), axis=0) for x in (gradient, sky))
    for width in (2.0, max(space.shape) / 16):
        below = smoothed_sky(space, power, width)
        below = abs(below) + below.mean()
        yield sky * smoothed_sky(space, pull, width) / below


def interpolation_chi2(likelihood: InterferometerLikelihood, sky: Array) -> float:
    """About what the nodes miss of this sky, under the stated weights.

    The apparent sky's terms in orthonormal polynomials fall as those of a power law do. The first
    that is missing follows from the last two.
    """
    array, nodes = likelihood.array, likelihood.array.nodes
    assert nodes is not None
    passband, count, sizes = Passband.of(array.observation.survey), len(nodes), []
    for order in (count - 2, count - 1):
        values, size = passband.polynomial(order, nodes.frequencies), 0.0
        for index, pointing in enumerate(array.pointings):
            term = np.tensordot(np.outer(values, values * nodes.weights), pointing.seen(sky), 1)
            size += np.vdot(term, likelihood.curvature.convolving(index, term)())
        sizes.append(np.sqrt(max(size, 0)) / passband.interpolation_error(order, 1))
    return float((sizes[1] ** 2 / sizes[0] * passband.interpolation_error(count, 1)) ** 2)
