"""M = Σ beam · PSF ∗ (beam · sky) over the pointings. It does not depend on the sky."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.contracts import Metric, Space
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.convolution import Convolution
from csi_imaging.instruments.interferometer.gridding import Spread

# What a draw's gridding leaks into the holes of the uv plane must stay below the prior's precision.
_DRAW_ACCURACY = 1e-6


class InterferometerMetric(Metric):
    def __init__(self, array: Interferometer, spread: Spread, weights: Array) -> None:
        self.array, self.spread, self.coverages = array, spread, spread.coverages
        self.psf = spread.psf(array.grid.shape)
        self.convolutions = [Convolution(psf) for psf in spread.psfs]
        if array.has_beam:
            self.sensitivity = np.sqrt(array.sensitivity(weights) / weights.sum())
        self._response: tuple[Space, Array] | None = None

    def apply(self, change: Array) -> Array:
        if not self.array.has_beam:
            return self.convolutions[0](change)
        total = np.zeros_like(change)
        for pointing, convolve in zip(self.array.pointings, self.convolutions, strict=True):
            pointing.add_to(total, convolve(pointing.seen(change)))
        return total

    def draw(self, rng: np.random.Generator) -> Array:
        total = np.zeros(self.array.grid.shape)
        for index, coverage in enumerate(self.coverages):
            # Noise of random phase is the same noise about any centre.
            fourier = replace(self.array.fourier(index, False, _DRAW_ACCURACY), offset=(0.0, 0.0), threads=1)
            self.array.pointings[index].add_to(total, fourier.image(coverage.uv, coverage.noise(rng)))
        return total

    def response(self, space: Space) -> Array:
        if self._response is None or self._response[0] is not space:
            self._response = space, space.transfer(self.psf).clip(0)
        return self._response[1]
