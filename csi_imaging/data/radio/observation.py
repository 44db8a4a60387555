"""Several sources of visibilities as one stream that can be read again and again."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from csi_imaging.data.radio.record_store import RecordStore
from csi_imaging.data.radio.survey import Survey
from csi_imaging.data.radio.visibilities import Chunk, Field, Reading, Telescope, VisibilitySource

Part = tuple[int, range]
"""The number of a source and a range of its rows: a piece that can be read on its own."""

_EXCERPTED_PARTS = 16
_reader = threading.Lock()


def read_rows(source: VisibilitySource, rows: range) -> Reading:
    """One thread at a time: neither casacore's tables nor astropy's warnings bear more."""
    with _reader:
        return source.read(rows)


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    sources: tuple[VisibilitySource, ...]
    survey: Survey
    parts: Mapping[Part, Mapping[tuple[Field, Telescope], int]]
    """Those that hold anything usable, with their number of visibilities for each field."""
    store: RecordStore[Chunk]
    """A file's own layout is ten times slower to read."""

    def read(self, part: Part) -> list[Chunk]:
        return self.store.get(part) or read_rows(self.sources[part[0]], part[1]).chunks

    @property
    def sampled_parts(self) -> list[Part]:
        """A few, from all through the data."""
        return list(self.parts)[:: -(-len(self.parts) // _EXCERPTED_PARTS)]

    def excerpt(self, size: int) -> Iterator[Chunk]:
        """About this many visibilities, in rows from all through the data."""
        chosen = self.sampled_parts
        share = size / sum(sum(self.parts[part].values()) for part in chosen)
        rng = np.random.default_rng(0)  # A stride could keep to a few baselines.
        for part in chosen:
            for chunk in self.read(part):
                yield chunk.rows(np.flatnonzero(rng.random(len(chunk.uvw)) < share))

    def __iter__(self) -> Iterator[Chunk]:
        for part in self.parts:
            yield from self.read(part)
