"""An observation seen on a grid: its pointings, and its data in batches for each of them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.observation import Observation, Part
from csi_imaging.data.radio.visibilities import Chunk, Field, Telescope
from csi_imaging.instruments.interferometer.fourier import ACCURACY, Fourier
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.samples import Samples, samples_of
from csi_imaging.instruments.interferometer.wideband.nodes import FrequencyNodes
from csi_imaging.parallel.workers import ONE_THREAD, Outcome, Workers

# A job takes this many visibilities, or two for each pixel, so that the FFTs that it needs never
# cost more than its gridding.
_SMALLEST_JOB = 500_000
_SMALLEST_SHARED = 4_000_000  # Pixels of all pointings and planes. Their FFTs should outlast a message.


@dataclass(frozen=True, eq=False)
class Pointing:
    """Fields that see the sky through one beam, and the part of the image that it covers."""

    fields: frozenset[tuple[Field, Telescope]]
    region: tuple[slice, slice]
    beam: Array | None = None
    """Over the region. For a wide band, at each node."""

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.region
        return rows.stop - rows.start, columns.stop - columns.start

    def seen(self, sky: Array) -> Array:
        """The apparent sky, in the sky's precision."""
        return self._attenuated(sky[..., *self.region])

    def add_to(self, image: Array, apparent: Array) -> None:
        """The adjoint of `seen`."""
        image[..., *self.region] += self._attenuated(apparent)

    def _attenuated(self, patch: Array) -> Array:
        return patch if self.beam is None else patch * self.beam


@dataclass(frozen=True, eq=False)
class Batch:
    pointing: int
    start: int
    """The samples that earlier batches held. Every pass has the same batches."""
    samples: Samples


@dataclass(frozen=True)
class _Job:
    """Parts that one worker takes together. They do not depend on the workers, so no result does."""

    start: int
    parts: list[Part]


