"""A likelihood's Fisher metric, and the sum of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.spaces.space import Space


class Metric(ABC):
    """The Fisher metric M of a likelihood at one sky.

    If the sky has planes, the sensitivity may have them too. The response is then one for all planes,
    one for each (planes, modes), or couples them (planes, planes, modes).

    Attributes
    ----------
    sensitivity : ndarray or float
        a(x) of the local approximation M ≈ a F† diag(response) F a.

    Examples
    --------
    For 64 pixels that are seen directly with a noise of 1, M is the identity:

    >>> import csi_imaging as csi
    >>> class White(csi.Metric):
    ...     def apply(self, change): return change
    ...     def draw(self, rng): return rng.standard_normal(64)
    ...     def response(self, space): return 1.0
    >>> csi.check_adjoint(White().apply, White().apply, 64) < 1e-12
    True
    """

    sensitivity: Array | float = 1.0
    occam_share: Array | float = 1.0
    """d ln(s² M) / d ln(s²) for a uniform brightening, less what the energy already charges for.

    It is 1 for noise that does not depend on the sky, and 0 for pure shot noise.
    """

    sharpness: Array | float = 1.0
    """A point source's precision over the local approximation's, where the resolution varies."""

    @abstractmethod
    def apply(self, change: Array) -> Array:
        """M times a change of the sky. It may run in several threads at once.

        Parameters
        ----------
        change : ndarray
            In the sky's shape.

        Returns
        -------
        ndarray
            In the shape and the precision of `change`.
        """

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """A Gaussian image of covariance M.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of random numbers that it may use.

        Returns
        -------
        ndarray
            In the sky's shape.
        """

    @abstractmethod
    def response(self, space: Space) -> Array | float:
        """The local approximation's factor for each coefficient of the space.

        Parameters
        ----------
        space : FlatSpace or SphereSpace
            Its ``transfer`` gives the factors of a convolution.

        Returns
        -------
        ndarray or float
            Never negative.
        """

    def between(self, pixels: Array) -> Array | None:
        """M's exact entries between these flat indices, if cheap. They speed up bright, sharp skies."""
        return None

    def between_planes(self, pixels: Array, factors: Array) -> Array | None:
        """`between`, for changes whose planes are in the ratios `factors` (planes, pixels)."""
        return None

    def unseen_waves(self) -> LongWaves | None:
        """If M misses the largest scales: those waves, with M between them divided by `sensitivity`."""
        return None

    def between_waves(self, waves: LongWaves, scale: Array) -> Array | None:
        """M between these waves times an image, if cheap. It is for data that see what others miss."""
        return None

    def local(self, space: Space) -> tuple[Array | float, Array | float, Array | float]:
        """The sensitivity, response and Occam share, for a metric that must find them together."""
        return self.sensitivity, self.response(space), self.occam_share


class SharedMetric(Metric):
    """Its products may be made on other machines."""

    @abstractmethod
    def begin(self, change: Array, turn: int) -> Callable[[], Array]:
        """Calling what it returns gives `apply`'s outcome. Other `turn`s are worked on side by side."""


def reciprocal_of(sensitivity: Array | float) -> Array:
    """Zero where nothing is seen."""
    seen = np.asarray(sensitivity, float)
    return np.divide(1, seen, np.zeros_like(seen), where=seen > 0)


def as_matrix(response: Array | float, planes: int, modes: int) -> Array:
    """(planes, planes, modes), from any form that `Metric.response` may have."""
    if np.ndim(response) == 3:
        return np.asarray(response)
    return np.eye(planes)[..., None] * np.broadcast_to(response, (planes, modes))


class JointMetric(Metric):
    """Σ aᵢ(x)² Mᵢ(k) is no product of a map and a spectrum; the nearest product stands in for it."""

    def __init__(self, parts: tuple[Metric, ...], factors: Sequence[float]) -> None:
        self.parts, self.factors = parts, factors
        self._local: tuple[Array, Array, Array] | None = None

    def apply(self, change: Array) -> Array:
        total = np.zeros_like(change)
        for part, factor in zip(self.parts, self.factors, strict=True):
            total += factor * part.apply(change)
        return total

    def draw(self, rng: np.random.Generator) -> Array:
        return np.sum([f**0.5 * part.draw(rng) for part, f in zip(self.parts, self.factors, strict=True)], 0)

    def between(self, pixels: Array) -> Array | None:
        return self._summed([part.between(pixels) for part in self.parts])

    def between_planes(self, pixels: Array, factors: Array) -> Array | None:
        return self._summed([part.between_planes(pixels, factors) for part in self.parts])

    def unseen_waves(self) -> LongWaves | None:
        return None if self._local is None else self._unseen_waves

    @cached_property
    def _unseen_waves(self) -> LongWaves | None:
        """The first part's, which outweighs the others in the joint sensitivity but for its scale."""
        first, *others = self.parts
        if self._local is None or (waves := first.unseen_waves()) is None:
            return None
        joint = self._local[0].reshape(-1, *self._local[0].shape[-2:]).mean(axis=0)
        own = np.mean(np.square(first.sensitivity)) * waves.metric
        metric = self._summed([own, *(part.between_waves(waves, reciprocal_of(joint)) for part in others)])
        return None if metric is None else waves.with_metric(metric)

    def _summed(self, entries: list[Any]) -> Array | None:
        if any(each is None for each in entries):
            return None
        return np.tensordot(self.factors, entries, 1)

    def local(self, space: Space) -> tuple[Array | float, Array | float, Array | float]:
        if self._local is None:
            self._local = self._nearest_product(space)
        return self._local

    def _nearest_product(self, space: Space) -> tuple[Array, Array, Array]:
        parts: list[Any] = [part.local(space) for part in self.parts]
        axes = tuple(range(1, len(space.shape) + 1))
        stacks = [len(x) for a, r, _ in parts for x, flat in ((a, len(axes)), (r, 1)) if np.ndim(x) > flat]
        planes, modes = max(stacks, default=1), len(space.wavenumber)
        response, (diagonal, shared) = np.zeros((planes, planes, modes)), np.zeros((2, planes, *space.shape))
        for (sensitivity, own, share), factor in zip(parts, self.factors, strict=True):
            own = as_matrix(own, planes, modes)
            weight = np.broadcast_to(factor * np.square(sensitivity), diagonal.shape)
            roots = np.sqrt(weight.mean(axis=axes))
            response += np.outer(roots, roots)[..., None] * own
            term = weight * np.expand_dims(own.mean(axis=2).diagonal(), axes)
            diagonal += term
            shared += term * share
        tiny = np.finfo(float).tiny
        sensitivity = np.sqrt(diagonal / (diagonal.mean(axis=axes, keepdims=True) + tiny))
        share = shared / (diagonal + tiny)
        return (sensitivity, response, share) if stacks else (sensitivity[0], response[0, 0], share[0])

    def response(self, space: Space) -> Array | float:
        return self.local(space)[1]
