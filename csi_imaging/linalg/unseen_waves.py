"""The long waves that no datum sees, solved densely.

To add such a wave v to the sky s, the field must change by v / s, which is as rough as the sky. The
ladder takes that for a well-measured change, and leaves an eigenvalue near 10⁻⁴ for each such wave.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.linalg.long_waves import LongWaves

FAINTEST = 2.0  # e-folds under the ladder's floor: there the prior outweighs whatever the data would see
SOFT = 150.0  # the ladder's precision for the softest wave over the true one, from which this pays


@dataclass(frozen=True)
class BlindSpot:
    ladder: Ladder
    waves: LongWaves
    reciprocal: Array
    """1 / amplitude: the field's change for a unit of a wave."""
    covariance: Array
    """Of the waves, when the field follows them."""

    @classmethod
    def of(cls, ladder: Ladder, waves: LongWaves, extra_diagonal: Array | None) -> "BlindSpot":
        """The waves are far longer than the sky's grain, so its prior energy counts as a density."""
        space, power = ladder.space, ladder.power
        reciprocal = np.exp(-np.maximum(ladder.log_amplitude, ladder.floor - FAINTEST))
        single = reciprocal.astype(np.float32)
        whitened = space.analyse(space.extend(single, False)) / np.sqrt(power, dtype=np.float32)
        grain = space.crop(space.synthesise(whitened)).astype(float)
        stiffness = 1 / power[np.argmin(abs(space.cycles - waves.cycles))]
        if extra_diagonal is not None:
            stiffness = stiffness + extra_diagonal
        prior = waves.weighted_products(grain**2 + stiffness * reciprocal**2)
        return cls(ladder, waves, single, np.linalg.inv(waves.metric + prior))

    @property
    def softness(self) -> float:
        """The ladder's precision over the true one, summed over the waves."""
        return float(
            np.trace(self.covariance) * self.ladder.response[np.argmin(self.ladder.space.wavenumber)]
        )

    def __call__(self, residual: Array) -> Array:
        """What to add to the ladder's step of the field."""
        space, waves = self.ladder.space, self.waves
        forces = waves.sums(self.reciprocal * space.crop(space.synthesise(residual)))
        return space.analyse(space.embed(self.reciprocal * waves.image(self.covariance @ forces)))
