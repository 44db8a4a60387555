"""All that the free energy knows of a part of the sky: a named block of unknowns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from csi_imaging.arrays import Array
from csi_imaging.linalg.deflation import Deflation
from csi_imaging.model.metric import Metric


@dataclass
class Linearisation:
    """What the blocks are linearised against, each in its turn."""

    metric: Metric
    root_weight: float
    """√β."""
    cache: dict[str, Any]
    """What each block keeps from one Newton step to the next."""
    sky_gradient: Array | None = None
    """If given, `own_curvature` times the blocks' second derivatives along it counts too."""
    own_curvature: Callable[[Array], Array] | None = None
    blocks: dict[str, Any] = field(default_factory=dict)
    """Those that were linearised so far."""


class Block(ABC):
    """Unknowns at some value, with their prior. The sky is the sum of the blocks' planes."""

    name: str
    prior_energy: float

    @abstractmethod
    def added_to(self, sky: Array | None) -> Array:
        """Its planes, plus those of the blocks before it. It leaves `sky` as it is."""

    @abstractmethod
    def linearised(self, against: Linearisation) -> "LinearBlock": ...


class LinearBlock(ABC):
    """A block's Jacobian J, times √β, with its prior precision and its preconditioner.

    Every method keeps its argument's precision, and may run in several threads at once.
    """

    @property
    @abstractmethod
    def prior_precision(self) -> Array:
        """Diagonal. It has the shape of a step."""

    @abstractmethod
    def sky_change(self, step: Array, onto: Array | None) -> Array:
        """J step, added to `onto` in place if there is one."""

    @abstractmethod
    def pull_back(self, planes: Array) -> Array:
        """J† planes."""

    def product(self, step: Array, onto: Array | None) -> tuple[Array, Callable[[Array], Array]]:
        """`sky_change`, and the `pull_back` to follow it, with any curvature of the block's own."""
        return self.sky_change(step, onto), self.pull_back

    @abstractmethod
    def gradient(self, planes: Array) -> Array:
        """`pull_back`, plus the gradient of the prior energy."""

    @abstractmethod
    def precondition(self, residual: Array) -> Array: ...

    def deflations(self) -> list[Deflation]:
        """Dense solves to go with `precondition`. They are asked for only if something is solved."""
        return []

    @abstractmethod
    def path(self, step: Array) -> Callable[[float], Block]:
        """The block after any share of this step."""

    def is_moving(self, step: Array) -> bool:
        """Whether a descent must go on after this step, however little energy it gained."""
        return False


def sky_of(blocks: Iterable[Block]) -> Array:
    sky: Any = None
    for block in blocks:
        sky = block.added_to(sky)
    return sky
