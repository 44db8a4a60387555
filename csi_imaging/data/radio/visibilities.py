"""Stokes I visibilities as every reader returns them: chunks that a row range describes."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.quantities import UvRange

LIGHT = 299_792_458.0
_SPAN = 2**18  # Visibilities read at a time: few calls, and arrays that stay in the cache.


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
    """The selected channels of a spectral window."""

    file: str
    id: int
    frequencies: Array
    widths: Array
    frame: str | None = "TOPOCENT"
    """As SPECSYS spells it."""
    rest_frequency: float | None = None
    first_channel: int = 0

    @property
    def channels(self) -> slice:
        """Where they lie in the file."""
        return slice(self.first_channel, self.first_channel + len(self.frequencies))

    @property
    def _identity(self) -> tuple[str, int, bytes]:
        """By value, because a cluster's workers hand back copies."""
        return self.file, self.id, self.frequencies.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


@dataclass(frozen=True)
class Telescope:
    name: str = ""
    dish: float | None = None
    """The typical antenna's diameter in metres."""
    site: tuple[float, ...] | None = field(default=None, compare=False)
    """The array's middle, in metres from the Earth's centre."""
    mixed: bool = field(default=False, compare=False)
    """Its dishes differ much in size."""

    @classmethod
    def of(cls, name: str, diameters: Array, site: Array | None) -> "Telescope":
        """Diameters that are not positive were never set."""
        dishes = np.sort(diameters[diameters > 0])
        place = None if site is None else tuple(np.nan_to_num(site).tolist())
        if not len(dishes):
            return cls(name, None, place)
        return cls(name, float(dishes[len(dishes) // 2]), place, bool(dishes[-1] > 1.2 * dishes[0]))


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows of one field and one window. What was dropped has value and weight 0."""

    field: Field
    window: Window
    telescope: Telescope
    times: Array
    """Seconds since MJD 0, or NaN."""
    uvw: Array
    """(rows, 3) in metres."""
    values: Array
    """(rows, channels)."""
    weights: Array
    """1/σ² of the real or the imaginary part."""

    @property
    def nbytes(self) -> int:
        return self.times.nbytes + self.uvw.nbytes + self.values.nbytes + self.weights.nbytes

    def rows(self, taken: Array) -> "Chunk":
        return replace(
            self,
            times=self.times[taken],
            uvw=self.uvw[taken],
            values=self.values[taken],
            weights=self.weights[taken],
        )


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
    frequencies: tuple[float, float] | None = None
    """Of the channels' centres, without the upper end."""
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

    @property
    def name(self) -> str: ...

    @property
    def date(self) -> str:
        """Of the first row, in ISO 8601. Empty if unknown."""

    @property
    def selection(self) -> Selection: ...

    @property
    def spans(self) -> tuple[range, ...]: ...

    def read(self, rows: range) -> Reading: ...


def row_spans(rows: int, channels: int) -> tuple[range, ...]:
    step = max(1, _SPAN // max(channels, 1))
    return tuple(range(start, min(start + step, rows)) for start in range(0, rows, step))
