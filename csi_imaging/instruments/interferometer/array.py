"""An observation seen on a grid: its pointings, and its data in batches for each of them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.observation import Observation
from csi_imaging.data.visibilities import Chunk, Field, Telescope
from csi_imaging.instruments.interferometer.fourier import ACCURACY, Fourier
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.samples import Samples, samples_of

# A batch holds this many visibilities, or two for each pixel, so that the FFT that each batch needs
# never costs more than its gridding.
_SMALLEST_BATCH = 500_000


@dataclass(frozen=True, eq=False)
class Pointing:
    """Fields that see the sky through one beam, and the part of the image that it covers."""

    fields: frozenset[tuple[Field, Telescope]]
    region: tuple[slice, slice]
    beam: Array | None = None
    """Over the region."""

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.region
        return rows.stop - rows.start, columns.stop - columns.start

    def seen(self, sky: Array) -> Array:
        """The apparent sky, in the sky's precision."""
        return self._attenuated(sky[self.region])

    def add_to(self, image: Array, apparent: Array) -> None:
        """The adjoint of `seen`."""
        image[self.region] += self._attenuated(apparent)

    def _attenuated(self, patch: Array) -> Array:
        return patch if self.beam is None else patch * self.beam


@dataclass(frozen=True, eq=False)
class Batch:
    pointing: int
    start: int
    """The samples that earlier batches held. Every pass has the same batches."""
    samples: Samples


@dataclass(frozen=True, eq=False)
class Interferometer:
    observation: Observation
    grid: Grid
    pointings: tuple[Pointing, ...]
    threads: int = 1

    @classmethod
    def without_beam(cls, observation: Observation, grid: Grid, threads: int = 1) -> "Interferometer":
        everywhere = slice(0, grid.shape[0]), slice(0, grid.shape[1])
        return cls(observation, grid, (Pointing(frozenset(observation.survey.fields), everywhere),), threads)

    def batches(self) -> Iterator[Batch]:
        """One pass over the data."""
        start = 0
        for pointing, chunks in self._grouped_chunks():
            samples = samples_of(chunks, self.grid)
            yield Batch(pointing, start, samples)
            start += len(samples)

    def _grouped_chunks(self) -> Iterator[tuple[int, list[Chunk]]]:
        places = {key: index for index, pointing in enumerate(self.pointings) for key in pointing.fields}
        limit = max(_SMALLEST_BATCH, 2 * max(math.prod(pointing.shape) for pointing in self.pointings))
        waiting: dict[int, list[Chunk]] = defaultdict(list)
        held = 0
        for chunk in self.observation:
            if (index := places.get((chunk.field, chunk.telescope))) is not None:
                waiting[index].append(chunk)
                held += chunk.values.size
            if held >= limit:
                yield from waiting.items()
                waiting, held = defaultdict(list), 0
        yield from waiting.items()

    def fourier(self, pointing: int, w_term: bool = False, accuracy: float = ACCURACY) -> Fourier:
        """Between the pointing's region and its visibilities."""
        part = self.pointings[pointing]
        y, x = (
            cut.start + n // 2 - whole // 2
            for cut, n, whole in zip(part.region, part.shape, self.grid.shape, strict=True)
        )
        scale = self.grid.scale
        return Fourier(part.shape, scale, (-x * scale, y * scale), w_term, accuracy, self.threads)

    def predict(self, batch: Batch, sky: Array, w_term: bool, accuracy: float = ACCURACY) -> Array:
        apparent = self.pointings[batch.pointing].seen(sky)
        return self.fourier(batch.pointing, w_term, accuracy).predict(batch.samples.uvw, apparent)

    def sensitivity(self, weights: Array) -> Array:
        """Σ weight · beam² over the pointings, for the summed weight of each."""
        total = np.zeros(self.grid.shape)
        for pointing, weight in zip(self.pointings, weights, strict=True):
            pointing.add_to(total, weight * pointing.seen(self._ones))
        return total

    @cached_property
    def _ones(self) -> Array:
        return np.broadcast_to(1.0, self.grid.shape)

    @property
    def has_beam(self) -> bool:
        return any(pointing.beam is not None for pointing in self.pointings)
