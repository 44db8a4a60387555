"""Where each field of a Measurement Set lies.

The correlator follows a moving centre, so its data are those of a sky that stands still. Such a field
only needs a place to be drawn at: that of its body when it was first observed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.visibilities import Field, Remark
from csi_imaging.io.radio.ms import frames
from csi_imaging.io.radio.ms.ephemeris import find_ephemeris
from csi_imaging.io.radio.ms.frames import Unplaced
from csi_imaging.io.radio.ms.tables import opened
from csi_imaging.io.radio.row_selection import iso_date

_LARGEST_OFFSET = np.radians(2)  # From an ephemeris. A larger one is a position.
_SAME = 1e-13  # Radians: what rounding leaves between equal directions.


@dataclass(frozen=True, eq=False)
class Placement:
    field: Field
    turn: Array | None = None
    """What UVW is multiplied by for v to point north."""
    remarks: tuple[Remark, ...] = ()


@dataclass(frozen=True)
class _Track:
    body: str
    at: Callable[[float], Direction]
    offsets: bool = False
    """The FIELD table's directions count from it."""


class FieldTable:
    """`first_times` gives the time of each selected field's first row, at the cost of a pass over TIME."""

    def __init__(
        self,
        path: Path,
        uvw_frame: str,
        first_times: Callable[[], Mapping[int, float]],
        bodies: Mapping[str, Direction],
    ) -> None:
        self.bodies = dict(bodies)
        """Where each is drawn."""
        self.placements: dict[int, Placement | str] = {}
        """A field that has no place is given by the reason."""
        with opened(path, "FIELD") as table:
            rows = range(table.nrows())
            times = {} if all(_is_fixed(table, row) for row in rows) else first_times()
            for row in sorted(rows, key=lambda row: times.get(row, np.inf)):
                if row in times or _is_fixed(table, row):
                    try:
                        self.placements[row] = self._place(table, row, times.get(row, 0.0), uvw_frame)
                    except Unplaced as reason:
                        self.placements[row] = str(reason)

    def _place(self, table: Any, row: int, time: float, uvw_frame: str) -> Placement:
        track, remarks = _track(table, row)
        centre = _direction(table, "PHASE_DIR", row, time, track)
        field = Field(row, table.getcell("NAME", row), centre, _pointing(table, row, time, track, centre))
        if track is not None:
            now = track.at(time)
            if track.body not in self.bodies:
                self.bodies[track.body] = now
            text = f"The phase centre follows {track.body}, which is drawn at {self.bodies[track.body]}"
            text += f", its place on {iso_date(time)}" if self.bodies[track.body] is now else ""
            carried = partial(_carried, start=now, end=self.bodies[track.body])
            field = replace(field, centre=carried(centre), pointing=carried(field.pointing), body=track.body)
            return Placement(field, remarks=(Remark(text),) if self.bodies[track.body] is now else ())
        frame = frames.frame_of(table, "PHASE_DIR", row)
        if frame == uvw_frame and frame not in frames.EQUATORS:
            longitude, latitude = _terms(table, "PHASE_DIR", row)[0]
            return Placement(field, frames.turn_to_north(longitude, latitude, frame, time), remarks)
        return Placement(field, remarks=remarks)


def _ephemeris_id(table: Any, row: int) -> int:
    return table.getcell("EPHEMERIS_ID", row) if "EPHEMERIS_ID" in table.colnames() else -1


def _is_fixed(table: Any, row: int) -> bool:
    if _ephemeris_id(table, row) >= 0 or table.getcell("NUM_POLY", row) > 0:
        return False
    return frames.frame_of(table, "PHASE_DIR", row) in frames.EQUATORS


def _terms(table: Any, column: str, row: int) -> Array:
    """(orders, 2): the polynomial in time, in radians and seconds."""
    if column not in table.colnames() or not table.iscelldefined(column, row):
        raise Unplaced("is missing")
    cell = np.ravel(table.getcell(column, row))
    if not cell.size or cell.size % 2:
        raise Unplaced("is not a pair of angles")
    orders = max(table.getcell("NUM_POLY", row), 0) + 1
    return cell.reshape(-1, 2)[:orders] * frames.radians_per_unit(table, column, "rad")


def _track(table: Any, row: int) -> tuple[_Track | None, tuple[Remark, ...]]:
    """What the field follows, if it moves."""
    frame, terms = frames.frame_of(table, "PHASE_DIR", row), _terms(table, "PHASE_DIR", row)
    if terms[1:].any():  # As in casacore, a polynomial overrules an ephemeris.
        # Rows of one name and origin of time are a mosaic. With other origins they go on with the track.
        label = [(table.getcell("NAME", n), table.getcell("TIME", n)) for n in range(row + 1)]
        first = label.index(label[row])
        return _Track(label[row][0] or f"field {first}", partial(_direction, table, "PHASE_DIR", first)), ()
    number = _ephemeris_id(table, row)
    if number >= 0 and (ephemeris := find_ephemeris(Path(table.name()), number)):
        return _Track(ephemeris.body, ephemeris.at, offsets=True), ()
    if frame in frames.BODIES:
        return _Track(frame.title(), partial(frames.placed, 0.0, 0.0, frame)), ()
    if number < 0:
        return None, ()
    if np.hypot(*np.angle(np.exp(1j * terms[0]))) < _LARGEST_OFFSET:
        raise Unplaced(f"follows an ephemeris, and FIELD/EPHEM{number}_*.tab is missing")
    text = "The ephemeris of field {} is missing, so PHASE_DIR is taken as a position and not as an offset"
    return None, (Remark(text, row, grave=True),)


def _direction(table: Any, column: str, row: int, time: float, track: _Track | None = None) -> Direction:
    terms = _terms(table, column, row)
    longitude, latitude = np.polynomial.polynomial.polyval(time - table.getcell("TIME", row), terms)
    if track is not None and track.offsets:
        if not np.isfinite(longitude + latitude):
            raise Unplaced("is not on the sky")
        return frames.shifted(track.at(time), longitude, latitude)
    return frames.placed(longitude, latitude, frames.frame_of(table, column, row), time)


def _pointing(table: Any, row: int, time: float, track: _Track | None, centre: Direction) -> Direction:
    """Rephasing moves PHASE_DIR and leaves one or both of the others behind."""
    for column in ("REFERENCE_DIR", "DELAY_DIR"):
        try:
            terms, other = _terms(table, column, row), _direction(table, column, row, time, track)
        except Unplaced:
            continue
        # Zeros were never set. Beside a moving centre, a position that stands still is a stale one.
        if track is None:
            is_set = terms.any()
        elif track.offsets:
            is_set = np.hypot(*terms[0]) < _LARGEST_OFFSET
        else:
            is_set = terms[1:].any()
        if is_set and other.separation(centre) > _SAME:
            return other
    return centre


def _carried(direction: Direction, start: Direction, end: Direction) -> Direction:
    """As far east and north of `end` as it is of `start`."""
    if start == end:
        return direction
    if direction.separation(start) < _SAME:
        return end
    cosines = start.axes(start.equator) @ direction.axes(start.equator)[2]
    return Direction.along(cosines @ end.axes(end.equator), end.equator)
