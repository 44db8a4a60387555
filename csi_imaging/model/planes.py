"""Data that see only some of a sky's planes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.model.likelihood import Fit, JointLikelihood, Likelihood, Misfit
from csi_imaging.model.metric import Metric, as_matrix
from csi_imaging.spaces.space import Space


@dataclass(frozen=True)
class PlaneChoice:
    """One plane, which is then a plain image, or a range of them, among `count`."""

    index: int | slice
    count: int

    def embedded(self, part: Array) -> Array:
        """The adjoint of taking `planes[index]`."""
        shape = part.shape[1:] if isinstance(self.index, slice) else part.shape
        planes = np.zeros((self.count, *shape), part.dtype)
        planes[self.index] = part
        return planes


@dataclass(frozen=True, eq=False)
class OnPlanes(Likelihood):
    inner: Likelihood
    choice: PlaneChoice
    _metrics: list["_MetricOnPlanes"] = field(default_factory=list, init=False)

    @property
    def noise_scale_is_free(self) -> bool:  # type: ignore[override]
        return self.inner.noise_scale_is_free

    def energy(self, sky: Array) -> tuple[float, Array]:
        value, gradient = self.inner.energy(sky[self.choice.index])
        return value, self.choice.embedded(gradient)

    def metric(self, sky: Array) -> Metric:
        inner = self.inner.metric(sky[self.choice.index])
        # The solver keeps its noise draws for as long as it is given the same metric.
        if not self._metrics or self._metrics[0].inner is not inner:
            self._metrics[:] = [_MetricOnPlanes(inner, self.choice)]
        return self._metrics[0]

    def misfit(self, sky: Array) -> Misfit:
        return self.inner.misfit(sky[self.choice.index])

    def level(self) -> float:
        return self.inner.level()

    def unseen_share(self, sky: Array) -> float:
        return self.inner.unseen_share(sky[self.choice.index])

    def short_spacings(self) -> Likelihood | None:
        return (inner := self.inner.short_spacings()) and self._around(inner)

    def seen_in(self, fit: Fit) -> Fit:
        """The fit of its own planes."""
        whole, choice = fit.covariance, self.choice
        own = whole and (lambda image: whole(choice.embedded(image))[choice.index])
        return replace(fit, sky=fit.sky[choice.index], covariance=own)

    def _around(self, inner: Likelihood) -> Likelihood:
        return self if inner is self.inner else OnPlanes(inner, self.choice)

    def revised(self, fit: Fit) -> Likelihood:
        return self._around(self.inner.revised(self.seen_in(fit)))

    def annealed(self, fit: Fit) -> Likelihood:
        return self._around(self.inner.annealed(self.seen_in(fit)))

    def error_modes(self, fit: Fit) -> list[Array]:
        return [self.choice.embedded(mode) for mode in self.inner.error_modes(self.seen_in(fit))]

    def revision(self) -> dict[str, Array]:
        return self.inner.revision()

    def restored(self, revision: dict[str, Array]) -> Likelihood:
        return self._around(self.inner.restored(revision))


def first_part(likelihood: Likelihood) -> Likelihood:
    """Of a sum, and on its own planes."""
    first = likelihood.parts[0] if isinstance(likelihood, JointLikelihood) else likelihood
    return first.inner if isinstance(first, OnPlanes) else first


class _MetricOnPlanes(Metric):
    def __init__(self, inner: Metric, choice: PlaneChoice) -> None:
        self.inner, self.choice, self.sensitivity = inner, choice, inner.sensitivity

    def apply(self, change: Array) -> Array:
        return self.choice.embedded(self.inner.apply(change[self.choice.index]))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.choice.embedded(self.inner.draw(rng))

    def between_planes(self, pixels: Array, factors: Array) -> Array | None:
        own = factors[self.choice.index]
        if isinstance(self.choice.index, slice):
            return self.inner.between_planes(pixels, own)
        entries = self.inner.between(pixels)
        return None if entries is None else own[:, None] * entries * own

    def unseen_waves(self) -> LongWaves | None:
        return self.inner.unseen_waves()

    def between_waves(self, waves: LongWaves, scale: Array) -> Array | None:
        return self.inner.between_waves(waves, scale)

    def local(self, space: Space) -> tuple[Any, Array, Any]:
        sensitivity, response, occam_share = self.inner.local(space)
        count, modes = self.choice.count, len(space.wavenumber)
        own = np.atleast_1d(np.arange(count)[self.choice.index])
        whole, images = np.zeros((count, count, modes)), np.zeros((2, count, *space.shape))
        whole[np.ix_(own, own)] = as_matrix(response, len(own), modes)
        images[0, own], images[1, own] = sensitivity, occam_share
        return images[0], whole, images[1]

    def response(self, space: Space) -> Array:
        return self.local(space)[1]
