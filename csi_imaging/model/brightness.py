"""From the first field to the brightness of the diffuse sky."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array

LOG_RANGE = 40.0  # of the sky around its level: beyond it, squares overflow in single precision
LONGEST_STEP = 3.0  # e-folds of brightness


@dataclass(frozen=True)
class NormalBrightness:
    """level × field. The field has no unit."""

    level: float
    positive = False

    def __call__(self, field: Array) -> Array:
        return self.level * field

    def slope(self, diffuse: Array) -> Array:
        """d brightness / d field."""
        return np.full(diffuse.shape, self.level)

    def spread(self, diffuse: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The standard deviation, and the 16th and 84th percentiles, for this variance of the field."""
        std = self.level * np.sqrt(variance)
        return std, diffuse - std, diffuse + std

    def sampler(self, diffuse: Array, variance: Array) -> Callable[[Array], Array]:
        """It takes a residual of the field to a sample of the sky."""
        return lambda residual: diffuse + self.level * residual


@dataclass(frozen=True)
class LogNormalBrightness(NormalBrightness):
    """level × exp(field)."""

    positive = True

    def __call__(self, field: Array) -> Array:
        return self.level * np.exp(field.clip(-LOG_RANGE, LOG_RANGE))

    def slope(self, diffuse: Array) -> Array:
        return diffuse

    def spread(self, diffuse: Array, variance: Array) -> tuple[Array, Array, Array]:
        median, factor = diffuse * np.exp(-variance / 2), np.exp(np.sqrt(variance))
        std = diffuse * np.sqrt(np.expm1(variance))
        # At a fixed mean the 84th percentile falls once the variance passes 1, which no upper limit should.
        return std, median / factor, np.maximum(median * factor, std)

    def sampler(self, diffuse: Array, variance: Array) -> Callable[[Array], Array]:
        median = diffuse * np.exp(-variance / 2)
        return lambda residual: median * np.exp(residual)


def bent(step: Array, measured: Array) -> Array:
    """A step δ of a log-normal field, within its trust region. `measured` is 1 where the data matter.

    Data pin sums of s, not of ln s. So there the path is s(1 + δ), on which a Gaussian likelihood
    stays quadratic, and not s exp(δ).
    """
    linear = np.maximum(step, -0.5)
    return (step + measured * (np.log1p(linear) - linear)).clip(-LONGEST_STEP, LONGEST_STEP)
