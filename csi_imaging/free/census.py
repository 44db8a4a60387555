"""The count γ of the modes that the data measure in each band, from two posterior samples.

For a residual y drawn with the prior's ξ, z = ξ − y is what the data would measure of ξ, and
γ = ϱ |z|² / (|z|² + |y|²).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.model import Model
from csi_imaging.free.sampling import CG_LIMIT, NOISE, POINTS, PRIOR
from csi_imaging.free.traces import probe_traces
from csi_imaging.linalg.conjugate_gradient import Solution
from csi_imaging.model.likelihood import Metric
from csi_imaging.solver.state import State

PROBES = 2
TOLERANCE, ROUGH_TOLERANCE = 0.01, 0.2  # squared standard deviations a measured mode
TIGHTEST = 0.04  # times that, under a tight tolerance: single precision reaches no further
# A probe that is near enough overall may be far off in a barely measured band. Left there, its γ would lag
# and keep the spectrum swinging.
LEAST_STEPS = 3


@dataclass(frozen=True)
class Probing:
    residuals: Array
    measured: Array
    """γ, for each band."""
    variance: Array
    """D̂ at temperature 1."""
    mock_gradients: Array
    """What the weighted likelihood's gradient would look like if the model were true."""
    converged: bool
    applications: int


@dataclass(frozen=True)
class _Probe:
    residual: Array
    mock_gradient: Array
    powers: Array
    """|y|² and |z|², whitened, over each ring."""
    solution: Solution


class Prober:
    """Its random numbers are fixed, so that the iteration can converge."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._white = [model.space.white(model.generator(PRIOR, i)) for i in range(PROBES)]
        self._noise: dict[int, tuple[Metric, Array]] = {}

    def start(self, unfitted: Curvature, state: State) -> Callable[[Curvature], Probing]:
        """The probes need not wait for the field's fit. What this returns takes the curvature after it.

        The ladder carries their count from one sky to the other. At the fixed point the two are the same.
        """
        model, bands, team = self.model, self.model.spectrum.bands, self.model.team
        share = ROUGH_TOLERANCE if state.rough else TOLERANCE * max(model.tightness, TIGHTEST)
        tolerance = share * state.modes
        jobs = [team.start(self._probe, i, unfitted, state.probes[i], tolerance) for i in range(PROBES)]
        expected = team.start(lambda: unfitted.local.measured)

        def outcome(fitted: Curvature) -> Probing:
            variance, gain = fitted.local.variance, (fitted.local.measured + 1) / (expected() + 1)
            probes = [job() for job in jobs]
            unseen, seen = np.sum([probe.powers for probe in probes], axis=0) @ bands.hats
            probing = Probing(
                residuals=np.array([probe.residual for probe in probes]),
                measured=bands.modes * np.minimum(gain * seen / np.maximum(seen + unseen, 1e-300), 1),
                variance=variance,
                mock_gradients=np.array([probe.mock_gradient for probe in probes]),
                converged=all(probe.solution.converged for probe in probes),
                applications=sum(probe.solution.applications + 2 for probe in probes),
            )
            return _with_traces(probing, fitted, tolerance) if model.settings.probes else probing

        return outcome

    def _probe(self, i: int, curvature: Curvature, start: Array, tolerance: float) -> _Probe:
        model, metric, weight = self.model, curvature.metric, curvature.root_weight
        if i not in self._noise or self._noise[i][0] is not metric:
            self._noise[i] = metric, metric.draw(model.generator(NOISE, i))
        white, noise = self._white[i], self._noise[i][1]
        source = curvature.random_source(white, noise, model.generator(POINTS, i))
        missing = source - curvature.apply(start.astype(np.float32))
        solution = curvature.solve(missing, absolute=tolerance, limit=CG_LIMIT, least=LEAST_STEPS)
        residual = start + solution.vector
        change = weight * curvature.sky_change(residual.astype(np.float32))
        mock = weight * (noise - metric.apply(change.astype(np.float32)))
        whitened = curvature.split(residual)[0] / np.sqrt(curvature.power)
        powers = np.array([model.spectrum.bands.ring_sums(x**2) for x in (whitened, white - whitened)])
        return _Probe(residual, mock, powers, solution)


def _with_traces(probing: Probing, curvature: Curvature, tolerance: float) -> Probing:
    """The paper's probing replaces the samples' γ and the ladder's D̂."""
    traces = probe_traces(curvature, curvature.model.settings.probes, tolerance)
    return replace(
        probing,
        measured=traces.measured,
        variance=traces.variance,
        converged=probing.converged and traces.converged,
        applications=probing.applications + traces.applications,
    )


def rescaled_probes(model: Model, state: State, earlier_log_power: Array) -> Array:
    """Unmeasured modes follow the prior. Left behind, they would pass for measured in a loose solve."""
    bands = model.spectrum.bands
    unmeasured = (1 - state.measured / np.maximum(bands.modes, 1)).clip(0)
    factors = bands.spread(np.exp(bands.hats @ (unmeasured * (state.log_power - earlier_log_power)) / 2), 1)
    return state.probes * np.r_[factors, np.ones(state.probes.shape[1] - len(factors))]
