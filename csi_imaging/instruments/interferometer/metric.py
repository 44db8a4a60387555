"""M = Σ beam · PSF ∗ (beam · sky) over the pointings. It does not depend on the sky."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.convolution import Convolution
from csi_imaging.instruments.interferometer.fourier import SINGLE_ACCURACY
from csi_imaging.instruments.interferometer.gridding import Spread
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.model.likelihood import Metric
from csi_imaging.spaces.space import Space

_LEAST_HOLE = 1.5  # Fringes of the shortest baseline across the image. With fewer, it sees every wave.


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
            # Noise of random phase is the same noise about any centre. What its gridding leaks into the
            # holes of the uv plane must stay below the prior's precision, so it cannot be rougher.
            fourier = replace(self.array.fourier(index, False, SINGLE_ACCURACY), offset=(0.0, 0.0))
            noise, factor = coverage.noise(rng)
            self.array.pointings[index].add_to(total, factor * fourier.image(coverage.uv, noise))
        return total

    def between(self, pixels: Array) -> Array:
        total = np.zeros((len(pixels), len(pixels)))
        places = np.array(np.unravel_index(pixels, self.array.grid.shape))
        for pointing, psf in zip(self.array.pointings, self.spread.psfs, strict=True):
            ny, nx = pointing.shape
            y, x = places - [[part.start] for part in pointing.region]
            seen = np.flatnonzero((y >= 0) & (y < ny) & (x >= 0) & (x < nx))
            y, x = y[seen], x[seen]
            beam = np.ones(len(seen)) if pointing.beam is None else pointing.beam[y, x].astype(float)
            total[np.ix_(seen, seen)] += beam[:, None] * psf[ny + y[:, None] - y, nx + x[:, None] - x] * beam
        return total

    def unseen_waves(self) -> LongWaves | None:
        return self._unseen_waves

    @cached_property
    def _unseen_waves(self) -> LongWaves | None:
        """A mosaic's beams fill the hole of the uv plane in part, and make M no convolution."""
        if [pointing.shape for pointing in self.array.pointings] != [self.array.grid.shape]:
            return None
        shortest = np.median(np.hypot(*self.coverages[0].shortest))
        cycles = float(shortest * max(self.array.fourier(0).field_of_view))
        return LongWaves(self.spread.psfs[0], cycles) if cycles > _LEAST_HOLE else None

    def response(self, space: Space) -> Array:
        if self._response is None or self._response[0] is not space:
            self._response = space, space.transfer(self.psf).clip(0)
        return self._response[1]
