"""All that the solver knows of the data: a likelihood of the sky, or the sum of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array, prefixed, unprefixed
from csi_imaging.model.metric import JointMetric, Metric


@dataclass(frozen=True)
class Misfit:
    """How well a sky fits the data, against the weights as they stand.

    Parameters
    ----------
    chi2 : float
        χ², or its like.
    count : int
        The real numbers in the data. A complex datum counts twice.

    Examples
    --------
    >>> from csi_imaging import Misfit
    >>> fit = Misfit(chi2=210.0, count=200)
    >>> fit.chi2 / fit.count
    1.05
    """

    chi2: float
    count: int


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
    """The energy H = -ln P(data | sky). Subclass it for an instrument of your own.

    Instances never change. Likelihoods add with ``+``, for a joint fit.

    Attributes
    ----------
    noise_scale_is_free : bool
        True for Gaussian data, H = χ²/2, whose weights may be wrong by a common factor, which is learned.

    Examples
    --------
    A sky of 64 pixels, seen directly with a noise of 1:

    >>> import numpy as np
    >>> import csi_imaging as csi
    >>> truth = 5 * np.exp(np.sin(np.arange(64) / 5))
    >>> data = truth + np.random.default_rng(0).standard_normal(64)
    >>> class White(csi.Metric):
    ...     def apply(self, change): return change
    ...     def draw(self, rng): return rng.standard_normal(64)
    ...     def response(self, space): return 1.0
    >>> class Direct(csi.Likelihood):
    ...     def energy(self, sky): return np.sum((sky - data) ** 2) / 2, sky - data
    ...     def metric(self, sky): return White()
    ...     def misfit(self, sky): return csi.Misfit(np.sum((sky - data) ** 2), data.size)
    ...     def level(self): return data.mean()
    >>> print((Direct() + Direct()).misfit(truth).count)
    128
    """

    noise_scale_is_free: bool = False

    @abstractmethod
    def energy(self, sky: Array) -> tuple[float, Array]:
        """H and its gradient.

        Parameters
        ----------
        sky : ndarray
            In the space's shape, behind an axis of planes if there is a `SkyModel`.

        Returns
        -------
        energy : float
            Up to a constant. It is infinite for a sky that the data rule out.
        gradient : ndarray
            In the sky's shape.
        """

    @abstractmethod
    def metric(self, sky: Array) -> Metric:
        """The Fisher metric at this sky.

        Parameters
        ----------
        sky : ndarray
            In the space's shape, behind an axis of planes if there is a `SkyModel`.

        Returns
        -------
        Metric
            Best the same object, for as long as it does not change.
        """

    @abstractmethod
    def misfit(self, sky: Array) -> Misfit:
        """How well this sky fits.

        Parameters
        ----------
        sky : ndarray
            In the space's shape, behind an axis of planes if there is a `SkyModel`.

        Returns
        -------
        Misfit
            χ², or its like, whose expectation for the true sky is about the count of the data.
        """

    @abstractmethod
    def level(self) -> float:
        """A typical pixel value, from which the solver starts.

        Returns
        -------
        float
            Positive, and proportional to the data's unit.
        """

    def short_spacings(self) -> "Likelihood | None":
        """The part of the data, if any, that was added to give the flux on otherwise unseen scales."""
        return None

    def unseen_share(self, sky: Array) -> float:
        """The share of this positive sky's flux that lies on scales larger than any datum sees."""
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
        return JointLikelihood((self, other))


class JointLikelihood(Likelihood):
    """The sum of independent likelihoods.

    The solver scales the whole sum by the weight scale that it learns. `factors` undo that for the
    parts whose noise is known.
    """

    def __init__(self, parts: Sequence[Likelihood], factors: Sequence[float] | None = None) -> None:
        self.parts = tuple(parts)
        self.factors = tuple(factors or [1.0] * len(parts))
        self.noise_scale_is_free = any(part.noise_scale_is_free for part in parts)
        self._metric: JointMetric | None = None

    def __add__(self, other: Likelihood) -> Likelihood:
        return JointLikelihood((*self.parts, other), (*self.factors, 1.0))

    def energy(self, sky: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros_like(sky)
        for part, factor in zip(self.parts, self.factors, strict=True):
            part_value, part_gradient = part.energy(sky)
            value += factor * part_value
            gradient += factor * part_gradient
        return value, gradient

    def metric(self, sky: Array) -> Metric:
        metrics = tuple(part.metric(sky) for part in self.parts)
        # The solver keeps its noise draws for as long as it is given the same metric.
        if self._metric is None or self._metric.parts != metrics:
            self._metric = JointMetric(metrics, self.factors)
        return self._metric

    def misfit(self, sky: Array) -> Misfit:
        """Of the parts that the weight scale is learned from, or else of all."""
        misfits = [p.misfit(sky) for p in self.parts if p.noise_scale_is_free == self.noise_scale_is_free]
        return Misfit(sum(m.chi2 for m in misfits), sum(m.count for m in misfits))

    def level(self) -> float:
        return max(part.level() for part in self.parts)

    def unseen_share(self, sky: Array) -> float:
        return min(part.unseen_share(sky) for part in self.parts)

    def short_spacings(self) -> Likelihood | None:
        found = [(part.short_spacings(), f) for part, f in zip(self.parts, self.factors, strict=True)]
        parts, factors = [part for part, _ in found if part], [f for part, f in found if part]
        return JointLikelihood(parts, factors) if parts else None

    def revised(self, fit: Fit) -> Likelihood:
        parts, factors = [], []
        for part, factor in zip(self.parts, self.factors, strict=True):
            if self.noise_scale_is_free and not part.noise_scale_is_free:
                factor = factor if abs(factor * fit.weight_scale - 1) < 0.03 else 1 / fit.weight_scale
            parts.append(part.revised(_weighted(fit, factor)))
            factors.append(factor)
        unchanged = tuple(parts) == self.parts and tuple(factors) == self.factors
        return self if unchanged else JointLikelihood(parts, factors)

    def annealed(self, fit: Fit) -> Likelihood:
        parts = tuple(p.annealed(_weighted(fit, f)) for p, f in zip(self.parts, self.factors, strict=True))
        return self if parts == self.parts else JointLikelihood(parts, self.factors)

    def error_modes(self, fit: Fit) -> list[Array]:
        pairs = zip(self.parts, self.factors, strict=True)
        return [f**0.5 * mode for part, f in pairs for mode in part.error_modes(_weighted(fit, f))]

    def revision(self) -> dict[str, Array]:
        arrays = {"factors": np.array(self.factors)}
        for i, part in enumerate(self.parts):
            arrays |= prefixed(f"{i}.", part.revision())
        return arrays

    def restored(self, revision: dict[str, Array]) -> Likelihood:
        parts = [part.restored(unprefixed(f"{i}.", revision)) for i, part in enumerate(self.parts)]
        return JointLikelihood(parts, revision["factors"].tolist())


def _weighted(fit: Fit, factor: float) -> Fit:
    return replace(fit, weight_scale=fit.weight_scale * factor)
