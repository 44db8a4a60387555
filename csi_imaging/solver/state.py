"""All that one iteration hands to the next."""

import dataclasses
from dataclasses import astuple, dataclass, fields
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import Progress
from csi_imaging.model.joint_likelihood import prefixed, unprefixed


def _unused() -> Array:
    """Empty unless a setting needs it."""
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class State:
    field: Array
    """Coefficients of ψ = m + D̂/2, whose exponential is the posterior mean of a log-normal sky."""
    half_variance: Array
    """Coefficients of D̂/2. Zero for a normal sky."""
    occam: Array
    """The Occam penalty on a unit of brightness in each pixel."""
    log_power: Array
    spectral_step: Array
    """The last change of `log_power`."""
    point_positions: Array
    point_flux: Array
    rejected: Array
    """Where sources were tried and dropped, so that none is tried for ever."""
    probes: Array
    """Posterior residuals from fixed random numbers: the next solves start from them."""
    measured: Array
    """γ, for each band."""
    weight_scale: float
    weight_goal: float
    """The weight scale that the annealing is heading for."""
    best_goal: float = 0.0
    """The highest one since the annealing ended."""
    flux_error: float = 0.0
    """Relative. It is found once, at the data's full weight, if any flux is unseen."""
    damping: Array = dataclasses.field(default_factory=_unused)
    """η′ of the joint scheme, for each band."""
    variance: Array = dataclasses.field(default_factory=_unused)
    """D̂ in the sky's pixels, for ε."""
    cross_shift: Array = dataclasses.field(default_factory=_unused)
    """Coefficients of Σ P_k C_k."""
    turns: int = 0
    """How often the spectrum's step has turned back."""
    quiet: int = 0
    """1 after an iteration that changed nothing of note, and 2 once an exact descent has confirmed it."""
    applications: int = 0
    history: tuple[Progress, ...] = ()
    revision: dict[str, Array]
    """Of the likelihood."""

    @property
    def prior_centre(self) -> Array:
        """Where the prior pulls ψ."""
        return self.half_variance + self.cross_shift if len(self.cross_shift) else self.half_variance

    @property
    def modes(self) -> float:
        """Σγ, and at least 1: the unit of the solves' tolerances."""
        return max(float(self.measured.sum()), 1.0)

    @property
    def annealing(self) -> bool:
        return self.weight_scale < self.weight_goal / 2

    @property
    def rough(self) -> bool:
        """The weights have just leapt, so much else will still move: precise solves would be wasted."""
        return self.annealing or (
            bool(self.history) and self.weight_scale > 2 * self.history[-1].weight_scale
        )

    @property
    def converged(self) -> bool:
        return self.quiet >= 2

    def to_arrays(self) -> dict[str, Array]:
        arrays = {f.name: np.asarray(getattr(self, f.name)) for f in fields(self) if f.name not in _NESTED}
        history = np.array([astuple(progress) for progress in self.history], float)
        return arrays | {"history": history} | prefixed("revision.", self.revision)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "State":
        """A field that the arrays lack, because it is newer than they are, takes its default."""
        plain = {f.name: arrays[f.name] for f in fields(cls) if f.name in arrays.keys() - _NESTED}
        values: dict[str, Any] = {name: a if a.ndim else a.item() for name, a in plain.items()}
        kinds: list[Any] = [f.type for f in fields(Progress)]
        history = tuple(
            Progress(*(kind(x) for kind, x in zip(kinds, row, strict=True))) for row in arrays["history"]
        )
        return cls(**values, history=history, revision=unprefixed("revision.", arrays))


_NESTED = ("history", "revision")
