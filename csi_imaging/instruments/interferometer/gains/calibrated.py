"""The data with the gains divided out, as they are read."""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.observation import Observation, Part
from csi_imaging.data.radio.visibilities import LIGHT, Chunk
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gains.lattice import Lattice
from csi_imaging.instruments.interferometer.gains.solution import Gains
from csi_imaging.instruments.interferometer.samples import Samples

_NO_WEIGHT = 1e-12  # Not zero, which would change the samples' places in a pass.


@dataclass(frozen=True)
class Sites:
    """Baselines within one site see flux on scales far beyond the image.

    They tell the gains of their antennas, and nothing of the sky in the image.
    """

    longest: float = 0.0
    """In wavelengths. Zero if there are none."""
    flux: float = 0.0

    def within(self, samples: Samples) -> Array:
        return np.hypot(*samples.uvw[:2]) < self.longest

    def model(self, samples: Samples, predicted: Array) -> Array:
        return np.where(self.within(samples), self.flux, predicted) if self.longest else predicted


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedObservation(Observation):
    lattice: Lattice
    value_factors: Array
    weight_factors: Array
    """For each cell."""
    sites: Sites

    def read(self, part: Part) -> list[Chunk]:
        return [self.calibrate(chunk) for chunk in super().read(part)]

    def calibrate(self, chunk: Chunk) -> Chunk:
        cells = self.lattice.cells(chunk)[:, None]
        factors = self.weight_factors[cells]
        if self.sites.longest:
            lengths = np.hypot(*chunk.uvw.T[:2]) * chunk.window.frequencies.mean() / LIGHT
            factors[lengths < self.sites.longest] *= _NO_WEIGHT
        return replace(
            chunk, values=chunk.values * self.value_factors[cells], weights=chunk.weights * factors
        )


def calibrated(array: Interferometer, gains: Gains, sites: Sites) -> Interferometer:
    raw, values, weights = array.observation, gains.coherence / gains.baselines, gains.weight_factors
    observation = CalibratedObservation(
        raw.sources, raw.survey, raw.parts, raw.store, gains.lattice, values.ravel(), weights.ravel(), sites
    )
    return replace(array, observation=observation)
