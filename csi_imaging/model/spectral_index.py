"""A sky whose every place has a power law for its spectrum, which may be curved."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.brightness import LOG_RANGE
from csi_imaging.model.sky import Field, SkyModel

ALPHA, CURVATURE = "alpha", "curvature"


@dataclass(frozen=True, eq=False)
class PowerLaw(SkyModel):
    """ln S = ln S₀ + α ℓ + curvature × ℓ², where ℓ is ln(frequency or energy) from the reference's.

    S₀ is reported. The solver's brightness is the mean of S over the data, which they measure
    independently of the index wherever the reference lies. With the mean of ln S, a wild index would
    brighten a faint sky for less than the Occam term asks.
    """

    offsets: Array
    """ℓ of each plane."""
    weights: Array
    """Each plane's share of the data's information. They sum to 1."""
    usual_index: float
    curved: bool = False

    @property
    def fields(self) -> tuple[Field, ...]:  # type: ignore[override]
        index = Field(ALPHA, self.usual_index, mean_std=2.0, std=0.3)
        return (index, Field(CURVATURE, mean_std=1.0, std=0.2)) if self.curved else (index,)

    def factors(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        levers = self._levers(self.offsets.reshape(-1, *[1] * values[ALPHA].ndim))
        tilts, mean, slopes = self._band_means(values)
        factors = tilts / mean * np.exp(self.usual_index * levers[ALPHA])
        return factors, {name: (lever - slopes[name]) * factors for name, lever in levers.items()}

    def reported(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        levers, (_, mean, slopes) = self._levers(np.zeros(())), self._band_means(values)
        log_ratio = np.sum([levers[name] * values[name] for name in levers], axis=0) - np.log(mean)
        return log_ratio, {name: lever - slopes[name] for name, lever in levers.items()}

    def _levers(self, offsets: Array) -> dict[str, Array]:
        """The derivatives of ln(S / brightness) by each field, at these ℓ and for the usual spectrum."""
        powers = enumerate(self.fields, 1)
        return {each.name: offsets**n - self.weights @ self.offsets**n for n, each in powers}

    def _band_means(self, values: Mapping[str, Array]) -> tuple[Array, Array, dict[str, Array]]:
        """Each plane over the usual spectrum's, the mean of that, and its logarithm's derivatives."""
        levers = self._levers(self.offsets)
        logs = sum(
            np.multiply.outer(levers[each.name], values[each.name] - each.mean) for each in self.fields
        )
        tilts = np.exp(np.clip(logs, -LOG_RANGE, LOG_RANGE))
        mean = np.tensordot(self.weights, tilts, 1)
        return (
            tilts,
            mean,
            {name: np.tensordot(self.weights * x, tilts, 1) / mean for name, x in levers.items()},
        )


def spectral_factor(values: Mapping[str, Array], offset: float) -> Array:
    """S / S₀ at this ℓ."""
    return np.exp(values[ALPHA] * offset + values.get(CURVATURE, 0.0) * offset**2)
