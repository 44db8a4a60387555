"""M = Σ beam · PSF ∗ (beam · sky) over the pointings. It does not depend on the sky.

For a wide band, sky and beam have a plane for each node, and the PSF is a matrix over them.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.convolution import Convolution
from csi_imaging.instruments.interferometer.gridding import Spread
from csi_imaging.instruments.interferometer.wideband.nodes import pair_places
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.model.metric import SharedMetric, reciprocal_of
from csi_imaging.parallel.workers import ONE_THREAD, Resident
from csi_imaging.spaces.space import Space

_LEAST_HOLE = 1.5  # Fringes of the shortest baseline across the image. With fewer, it sees every wave.
_MOSAIC_WAVES = 12  # along an axis


class InterferometerMetric(SharedMetric):
    def __init__(self, array: Interferometer, spread: Spread, weights: Array) -> None:
        self.array, self.spread, self.coverages = array, spread, spread.coverages
        self._kept: dict[int, list[list[Resident[Array, Array]]]] = {}
        self._residents(0)
        if array.has_beam:
            self.sensitivity = np.sqrt(array.sensitivity(weights) / weights.sum())
        self._response: tuple[Space, Array] | None = None

    @property
    def psf(self) -> Array:
        return _of_flat_spectrum(self.spread.psf(self.array.grid.shape))

    def apply(self, change: Array) -> Array:
        return self.begin(change, 0)()

    def begin(self, change: Array, turn: int) -> Callable[[], Array]:
        pointings, shared = self.array.pointings, self.array.shares_products
        begun = (self.convolving(index, each.seen(change), turn) for index, each in enumerate(pointings))
        outcomes = iter(list(begun)) if shared else begun

        def summed() -> Array:
            if not self.array.has_beam:
                return next(outcomes)()
            total = np.zeros_like(change)
            for pointing, outcome in zip(pointings, outcomes, strict=True):
                pointing.add_to(total, outcome())
            return total

        return summed

    def convolving(self, pointing: int, apparent: Array, turn: int = 0) -> Callable[[], Array]:
        """Begins the convolution with this pointing's PSF."""
        rows = [begin(apparent) for begin in self._residents(turn)[pointing]]
        return rows[0] if len(rows) == 1 else lambda: np.array([row() for row in rows])

    def _residents(self, turn: int) -> list[list[Resident[Array, Array]]]:
        """For each pointing. On a cluster each node has its own, and so has each turn."""
        shared = self.array.shares_products
        if (turn := turn * shared) not in self._kept:
            keep = (self.array.workers if shared else ONE_THREAD).keep
            self._kept[turn] = [
                [keep(partial(Convolution, psf[row], True)) for row in pair_places(len(psf))]
                if shared and psf.ndim == 3
                else [keep(partial(Convolution, psf))]
                for psf in self.spread.psfs
            ]
        return self._kept[turn]

    def draw(self, rng: np.random.Generator) -> Array:
        total = np.zeros(self.array.sky_shape)
        for index, coverage in enumerate(self.coverages):
            noise, factor = coverage.noise(rng)
            planes = np.array(self.array.fourier(index).noise_images(coverage.uv, noise), float)
            self.array.pointings[index].add_to(total, factor * (planes[0] if total.ndim == 2 else planes))
        return total

    def between(self, pixels: Array) -> Array:
        return self.between_planes(pixels, np.ones((1, len(pixels))))

    def between_planes(self, pixels: Array, factors: Array) -> Array:
        total = np.zeros((len(pixels), len(pixels)))
        places = np.array(np.unravel_index(pixels, self.array.grid.shape))
        for pointing, psf in zip(self.array.pointings, self.spread.psfs, strict=True):
            ny, nx = pointing.shape
            y, x = places - [[part.start] for part in pointing.region]
            seen = np.flatnonzero((y >= 0) & (y < ny) & (x >= 0) & (x < nx))
            y, x = y[seen], x[seen]
            gains = factors[:, seen] * (1 if pointing.beam is None else pointing.beam[..., y, x])
            lags = (ny + y[:, None] - y) * (2 * nx) + nx + x[:, None] - x
            entries = psf.reshape(-1, 4 * ny * nx).take(lags, axis=1)
            terms = np.ndenumerate(pair_places(len(entries)))
            total[np.ix_(seen, seen)] += sum(
                gains[p][:, None] * entries[at] * gains[q] for (p, q), at in terms
            )
        return total

    def unseen_waves(self) -> LongWaves | None:
        return self._unseen_waves

    @cached_property
    def _unseen_waves(self) -> LongWaves | None:
        shortest = np.median(np.hypot(*self.coverages[0].shortest))
        cycles = float(shortest * max(self.array.grid.shape) * self.array.grid.scale)
        if cycles <= _LEAST_HOLE:
            return None
        if [pointing.shape for pointing in self.array.pointings] == [self.array.grid.shape]:
            return LongWaves(_of_flat_spectrum(self.spread.psfs[0]), cycles)
        # A mosaic's M is no convolution, so each wave costs a product.
        waves = LongWaves(np.zeros(2 * np.array(self.array.grid.shape)), cycles, _MOSAIC_WAVES)
        scale = np.broadcast_to(reciprocal_of(self.sensitivity), self.array.sky_shape).astype(np.float32)
        planes = tuple(range(scale.ndim - 2))
        return waves.with_metric(
            waves.matrix_of(lambda wave: np.sum(scale * self.apply(scale * wave), planes))
        )

    def response(self, space: Space) -> Array:
        if self._response is None or self._response[0] is not space:
            if self.array.nodes is None:
                self._response = space, space.transfer(self.psf).clip(0)
            else:
                pairs = np.array([space.transfer(psf) for psf in self.spread.psf(self.array.grid.shape)])
                self._response = space, pairs[pair_places(len(pairs))]
        return self._response[1]


def _of_flat_spectrum(psf: Array) -> Array:
    return psf if psf.ndim == 2 else np.tensordot(np.bincount(pair_places(len(psf)).ravel()), psf, 1)