@dataclass(frozen=True, eq=False)
class Interferometer:
    observation: Observation
    grid: Grid
    pointings: tuple[Pointing, ...]
    workers: Workers = ONE_THREAD
    nodes: FrequencyNodes | None = None
    """With them, a sky has a plane for each."""
    stokes_count: int = 1
    """The Stokes parameters that are fitted together, each with an array like this."""

    @classmethod
    def without_beam(cls, observation: Observation, grid: Grid) -> "Interferometer":
        everywhere = slice(0, grid.shape[0]), slice(0, grid.shape[1])
        return cls(observation, grid, (Pointing(frozenset(observation.survey.fields), everywhere),))

    def each_batch(self, work: Callable[[Batch], Outcome]) -> Iterator[Outcome]:
        """One pass over the data: what `work` makes of each batch. It runs on several at once."""
        for outcomes in self.workers.map(partial(self._do, work), self.jobs):
            yield from outcomes

    def _do(self, work: Callable[[Batch], Outcome], job: _Job) -> list[Outcome]:
        chunks = (chunk for part in job.parts for chunk in self.observation.read(part))
        return [work(batch) for batch in self.batches_of(chunks, job.start)]

    def batches_of(self, chunks: Iterable[Chunk], start: int = 0) -> Iterator[Batch]:
        """One for each pointing that has any of these chunks."""
        grouped: dict[int, list[Chunk]] = defaultdict(list)
        for chunk in chunks:
            index = self._pointing_of.get((chunk.field, chunk.telescope))
            if index is not None and len(chunk.uvw):  # An excerpt may have taken no row.
                grouped[index].append(chunk)
        for index in list(grouped):
            samples = samples_of(grouped.pop(index), self.grid)
            yield Batch(index, start, samples)
            start += len(samples)

    @cached_property
    def jobs(self) -> list[_Job]:
        limit = max(_SMALLEST_JOB, 2 * max(math.prod(pointing.shape) for pointing in self.pointings))
        jobs: list[_Job] = []
        start = 0
        for part, counts in self.observation.parts.items():
            if size := sum(count for key, count in counts.items() if key in self._pointing_of):
                if not jobs or start - jobs[-1].start >= limit:
                    jobs.append(_Job(start, []))
                jobs[-1].parts.append(part)
                start += size
        return jobs

    @cached_property
    def _pointing_of(self) -> dict[tuple[Field, Telescope], int]:
        return {key: index for index, pointing in enumerate(self.pointings) for key in pointing.fields}

    def fourier(self, pointing: int, w_term: bool = False, accuracy: float = ACCURACY) -> Fourier:
        """Between the pointing's region and its visibilities."""
        part = self.pointings[pointing]
        y, x = (
            cut.start + n // 2 - whole // 2
            for cut, n, whole in zip(part.region, part.shape, self.grid.shape, strict=True)
        )
        scale = self.grid.scale
        return Fourier(part.shape, scale, (-x * scale, y * scale), w_term, accuracy)

    @property
    def sky_shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.nodes is None else (len(self.nodes), *self.grid.shape)

    def band_mean(self, sky: Array) -> Array:
        """Under the data's weights."""
        return sky if self.nodes is None else np.tensordot(self.nodes.weights, sky, 1)

    def without_nodes(self) -> "Interferometer":
        """For images of the whole band, with its mean beams."""
        if self.nodes is None:
            return self
        pointings = (p if p.beam is None else replace(p, beam=self.band_mean(p.beam)) for p in self.pointings)
        return replace(self, nodes=None, pointings=tuple(pointings))

    def predict(self, batch: Batch, sky: Array, w_term: bool, accuracy: float = ACCURACY) -> Array:
        apparent, samples = self.pointings[batch.pointing].seen(sky), batch.samples
        each = self.fourier(batch.pointing, w_term, accuracy).predictions(
            samples.uvw, apparent.reshape(-1, *apparent.shape[-2:]), samples.rows if w_term else None
        )
        if self.nodes is None:
            return next(each)
        total = np.zeros(len(samples), complex)
        for share, values in zip(samples.by_channel(self.nodes.shares), each, strict=True):
            total += np.multiply(values, share, out=values)
        return total

    def apparent_image(self, batch: Batch, values: Array, w_term: bool, accuracy: float = ACCURACY) -> Array:
        """The adjoint of `predict`, but for the pointing's beam and region."""
        fourier, samples = self.fourier(batch.pointing, w_term, accuracy), batch.samples
        rows = samples.rows if w_term else None
        if self.nodes is None:
            return next(fourier.images(samples.uvw, [values], rows))
        by_node = (share * values for share in samples.by_channel(self.nodes.shares))
        return np.array(list(fourier.images(samples.uvw, by_node, rows)))

    def add_adjoint(
        self, total: Array, batch: Batch, values: Array, w_term: bool, accuracy: float = ACCURACY
    ) -> None:
        """Adds the adjoint of `predict` to an array of the sky's shape."""
        self.pointings[batch.pointing].add_to(total, self.apparent_image(batch, values, w_term, accuracy))

    def sensitivity(self, weights: Array) -> Array:
        """Σ weight · beam² over the pointings, for the summed weight of each."""
        total = np.zeros(self.sky_shape)
        for pointing, weight in zip(self.pointings, weights, strict=True):
            pointing.add_to(total, weight * pointing.seen(np.broadcast_to(1.0, total.shape)))
        return total

    @property
    def corner_w_phase(self) -> float:
        """In radians, rms over the baselines."""
        survey = self.observation.survey
        return float(-2 * np.pi * np.sqrt(survey.moments[2] / survey.total.weight) * self.grid.depth().min())

    @property
    def shares_products(self) -> bool:
        """Whether the cluster's workers keep the PSFs, each a part of them, and convolve for the solver."""
        planes = self.stokes_count * math.prod(self.sky_shape[:-2])
        pixels = planes * sum(math.prod(pointing.shape) for pointing in self.pointings)
        return self.workers.remote and planes * len(self.pointings) > 1 and pixels >= _SMALLEST_SHARED

    @property
    def has_beam(self) -> bool:
        return any(pointing.beam is not None for pointing in self.pointings)
