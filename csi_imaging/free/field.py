"""The free energy of the field and the point sources, and Newton's method on it."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.contracts import Likelihood
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.model import Model
from csi_imaging.free.points import Points

NEWTON_STEPS = 6
LOOSE, TIGHT = 0.05, 0.017  # a loose solve can stall on a false pedestal, so a tight one confirms it
LONGEST_STEP = 3.0  # e-folds of brightness
CG_LIMIT = 100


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


@dataclass(frozen=True)
class FieldEnergy:
    """G(ψ) = β H(d | s) + ½ (ψ − D̂/2)† Φ⁻¹ (ψ − D̂/2) + occam† s, with all but ψ held fixed."""

    model: Model
    likelihood: Likelihood
    weight_scale: float
    power: Array
    half_variance: Array
    occam: Array

    def at(self, field: Array, points: Points) -> Location:
        diffuse = self.model.diffuse(field)
        sky = self.model.with_points(diffuse, points)
        misfit, gradient = self.likelihood.energy(sky)
        mean = field - self.half_variance
        pull = mean / self.power
        value = self.weight_scale * misfit + float(np.vdot(self.occam, diffuse) + mean @ pull / 2)
        return Location(field, points, diffuse, sky, value, self.weight_scale * gradient, pull)

    def curvature(self, here: Location, newton: bool = False) -> Curvature:
        """The Fisher curvature. For a Newton step, with the positive part of the exponential's own."""
        extra = self._push(here).clip(0) if newton and self.model.lognormal else None
        metric = self.likelihood.metric(here.sky)
        return Curvature(self.model, metric, self.weight_scale, self.power, here.diffuse, here.points, extra)

    def gradient(self, here: Location, curvature: Curvature) -> Array:
        """Minus the force, in the curvature's coordinates."""
        space = self.model.space
        on_field = here.pull + space.analyse(space.embed(self._push(here)))
        return np.r_[on_field, curvature.onto_points(here.sky_gradient)]

    def _push(self, here: Location) -> Array:
        return self.model.slope(here.diffuse) * (here.sky_gradient + self.occam)


@dataclass(frozen=True)
class Descent:
    location: Location
    settled: bool
    applications: int


def descend(energy: FieldEnergy, here: Location, tolerance: float) -> Descent:
    """Inexact Newton steps, until one would move by less than `tolerance` squared standard deviations."""
    accuracy, applications = LOOSE, 0
    for _ in range(NEWTON_STEPS):
        curvature = energy.curvature(here, newton=True)
        gradient = energy.gradient(here, curvature)
        solution = curvature.solve(-gradient, relative=accuracy, absolute=tolerance / 100, limit=CG_LIMIT)
        decrement = -float(gradient @ solution.vector)
        here, trials = _line_search(energy, curvature, here, solution.vector, decrement)
        applications += solution.applications + trials
        small = decrement < tolerance
        if small and accuracy == TIGHT:
            return Descent(here, True, applications)
        accuracy = TIGHT if small else LOOSE
    return Descent(here, False, applications)


def _line_search(
    energy: FieldEnergy, curvature: Curvature, here: Location, step: Array, decrement: float
) -> tuple[Location, int]:
    """Backtrack to a sufficient decrease. A trial that is not finite is never taken."""
    model, space = energy.model, energy.model.space
    field_step, point_step = curvature.split(step)
    length = 1.0
    if model.lognormal:
        length = LONGEST_STEP / max(LONGEST_STEP, abs(space.crop(space.synthesise(field_step))).max())
    round_off = 1e-12 * abs(here.value) + 1e-9
    for trials in range(1, 21):
        trial = energy.at(here.field + length * field_step, curvature.moved_points(length * point_step))
        enough = trial.value <= here.value - 0.1 * length * decrement + round_off
        if enough and np.isfinite(trial.value) and np.isfinite(trial.sky_gradient).all():
            return trial, trials
        length /= 2
    return here, trials
