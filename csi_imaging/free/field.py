"""The free energy of the field and the point sources, and Newton's method on it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature, Guide
from csi_imaging.free.epsilon import averaged
from csi_imaging.free.model import Model
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.model.points import Points
from csi_imaging.solver.state import State

NEWTON_STEPS, CG_LIMIT, HALVINGS = 15, 100, 20
# Shares of a step's energy that its solve may miss. A loose solve can stall on a false pedestal,
# so a tight one confirms it.
LOOSE, TIGHT = 0.03, 0.003
# Times the final tolerance: a step that ends a descent while the weights, or the spectrum, are yet to
# move. A rougher fit leaves peaks in the residual that pass for point sources.
ROUGH, NEAR = 100.0, 30.0
STILL = 0.1  # a source's step, in pixels or of its flux, under which it has settled
LONGEST_STEP = 3.0  # e-folds of brightness
# The exponential's own curvature has both signs. All of its positive part slows the large scales,
# and none of it makes the steps overshoot.
OWN_CURVATURE = 0.25


@dataclass(frozen=True)
class Location:
    """The free energy at one field and set of points."""

    field: Array
    points: Points
    diffuse: Array
    sky: Array
    value: float
    sky_gradient: Array
    """Of the weighted likelihood."""
    pull: Array
    """Φ⁻¹m."""

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.sky_gradient).all())


@dataclass(frozen=True)
class FieldEnergy:
    """G(ψ) = β H(d | s) + ½ (ψ − D̂/2)† Φ⁻¹ (ψ − D̂/2) + occam† s, with all but ψ held fixed."""

    model: Model
    likelihood: Likelihood
    weight_scale: float
    power: Array
    half_variance: Array
    occam: Array
    _guides: list[Guide] = dataclasses.field(default_factory=list, init=False, repr=False)

    @classmethod
    def of(cls, model: Model, likelihood: Likelihood, state: State) -> "FieldEnergy":
        power, likelihood = model.power(state.log_power), averaged(model, likelihood, state)
        return cls(model, likelihood, state.weight_scale, power, state.prior_centre, state.occam)

    def at(self, field: Array, points: Points) -> Location:
        diffuse = self.model.diffuse(field)
        sky = self.model.with_points(diffuse, points)
        misfit, gradient = self.likelihood.energy(sky)
        mean = field - self.half_variance
        pull = mean / self.power
        prior = float(np.vdot(self.occam, diffuse) + mean @ pull / 2) + points.barrier()
        value = self.weight_scale * misfit + prior
        return Location(field, points, diffuse, sky, value, self.weight_scale * gradient, pull)

    def curvature(self, here: Location, newton: bool = False) -> Curvature:
        """The Fisher curvature, or the stiffer one that steers a Newton step."""
        extra = None
        if newton and self.model.lognormal:
            extra = OWN_CURVATURE * (here.diffuse * (here.sky_gradient + self.occam)).clip(0)
        return self._curvature(here, extra)

    def _curvature(self, here: Location, extra: Array | None) -> Curvature:
        metric, earlier = self.likelihood.metric(here.sky), self._guides.pop() if self._guides else None
        curvature = Curvature(
            self.model, metric, self.weight_scale, self.power, here.diffuse, here.points, extra, earlier
        )
        self._guides.append(curvature.guide)
        return curvature

    def final_curvature(self, here: Location) -> Curvature:
        """The one that the errors come from, with the paper's ĵ if that is asked for.

        ĵ has both signs, so no noise has the covariance K − ĵ. But noise of covariance K, solved with
        K − ĵ/2, has the precision K − ĵ + ĵK⁻¹ĵ/4: right to first order, and always positive.
        """
        if not (self.model.settings.j_term and self.model.lognormal):
            return self.curvature(here)
        return self._curvature(here, here.diffuse * (here.sky_gradient + self.occam) / 2)

    def gradient(self, here: Location, curvature: Curvature) -> Array:
        """Minus the force, in the curvature's coordinates."""
        gradient = curvature.pull_back(here.sky_gradient, curvature.slope * self.occam)
        on_field, on_points = curvature.split(gradient)
        on_field += here.pull
        on_points[: here.points.given, 0] -= 1  # the barrier's
        return gradient


@dataclass(frozen=True)
class Descent:
    location: Location
    settled: bool
    applications: int


def descend(
    energy: FieldEnergy,
    here: Location,
    tolerance: float,
    rough: bool,
    steps: int = NEWTON_STEPS,
    last: bool = False,
) -> Descent:
    """Inexact Newton steps, until one moves by less than `tolerance` squared standard deviations.

    Unless this may be the `last` descent, it ends earlier: what it holds fixed is yet to move.
    """
    accuracy, applications = LOOSE if rough or steps > 1 else TIGHT, 0
    for _ in range(steps):
        curvature = energy.curvature(here, newton=True)
        gradient = energy.gradient(here, curvature)
        solution = curvature.solve(-gradient, relative=accuracy, absolute=tolerance / 30, limit=CG_LIMIT)
        decrement = -float(gradient @ solution.vector)
        here, trials = _line_search(energy, curvature, here, solution.vector, decrement)
        applications += solution.applications + trials
        small = abs(decrement) < tolerance
        if small and accuracy == TIGHT:
            return Descent(here, True, applications)
        moving = abs(curvature.split(solution.vector)[1]).max(initial=0) > STILL
        near = decrement < (ROUGH if rough else NEAR) * tolerance and not moving
        enough = (near or small) if rough else (near and trials == 1 and not (small or last))
        if enough or trials == HALVINGS:
            break
        accuracy = TIGHT if small else LOOSE
    return Descent(here, False, applications)


def _line_search(
    energy: FieldEnergy, curvature: Curvature, here: Location, step: Array, decrement: float
) -> tuple[Location, int]:
    """Backtrack to a sufficient decrease. A trial that is not finite is never taken.

    Data pin sums of s, not of ln s. So where they matter the path is s(1 + δ), on which a Gaussian
    likelihood stays quadratic, and not s exp(δ).
    """
    model, space = energy.model, energy.model.space
    field_step, point_step = curvature.split(step)
    pixels, measured = space.synthesise(field_step.astype(np.float32)), curvature.guide.field.measured
    length, round_off = 1.0, 1e-12 * abs(here.value) + 1e-9
    for trials in range(1, HALVINGS):
        field = here.field + length * field_step
        if model.lognormal:
            straight = length * pixels
            linear = np.maximum(straight, -0.5)
            bent = straight + measured * (np.log1p(linear) - linear)
            field += space.analyse(bent.clip(-LONGEST_STEP, LONGEST_STEP) - straight)
        points = here.points
        if model.search is not None and len(points):
            points = points.moved(model.search.shape, length * point_step)
        trial = energy.at(field, points)
        if trial.finite and trial.value <= here.value - 0.1 * length * max(decrement, 0) + round_off:
            return trial, trials
        length /= 2
    return here, HALVINGS
