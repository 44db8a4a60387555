"""Stokes I visibilities as every reader returns them: chunks that a row range describes."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.quantities import UvRange

LIGHT = 299_792_458.0


@dataclass(frozen=True)
class Field:
    id: int
    name: str
    centre: Direction
    """The phase centre."""
    pointing: Direction
    """Where the antennas looked, which rephasing does not change."""


@dataclass(frozen=True, eq=False)
class Window:
    """The selected channels of a spectral window. Each is equal to itself alone."""

    file: str
    id: int
    frequencies: Array
    widths: Array
    frame: str | None = "TOPOCENT"
    """As SPECSYS spells it."""
    rest_frequency: float | None = None


@dataclass(frozen=True)
class Telescope:
    name: str = ""
    dish: float | None = None
    """The typical antenna's diameter in metres."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows of one field and one window. What was dropped has value and weight 0."""

    field: Field
    window: Window
    telescope: Telescope
    uvw: Array
    """(rows, 3) in metres."""
    values: Array
    """(rows, channels)."""
    weights: Array
    """1/σ² of the real or the imaginary part."""

    @property
    def nbytes(self) -> int:
        return self.uvw.nbytes + self.values.nbytes + self.weights.nbytes

    def lengths(self) -> Array:
        """Projected baselines in wavelengths."""
        return np.outer(np.hypot(self.uvw[:, 0], self.uvw[:, 1]), self.window.frequencies / LIGHT)


@dataclass
class Reading:
    """What one range of rows held."""

    chunks: list[Chunk] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    """Visibilities by cause. Each counts once, under the first cause that applies."""
    notes: set[str] = field(default_factory=set)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Which of a file's data to use. None stands for all."""

    fields: tuple[int | str, ...] | None = None
    windows: tuple[int, ...] | None = None
    channels: slice = field(default_factory=lambda: slice(None))
    column: str | None = None
    uv_range: UvRange | None = None
    times: tuple[float, float] | None = None
    """Seconds since MJD 0."""
    scans: tuple[int, ...] | None = None
    antennas: tuple[str, ...] = ()
    """Names or numbers of those to keep, and, after a "!", of those to leave out."""
    lone_hands: bool = False
    """Let one parallel hand serve as Stokes I where the other is unusable."""


class VisibilitySource(Protocol):
    """A file and a selection. It holds nothing open, so any process can read any of its spans."""

    name: str
    date: str
    """Of the first row, in ISO 8601. Empty if unknown."""
    spans: tuple[range, ...]

    def read(self, rows: range) -> Reading: ...


def row_spans(rows: int, channels: int) -> tuple[range, ...]:
    """Spans of about a quarter of a million visibilities: few calls, and arrays that stay in the cache."""
    step = max(1, 2**18 // max(channels, 1))
    return tuple(range(start, min(start + step, rows)) for start in range(0, rows, step))
