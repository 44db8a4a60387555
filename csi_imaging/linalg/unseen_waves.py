"""The long waves that no datum sees, solved densely.

To add such a wave v to the sky s, the field must change by v / s, which is as rough as the sky. The
ladder takes that for a well-measured change, and leaves an eigenvalue near 10⁻⁴ for each such wave.
"""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.deflation import Blocks, Deflation
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.linalg.long_waves import LongWaves

FAINTEST = 2.0  # e-folds under the ladder's floor: there the prior outweighs whatever the data would see
SOFT = 150.0  # the ladder's precision for the softest wave over the true one, from which this pays


class UnseenWaveBlock(Deflation):
    """The waves are far longer than the sky's grain, so its prior energy counts as a density."""

    def __init__(self, ladder: Ladder, name: str, waves: LongWaves, own_curvature: Array | None) -> None:
        space, power = ladder.space, ladder.power
        self.space, self.name, self._waves = space, name, waves
        # The field's change for a unit of a wave.
        reciprocal = np.exp(-np.maximum(ladder.log_amplitude, ladder.floor - FAINTEST))
        self._reciprocal = reciprocal.astype(np.float32)
        whitened = space.analyse(space.extend(self._reciprocal, False)) / np.sqrt(power, dtype=np.float32)
        grain = space.crop(space.synthesise(whitened)).astype(float)
        stiffness = 1 / power[np.argmin(abs(space.cycles - waves.cycles))]
        if own_curvature is not None:
            stiffness = stiffness + own_curvature
        prior = waves.weighted_products(grain**2 + stiffness * reciprocal**2)
        self.covariance = np.linalg.inv(waves.metric + prior)
        self.pays = bool(np.trace(self.covariance) * ladder.response[np.argmin(space.wavenumber)] > SOFT)

    def project(self, pixels: Array, blocks: Blocks) -> Array:
        return self._waves.sums(self._reciprocal * pixels)

    def expand(self, amplitudes: Array, blocks: Blocks) -> Array:
        return self._reciprocal * self._waves.image(amplitudes)
