"""The count γ of the modes that the data measure in each band, from two posterior samples.

For a residual y drawn with the prior's ξ, z = ξ − y is what the data would measure of ξ, and
γ = ϱ |z|² / (|z|² + |y|²).
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.state import State
from csi_imaging.free.traces import probe_traces
from csi_imaging.model.field_block import FIELDS
from csi_imaging.model.metric import Metric
from csi_imaging.model.model import Model, Stream
from csi_imaging.parallel.stacks import page_out, set_aside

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
    """γ, for each field and band."""
    variance: Array
    """The brightness's D̂ at temperature 1."""
    mock_gradients: Array
    """What the weighted likelihood's gradient by the brightness would look like if the model were true."""
    converged: bool
    applications: int


@dataclass(frozen=True)
class _Probe:
    residual: Array
    mock_gradient: Array
    powers: Array
    """|y|² and |z|², whitened, for each field and ring."""
    converged: bool
    applications: int


class Prober:
    """Its random numbers are fixed, so that the iteration can converge."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._white = [set_aside(model.white(Stream.PRIOR, i).astype(np.float32)) for i in range(PROBES)]
        self._noise: dict[int, tuple[Metric, Array]] = {}

    def start(self, unfitted: Curvature, state: State) -> Callable[[Curvature], Probing]:
        """The probes need not wait for the field's fit. What this returns takes the curvature after it.

        The ladder carries their count from one sky to the other. At the fixed point the two are the same.
        """
        model, bands, team = self.model, self.model.bands, self.model.team
        share = ROUGH_TOLERANCE if state.rough else TOLERANCE * max(model.tightness, TIGHTEST)
        tolerance = share * state.modes
        jobs = [team.start(self._probe, i, unfitted, state.probes[i], tolerance) for i in range(PROBES)]
        expected, begun_with = team.start(_by_ladder, unfitted), weakref.ref(unfitted)

        def outcome(fitted: Curvature) -> Probing:
            before = expected()
            gain = 1 if fitted is begun_with() else (_by_ladder(fitted) + 1) / (before + 1)
            variance, probes = fitted.fields.local().variance, [job() for job in jobs]
            unseen, seen = np.sum([probe.powers for probe in probes], axis=0) @ bands.hats
            probing = Probing(
                residuals=np.array([probe.residual for probe in probes]),
                measured=bands.modes * np.minimum(gain * seen / np.maximum(seen + unseen, 1e-300), 1),
                variance=variance,
                mock_gradients=np.array([probe.mock_gradient for probe in probes]),
                converged=all(probe.converged for probe in probes),
                applications=sum(probe.applications + 2 for probe in probes),
            )
            return _with_traces(probing, fitted, tolerance) if model.settings.probes else probing

        return outcome

    def _probe(self, i: int, curvature: Curvature, start: Array, tolerance: float) -> _Probe:
        model, metric, fields = self.model, curvature.metric, curvature.fields
        if i not in self._noise or self._noise[i][0] is not metric:
            self._noise[i] = metric, set_aside(metric.draw(model.generator(Stream.NOISE, i)))
        white, noise = self._white[i], self._noise[i][1]
        missing = curvature.random_source(white, noise, model.generator(Stream.POINTS, i))
        page_out(white, noise)
        missing -= curvature.apply(start.astype(np.float32, copy=False))
        solution = curvature.solve(missing, absolute=tolerance, least=LEAST_STEPS)
        residual = (start + solution.vector).astype(np.float32)
        change = curvature.weighted_change(residual)
        mock = curvature.root_weight * fields.metric.projected(noise - metric.apply(change))
        whitened = curvature.layout.split(residual)[FIELDS] * np.sqrt(fields.prior_precision)
        powers = [[model.bands.ring_sums(row**2) for row in x] for x in (whitened, white - whitened)]
        page_out(white, noise)
        return _Probe(residual, mock, np.array(powers), solution.converged, solution.applications)


def _by_ladder(curvature: Curvature) -> Array:
    return np.array([curvature.fields.local(i).measured for i in range(len(curvature.model.spectra))])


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


def rescaled_probes(curvature: Curvature, state: State, earlier: State) -> Array:
    """Unmeasured modes follow the prior. Left behind, they would pass for measured in a loose solve."""
    bands, factors = curvature.model.bands, np.ones(curvature.layout.size, np.float32)
    for row, now, then in zip(
        curvature.layout.split(factors)[FIELDS], state.fields, earlier.fields, strict=True
    ):
        unmeasured = (1 - now.measured / np.maximum(bands.modes, 1)).clip(0)
        row[:] = bands.spread(np.exp(bands.hats @ (unmeasured * (now.log_power - then.log_power)) / 2), 1)
    return state.probes * factors
