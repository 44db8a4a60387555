"""A list of photons, as plain data that comes in chunks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

from astropy.coordinates import SkyCoord
from astropy.time import Time

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Labels
from csi_imaging.data.photons.gadf import Pointing, ResponseTables, RunResponses
from csi_imaging.data.photons.intervals import Intervals
from csi_imaging.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Events:
    """Some rows. A column that the file lacks is None."""

    places: SkyCoord
    """NaN where there is none."""
    galactic: SkyCoord | None = None
    """The file's own Galactic coordinates, which its mission's maps are binned from."""
    energy: Array | None = None
    """keV."""
    channel: Array | None = None
    time: Array | None = None
    in_good_time: Array | None = None


Chunks: TypeAlias = Callable[[], Iterable[Events]]


@dataclass(frozen=True, kw_only=True, eq=False)
class EventList:
    name: str
    """For messages."""
    count: int
    chunks: Chunks
    """Goes through the rows, as often as it is called."""
    stretches: tuple[Chunks, ...] = ()
    """Of a long file, the same rows in ranges, which another process can read for itself."""
    labels: Labels = field(default_factory=Labels)
    columns: tuple[str, ...] = ()
    """Which of `Events`' optional columns there are."""
    energy_limits: tuple[float, float] | None = None
    """The range that the list was cut to, if it says."""
    cones: tuple[tuple[SkyCoord, float], ...] = ()
    """Centres and radii, in radians, of the circles that the list was cut to."""
    pixel: float = 0.0
    """The step of positions that are whole pixel numbers, in radians."""
    good_times: Intervals | None = None
    """When any part of the detector was on."""
    live_time: float | None = None
    epoch: Time | None = None
    """Of TIME = 0."""
    pointing: Pointing | None = None
    observation_id: str = ""
    tables: ResponseTables = field(default_factory=ResponseTables)

    @property
    def responses(self) -> RunResponses | None:
        """None without an effective area."""
        if self.tables.area is None:
            return None
        if self.pointing is None:
            raise InputError(
                f"{self.name} has responses but no pointing",
                "Restore RA_PNT and DEC_PNT in its EVENTS header",
            )
        return self.tables.at(self.pointing)
