"""Several data sets of one sky."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array, prefixed, unprefixed
from csi_imaging.model.likelihood import Fit, Likelihood, Metric, Misfit
from csi_imaging.spaces.space import Space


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
        total = np.zeros((len(pixels), len(pixels)))
        for part, factor in zip(self.parts, self.factors, strict=True):
            if (entries := part.between(pixels)) is None:
                return None
            total += factor * entries
        return total

    def local(self, space: Space) -> tuple[Array | float, Array | float, Array | float]:
        if self._local is None:
            response, diagonal = np.zeros(space.wavenumber.shape), np.zeros(space.shape)
            shared = np.zeros(space.shape)
            for part, factor in zip(self.parts, self.factors, strict=True):
                sensitivity, part_response, share = part.local(space)
                weight = factor * np.square(sensitivity)
                response += np.mean(weight) * part_response
                diagonal += weight * np.mean(part_response)
                shared += weight * np.mean(part_response) * share
            tiny = np.finfo(float).tiny
            self._local = np.sqrt(diagonal / (diagonal.mean() + tiny)), response, shared / (diagonal + tiny)
        return self._local

    def response(self, space: Space) -> Array | float:
        return self.local(space)[1]
