"""Ways to the fixed point. A scheme chooses the steps; the forces are the same for all."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.forces import MAX_STEP, SpectrumGradient
from csi_imaging.free.state import FieldState
from csi_imaging.linalg.relaxation import relaxation
from csi_imaging.model.hyperprior import SpectrumModel

# The paper's steering of η′. The upper bound only keeps a band that no longer moves from overflowing.
ACCELERATE, BRAKE, LEAST_DAMPING, MOST_DAMPING = 0.5, 3.0, 0.3, 1e6


class Scheme:
    newton_steps = 15
    """Of the field in one iteration, at most."""
    uncertain_spectrum = True
    """False takes Θ for zero: t′ is t, and the sky's errors leave out the spectrum's."""

    def advance(self, gradient: SpectrumGradient, state: FieldState, rough: bool) -> FieldState:
        """Moves the spectrum. `rough` says that the weights have just leapt."""
        raise NotImplementedError

    def distance(self, gradient: SpectrumGradient, state: FieldState) -> Array:
        """How far t was from rest, given the advanced state. A damped step would say too little."""
        return gradient.best_step()


class Alternating(Scheme):
    """The field goes to its minimum; the spectrum then steps as if the field would follow."""

    def advance(self, gradient: SpectrumGradient, state: FieldState, rough: bool) -> FieldState:
        residual, weights = gradient.best_step(), np.sqrt(state.measured)
        factor = 1.0  # A step from before a leap of the weights says nothing of the next.
        if not rough:
            factor = relaxation(
                state.relaxation, weights * residual, weights * state.spectral_step / state.relaxation
            )
        factor = min(factor, MAX_STEP / max(abs(residual).max(), 1e-9))
        return _stepped(replace(state, relaxation=factor), factor * residual)

    def distance(self, gradient: SpectrumGradient, state: FieldState) -> Array:
        return state.spectral_step / min(state.relaxation, 1)


class Joint(Scheme):
    """The paper's: one Newton step (S⁻¹ + η)⁻¹ f for field and spectrum, from the forces at one point."""

    newton_steps = 1

    def advance(self, gradient: SpectrumGradient, state: FieldState, rough: bool) -> FieldState:
        spectrum, start, cross = gradient.spectrum, gradient.earlier, gradient.cross
        hats, force = spectrum.bands.hats, start.force
        if cross is not None:  # Θ⁻¹C† f_m is what the field's step adds to the force, along C's eigenvectors
            force = force + (gradient.force - force) @ cross.eigenvectors.T @ cross.eigenvectors
        theta = (hats.T * start.fit) @ hats / 2
        damping = state.damping if len(state.damping) else np.ones(len(force))
        step = start.step(force, theta + np.diag(damping * (np.diag(theta) + _smoothing(spectrum))))
        if state.spectral_step.any():
            damping = steered(damping, step, state.spectral_step)
        field = state.field if cross is None else state.field + cross.response(step)
        return _stepped(replace(state, field=field, damping=damping), step)


def steered(damping: Array, step: Array, previous: Array) -> Array:
    """η′ falls in a band that keeps its direction, and rises in one that turns."""
    return (damping * np.where(step * previous > 0, ACCELERATE, BRAKE)).clip(LEAST_DAMPING, MOST_DAMPING)


def _smoothing(spectrum: SpectrumModel) -> Array:
    """The diagonal of T, but no more than at σ = 1: as σ falls, it would hold even a power law still."""
    return np.minimum(np.sum(spectrum.bend**2, axis=0), 6 / spectrum.bands.spacing**3)


class CriticalFilter(Scheme):
    """The baseline. The field goes to its minimum; then e^t = (q + w/2) / (α − 1 + ϱ/2 + T t), w fixed."""

    uncertain_spectrum = False

    def advance(self, gradient: SpectrumGradient, state: FieldState, rough: bool) -> FieldState:
        force = gradient.force
        return _stepped(state, gradient.step(force, np.zeros((len(force),) * 2), gradient.expected_power / 2))


def _stepped(state: FieldState, step: Array) -> FieldState:
    return replace(state, log_power=state.log_power + step, spectral_step=step)


SCHEMES = {"alternating": Alternating(), "joint": Joint(), "critical": CriticalFilter()}
