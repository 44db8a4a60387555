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

    S₀ is reported. The solver's brightness is the mean of ln S over the data, which they measure
    independently of the index wherever the reference lies.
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

    def _levers(self, offsets: Array) -> dict[str, Array]:
        """The derivatives of ln(S / brightness) by each field, at these ℓ."""
        powers = enumerate(self.fields, 1)
        return {each.name: offsets**n - self.weights @ self.offsets**n for n, each in powers}

    def factors(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        levers = self._levers(self.offsets.reshape(-1, *[1] * values[ALPHA].ndim))
        factors = np.exp(np.clip(sum(levers[name] * values[name] for name in levers), -LOG_RANGE, LOG_RANGE))
        return factors, {name: lever * factors for name, lever in levers.items()}

    def reported(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        levers = self._levers(np.zeros(()))
        return np.sum([levers[name] * values[name] for name in levers], axis=0), levers


def spectral_factor(values: Mapping[str, Array], offset: float) -> Array:
    """S / S₀ at this ℓ."""
    return np.exp(values[ALPHA] * offset + values.get(CURVATURE, 0.0) * offset**2)
