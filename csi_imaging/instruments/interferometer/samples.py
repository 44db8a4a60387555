"""Visibilities as flat lists of points in the uvw space of an image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT, Chunk, Window
from csi_imaging.instruments.interferometer.fourier import Rows
from csi_imaging.instruments.interferometer.grid import Grid


@dataclass(frozen=True, eq=False)
class Origin:
    """The rows of the chunk that a run of samples came from."""

    window: Window
    correlations: tuple[str, ...]
    times: Array
    antennas: Array | None
    counts: Array | int
    """The samples in each row."""


@dataclass(frozen=True, eq=False)
class Samples:
    uvw: Array
    """(3, n) in wavelengths."""
    values: Array
    weights: Array
    runs: tuple[tuple[Window, slice], ...]
    """Where each chunk's samples lie."""
    masks: tuple[Array, ...] = field(default=(), kw_only=True)
    """For each run, (rows, channels): those that it holds."""
    origins: tuple[Origin, ...] = field(default=(), kw_only=True)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def rows(self) -> Rows:
        """With their channels, if all have the same ones in ascending order."""
        frequencies = [window.frequencies for window, _ in self.runs]
        alike = bool(self.masks) and all(np.array_equal(each, frequencies[0]) for each in frequencies)
        if not (alike and np.all(np.diff(frequencies[0]) > 0)):
            return Rows.of_single_channel(self.uvw)
        mask = np.vstack([mask[mask.any(axis=1)] for mask in self.masks])
        counts, wavelengths = mask.sum(axis=1), LIGHT / frequencies[0][mask.argmax(axis=1), None]
        return Rows(self.uvw.T[np.cumsum(counts) - counts] * wavelengths, frequencies[0], mask)

    def by_channel(self, function: Callable[[Array], Array]) -> Array:
        """A function of a window's frequencies, along its last axis, for each sample."""
        parts = [
            function(window.frequencies).take(np.broadcast_to(np.arange(mask.shape[1]), mask.shape)[mask], -1)
            for (window, _), mask in zip(self.runs, self.masks, strict=True)
        ]
        return np.concatenate(parts, axis=-1)


def samples_of(chunks: Sequence[Chunk], grid: Grid) -> Samples:
    """Rotated and rephased to the grid's centre, which is exact for any field of view."""
    used = [chunk.weights > 0 for chunk in chunks]
    ends = np.cumsum([0, *map(np.count_nonzero, used)])
    runs = tuple((chunk.window, slice(ends[i], ends[i + 1])) for i, chunk in enumerate(chunks))
    origins = tuple(
        Origin(c.window, c.correlations, c.times, c.antennas, m.shape[1] if m.all() else m.sum(axis=1))
        for c, m in zip(chunks, used, strict=True)
    )
    samples = Samples(np.empty((3, ends[-1])), np.empty(ends[-1], complex), np.empty(ends[-1]), runs)
    for chunk, mask, (window, run) in zip(chunks, used, runs, strict=True):
        taken = slice(None) if run.stop - run.start == mask.size else mask.ravel()
        uvw, values, scales = chunk.uvw, chunk.values, window.frequencies / LIGHT
        if chunk.field.centre != grid.centre:
            rotation = grid.axes @ chunk.field.centre.axes(grid.centre.equator).T
            delay = uvw @ (rotation[2] - [0, 0, 1])
            uvw, values = uvw @ rotation.T, values * np.exp(-2j * np.pi * np.outer(delay, scales))
        if isinstance(taken, slice):
            for row, metres in zip(samples.uvw, uvw.T, strict=True):
                np.outer(metres, scales, out=row[run].reshape(mask.shape))
        else:
            for row, metres in zip(samples.uvw, uvw.T, strict=True):
                row[run] = np.outer(metres, scales)[mask]
        samples.values[run] = values.ravel()[taken]
        samples.weights[run] = chunk.weights.ravel()[taken]
    return replace(samples, masks=tuple(used), origins=origins)
