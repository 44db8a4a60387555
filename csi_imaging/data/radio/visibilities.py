"""Stokes I visibilities as every reader returns them: chunks that a row range describes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.quantities import UvRange

LIGHT = 299_792_458.0
SUBARRAY_STEP = 10_000  # Each subarray of a UVFITS file numbers its own antennas, so ours lie this far apart.
_SPAN = 2**18  # Visibilities read at a time: few calls, and arrays that stay in the cache.


@dataclass(frozen=True)
class Field:
    id: int
    name: str
    centre: Direction
    """The phase centre."""
    pointing: Direction
    """Where the antennas looked, which rephasing does not change."""
    body: str | None = None
    """The moving object that the phase centre follows. The directions are then those of one moment."""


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
    """One kind of baseline of an array."""

    name: str = ""
    dish: float | None = None
    """The diameter in metres."""
    site: tuple[float, ...] | None = field(default=None, compare=False)
    """The array's middle, in metres from the Earth's centre."""
    smaller: float | None = None
    """The diameter at the baseline's other end, if that differs."""

    @property
    def dishes(self) -> str:
        """In words, such as "12 m" or "12 m × 7 m"."""
        return " × ".join(f"{size:.3g} m" for size in (self.dish, self.smaller) if size)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Rows of one field, window and kind of baseline. What was dropped has value and weight 0."""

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
    antennas: Array | None = None
    """(rows, 2): keys of the source's `antennas`, in the file's order. None if it does not tell them."""
    file_rows: Array | None = None
    """The rows' numbers in the main table, among the random groups, or in the arrays."""
    correlations: tuple[str, ...] = ("I",)
    """Those whose mean the values are."""

    @property
    def arrays(self) -> dict[str, Array]:
        """All that has one entry a row."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def rows(self, taken: Array) -> "Chunk":
        cut: dict[str, Any] = {name: array[taken] for name, array in self.arrays.items()}
        return replace(self, **cut)


@dataclass(frozen=True)
class Remark:
    """A reader's word to the user. Those of one text are said once, with their subjects in place of {}."""

    text: str
    subject: int | str | None = None
    grave: bool = False
    """It is a warning."""


@dataclass
class Reading:
    """What one range of rows held."""

    chunks: list[Chunk] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    """Visibilities by cause. Each counts once, under the first cause that applies."""
    remarks: set[Remark] = field(default_factory=set)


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
    zeros: bool = False
    """Keep values that are exactly zero."""
    bodies: Mapping[str, Direction] = field(default_factory=dict, hash=False)
    """Where to draw moving objects that an earlier file has placed."""
    hand: int | None = None
    """Read one parallel hand alone: 0 for the first that the data have, 1 for the second, if any."""
    stokes: str = "I"
    """The parameter to read."""


class VisibilitySource(Protocol):
    """A file and a selection. It holds nothing open, so any process can read any of its spans."""

    @property
    def name(self) -> str: ...

    @property
    def date(self) -> str:
        """Of the first row, in ISO 8601. Empty if unknown."""

    @property
    def antennas(self) -> Mapping[int, str]:
        """Names by number. Rows may use numbers that the file gives no name."""

    @property
    def selection(self) -> Selection: ...

    @property
    def spans(self) -> tuple[range, ...]: ...

    def read(self, rows: range) -> Reading: ...


def row_spans(rows: int, channels: int) -> tuple[range, ...]:
    step = max(1, _SPAN // max(channels, 1))
    return tuple(range(start, min(start + step, rows)) for start in range(0, rows, step))
