"""All that one iteration hands to the next."""

import dataclasses
from collections.abc import Collection
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from csi_imaging.arrays import Array, prefixed, unprefixed
from csi_imaging.free.posterior import Progress


def _unused() -> Array:
    """Empty unless a setting or a part of the model needs it."""
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class FieldState:
    """One field and its spectrum."""

    field: Array
    """Coefficients of m. For a log-normal brightness of ψ = m + D̂/2, whose exponential is the mean sky."""
    log_power: Array
    """t."""
    spectral_step: Array
    """The last change of t."""
    measured: Array
    """γ, for each band."""
    damping: Array = dataclasses.field(default_factory=_unused)
    """η′ of the joint scheme, for each band."""
    cross_shift: Array = dataclasses.field(default_factory=_unused)
    """Coefficients of Σ P_k C_k."""
    relaxation: float = 1.0
    """That change over the one that was asked for."""


@dataclass(frozen=True, kw_only=True)
class State:
    fields: tuple[FieldState, ...]
    """The brightness's, then the sky model's."""
    half_variance: Array
    """Coefficients of the brightness's D̂/2. Zero for a normal sky."""
    occam: Array
    """The Occam penalty on a unit of brightness in each pixel."""
    occam_scale: float = 1.0
    """The factor on it. Only short spacings move it."""
    variance: Array = dataclasses.field(default_factory=_unused)
    """D̂ in the sky's pixels, for ε."""
    point_positions: Array
    point_flux: Array
    point_values: Array = dataclasses.field(default_factory=_unused)
    population: Array = dataclasses.field(default_factory=_unused)
    """The mean and the scatter of those values."""
    rejected: Array
    """Where sources were tried and dropped, so that none is tried for ever."""
    probes: Array
    """Posterior residuals from fixed random numbers: the next solves start from them."""
    weight_scale: float
    weight_goal: float
    """The weight scale that the annealing is heading for."""
    best_goal: float = 0.0
    """The highest one since the annealing ended."""
    quiet: int = 0
    """1 after an iteration that changed nothing of note, and 2 once an exact descent has confirmed it."""
    applications: int = 0
    history: tuple[Progress, ...] = ()
    revision: dict[str, Array]
    """Of the likelihood."""

    @property
    def measured_modes(self) -> float:
        """Σγ, over all fields."""
        return float(sum(each.measured.sum() for each in self.fields))

    @property
    def modes(self) -> float:
        """At least 1: the unit of the solves' tolerances."""
        return max(self.measured_modes, 1.0)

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

    def with_field(self, index: int, **changes: Any) -> "State":
        fields = list(self.fields)
        fields[index] = replace(fields[index], **changes)
        return replace(self, fields=tuple(fields))

    def to_arrays(self) -> dict[str, Array]:
        arrays = _arrays(self, _NESTED) | prefixed("revision.", self.revision)
        for index, each in enumerate(self.fields):
            arrays |= prefixed(_prefix(index), _arrays(each))
        return arrays | {"history": np.array([astuple(progress) for progress in self.history], float)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "State":
        """What the arrays lack, because it is newer than they are, takes its default."""
        fields: list[FieldState] = []
        while "field" in (own := unprefixed(_prefix(len(fields)), arrays)):
            fields.append(FieldState(**_values(FieldState, own)))
        kinds: list[Any] = [f.type for f in dataclasses.fields(Progress)]
        history = tuple(
            Progress(*(kind(x) for kind, x in zip(kinds, row, strict=True))) for row in arrays["history"]
        )
        nested: dict[str, Any] = {
            "fields": tuple(fields),
            "history": history,
            "revision": unprefixed("revision.", arrays),
        }
        return cls(**_values(cls, arrays) | nested)


_NESTED = ("fields", "history", "revision")


def _prefix(index: int) -> str:
    return f"field{index}." if index else ""


def _arrays(record: Any, without: Collection[str] = ()) -> dict[str, Array]:
    return {name: np.asarray(value) for name, value in vars(record).items() if name not in without}


def _values(kind: Any, arrays: dict[str, Array]) -> dict[str, Any]:
    names = {f.name for f in dataclasses.fields(kind)} & arrays.keys()
    return {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in names}
