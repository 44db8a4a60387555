"""The paper's ε: the likelihood averaged over errors of the field that move together across the beam.

The paper puts D_xy = ε (D̂_x + D̂_y) / 2, which is no covariance unless D̂ is even. Here e^D_xy − 1 is the
geometric mean of e^εD̂ − 1 at x and y: the same for an even D̂, and never negative as an operator.
"""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.state import State
from csi_imaging.model.likelihood import Likelihood, Misfit
from csi_imaging.model.metric import Metric
from csi_imaging.model.model import Model
from csi_imaging.spaces.space import Space


def averaged(model: Model, likelihood: Likelihood, state: State, diffuse: Array, sky: Array) -> Likelihood:
    """The likelihood that the field is fitted to in this state, whose sky has this diffuse part."""
    metric = likelihood.metric(sky)
    variance = state.variance
    if model.settings.corrections:
        # A posterior has Tr(A D) = T Σγ. Errors that moved together across a wide beam would have far
        # more, and the fit would leave the data to escape them.
        error = np.sqrt(variance) * diffuse
        claimed = state.weight_scale * float(np.vdot(error, metric.apply(error)))
        allowed = model.settings.temperature * state.measured_modes
        variance = variance * (allowed / claimed if claimed > allowed else 1)
    # Shot noise grows with the sky, which cancels all of the term but the background's share.
    excess = metric.local(model.space)[2] * np.expm1(model.settings.epsilon * variance)
    return _Averaged(likelihood, metric, np.sqrt(excess), sky - diffuse)


class _Averaged(Likelihood):
    """H + ½ (x s)† M (x s), for the diffuse sky s and its relative scatter x. M and the sources lag."""

    def __init__(self, plain: Likelihood, metric: Metric, scatter: Array, sources: Array) -> None:
        self._plain, self._metric, self._scatter, self._sources = plain, metric, scatter, sources

    def energy(self, sky: Array) -> tuple[float, Array]:
        value, gradient = self._plain.energy(sky)
        error = self._scatter * (sky - self._sources)
        seen = self._metric.apply(error)
        return value + float(np.vdot(error, seen)) / 2, gradient + self._scatter * seen

    def metric(self, sky: Array) -> Metric:
        return _Stiffened(self._plain.metric(sky), self._scatter)

    def misfit(self, sky: Array) -> Misfit:
        return self._plain.misfit(sky)

    def level(self) -> float:
        return self._plain.level()

    def unseen_share(self, sky: Array) -> float:
        return self._plain.unseen_share(sky)


class _Stiffened(Metric):
    """M + x M x."""

    def __init__(self, plain: Metric, scatter: Array) -> None:
        self._plain, self._scatter, self._gain = plain, scatter, np.hypot(1, scatter)
        self.sensitivity, self.occam_share = self._gain * plain.sensitivity, plain.occam_share

    def apply(self, change: Array) -> Array:
        scatter = self._scatter.astype(change.dtype, copy=False)
        return self._plain.apply(change) + scatter * self._plain.apply(scatter * change)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._plain.draw(rng) + self._scatter * self._plain.draw(rng)

    def response(self, space: Space) -> Array | float:
        return self._plain.response(space)

    def local(self, space: Space) -> tuple[Array | float, Array | float, Array | float]:
        sensitivity, response, occam_share = self._plain.local(space)
        return self._gain * sensitivity, response, occam_share
