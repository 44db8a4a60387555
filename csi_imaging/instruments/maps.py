"""A noisy, blurred, masked map: data = beam ∗ sky + Gaussian noise."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.blur import Blur, NoBlur
from csi_imaging.model.likelihood import Likelihood, Metric, Misfit
from csi_imaging.spaces.space import Space


class MapMetric(Metric):
    """M = K† W K, for the beam K and the weights W."""

    def __init__(self, weight: Array, beam: Blur) -> None:
        self._beam = beam
        self._weight = {"d": weight, "f": weight.astype(np.float32)}
        self.sensitivity = np.sqrt(weight)

    def apply(self, change: Array) -> Array:
        return self._beam.adjoint(self._weight[change.dtype.char] * self._beam.apply(change))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._beam.adjoint(self.sensitivity * rng.standard_normal(self._weight["d"].shape))

    def response(self, space: Space) -> Array | float:
        return self._beam.power(space)


class MapLikelihood(Likelihood):
    """H = ½ Σ ((data - beam ∗ sky) / noise)² over the pixels that are used.

    A pixel is used if the mask is True, its value is finite and its noise is finite and positive.
    With `noise_scale_is_free`, `noise` is a first guess and the solver finds its scale.
    """

    def __init__(
        self,
        data: Array,
        noise: Array | float,
        beam: Blur | None = None,
        mask: Array | None = None,
        noise_scale_is_free: bool = False,
    ) -> None:
        noise = np.broadcast_to(np.asarray(noise, float), data.shape)
        self.used = np.isfinite(data) & np.isfinite(noise) & (noise > 0) & (True if mask is None else mask)
        self.data = np.where(self.used, data, 0).astype(float)
        self.weight = self.used / np.where(self.used, noise, 1) ** 2
        self.beam = beam or NoBlur()
        self.noise_scale_is_free = noise_scale_is_free
        self._metric = MapMetric(self.weight, self.beam)

    def energy(self, sky: Array) -> tuple[float, Array]:
        residual = self.beam.apply(sky) - self.data
        weighted = self.weight * residual
        return 0.5 * float(np.sum(weighted * residual)), self.beam.adjoint(weighted)

    def metric(self, sky: Array) -> Metric:
        return self._metric

    def misfit(self, sky: Array) -> Misfit:
        return Misfit(
            float(np.sum(self.weight * (self.beam.apply(sky) - self.data) ** 2)), int(self.used.sum())
        )

    def level(self) -> float:
        mean = np.sum(self.weight * abs(self.data)) / self.weight.sum()
        return float(max(mean, self.weight.sum() ** -0.5))


def noise_guess(data: Array) -> float:
    """From second differences along rows or rings, in which a smooth sky nearly cancels. NaN is blank."""
    steps = np.diff(data, 2)
    steps = abs(steps[np.isfinite(steps) & (steps != 0)])
    return float(np.median(steps) / (0.6745 * np.sqrt(6))) if len(steps) else 1.0
