"""The table of a moving body's positions, as it lies in a Measurement Set's FIELD table."""

from dataclasses import dataclass
from pathlib import Path

import erfa
import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.errors import InputError
from csi_imaging.io.radio.ms.frames import Unplaced, placed, radians_per_unit
from csi_imaging.io.radio.ms.tables import opened
from csi_imaging.io.radio.row_selection import iso_date


@dataclass(frozen=True, eq=False)
class Ephemeris:
    body: str
    frame: str
    times: Array
    """Seconds since MJD 0, ascending."""
    vectors: Array

    def at(self, time: float) -> Direction:
        if not self.times[0] <= time <= self.times[-1]:
            span = " to ".join(iso_date(end) for end in self.times[[0, -1]])
            raise Unplaced(f"follows an ephemeris from {span}, which does not cover {iso_date(time)}")
        longitude, latitude = erfa.c2s([np.interp(time, self.times, part) for part in self.vectors.T])
        return placed(longitude, latitude, self.frame, time)


def find_ephemeris(folder: Path, number: int) -> Ephemeris | None:
    """In the FIELD table's folder."""
    if (path := next(iter(sorted(folder.glob(f"EPHEM{number}_*.tab"))), None)) is None:
        return None
    try:
        with opened(path) as table:
            keywords, times = table.getkeywords(), table.getcol("MJD") * erfa.DAYSEC
            angles = [table.getcol(name) * radians_per_unit(table, name, "deg") for name in ("RA", "DEC")]
    except InputError:
        raise Unplaced(f"follows the ephemeris {path.name}, which cannot be read") from None
    if not len(times):
        raise Unplaced(f"follows the ephemeris {path.name}, which is empty")
    system = str(keywords.get("posrefsys", "")).upper()
    frame = next((name for name in ("J2000", "B1950", "APP", "TOPO", "ICR") if name in system), "APP")
    order, body = np.argsort(times), str(keywords.get("NAME", "")).strip() or path.stem
    return Ephemeris(body, "ICRS" if frame == "ICR" else frame, times[order], erfa.s2c(*angles)[order])
