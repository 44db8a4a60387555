"""All that the solver knows of the data: a likelihood of the sky, and its metric."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.spaces.space import Space


class Metric(ABC):
    """The Fisher metric M of a likelihood at one sky.

    If the sky has planes, the sensitivity may have them too. The response is then one for all planes,
    one for each (planes, modes), or couples them (planes, planes, modes).
    """

    sensitivity: Array | float = 1.0
    """a(x) of the local approximation M ≈ a F† diag(response) F a."""
    occam_share: Array | float = 1.0
    """d ln(s² M) / d ln(s²) for a uniform brightening, less what the energy already charges for.

    It is 1 for noise that does not depend on the sky, and 0 for pure shot noise.
    """

    @abstractmethod
    def apply(self, change: Array) -> Array:
        """M times a change of the sky, in that array's precision. May run in several threads."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """A Gaussian image of covariance M."""

    @abstractmethod
    def response(self, space: Space) -> Array | float:
        """The local approximation's factor for each coefficient of the space. Never negative."""

    def between(self, pixels: Array) -> Array | None:
        """M's exact entries between these flat indices, if cheap. They speed up bright, sharp skies."""
        return None

    def between_planes(self, pixels: Array, factors: Array) -> Array | None:
        """`between`, for changes whose planes are in the ratios `factors` (planes, pixels)."""
        return None

    def unseen_waves(self) -> LongWaves | None:
        """If M is exactly `sensitivity` × a convolution × `sensitivity`, and misses the largest scales."""
        return None

    def local(self, space: Space) -> tuple[Array | float, Array | float, Array | float]:
        """The sensitivity, response and Occam share, for a metric that must find them together."""
        return self.sensitivity, self.response(space), self.occam_share


@dataclass(frozen=True)
class Misfit:
    """How well a sky fits the data, against the weights as they stand."""

    chi2: float
    count: int
    """Real numbers in the data."""


@dataclass(frozen=True)
class Fit:
    """The solver's present answer, for a likelihood that has parameters of its own to revise."""

    sky: Array
    weight_scale: float
    """The factor on the likelihood's energy."""
    measured_modes: float
    covariance: Callable[[Array], Array] | None = None
    """The sky's posterior covariance times an image, at the cost of one rough solve."""


class Likelihood(ABC):
    """The energy H = -ln P(data | sky). Instances never change; likelihoods add with `+`."""

    noise_scale_is_free: bool = False
    """True for Gaussian data, H = χ²/2, whose weights may be wrong by a common factor."""

    @abstractmethod
    def energy(self, sky: Array) -> tuple[float, Array]:
        """H and its gradient. H is infinite for a sky that the data rule out."""

    @abstractmethod
    def metric(self, sky: Array) -> Metric:
        """The Fisher metric at this sky."""

    @abstractmethod
    def misfit(self, sky: Array) -> Misfit:
        """χ², or its like, whose expectation for the true sky is about the count of the data."""

    @abstractmethod
    def level(self) -> float:
        """A typical pixel value, positive and proportional to the data's unit."""

    def unseen_share(self, sky: Array) -> float:
        """The share of this positive sky's flux that lies on scales larger than any datum sees.

        The solver leans towards less of such flux.
        """
        return 0.0

    def revised(self, fit: Fit) -> "Likelihood":
        """This likelihood with its own parameters refitted, or itself if they would hardly move.

        The solver calls it once an iteration when the data have nearly their full weight, and
        does not converge until it returns `self`.
        """
        return self

    def annealed(self, fit: Fit) -> "Likelihood":
        """As `revised`, but called in its place while the weights still anneal and the sky is crude."""
        return self

    def error_modes(self, fit: Fit) -> list[Array]:
        """Images that carry the errors of its own parameters, as far as the metric leaves them out.

        Each final sample adds them to the metric's draw, with factors from a unit Gaussian.
        """
        return []

    def revision(self) -> dict[str, Array]:
        """What `revised` has changed so far, for a checkpoint."""
        return {}

    def restored(self, revision: dict[str, Array]) -> "Likelihood":
        """This likelihood as it was when it gave that revision."""
        return self

    def __add__(self, other: "Likelihood") -> "Likelihood":
        from csi_imaging.model.joint_likelihood import JointLikelihood

        return JointLikelihood((self, other))
