"""Beams that do not look where the FIELD table says: the FEED and POINTING tables."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import Field, Remark
from csi_imaging.errors import InputError
from csi_imaging.io.radio.ms import frames
from csi_imaging.io.radio.ms.tables import opened
from csi_imaging.quantities import format_angle

_OFF_BEAM = 0.1  # In λ/D. Nearer than this, a source at the centre loses 3% at most.
_POINTING_PROBES = 16


@dataclass(frozen=True, eq=False)
class Feeds:
    """The FEED table's rows for one antenna of each feed: an array forms its beams alike."""

    ids: Array
    windows: Array
    times: Array
    intervals: Array
    offsets: Array
    """(rows, 2) in radians, averaged over the receptors, whose squints cancel."""
    on_sky: bool
    """The mounts keep a beam's offset fixed among the stars."""

    @classmethod
    def of(cls, path: Path) -> "Feeds | None":
        """None if no beam is offset."""
        try:
            with opened(path, "FEED") as table:
                rows = [row for row in range(table.nrows()) if table.iscelldefined("BEAM_OFFSET", row)]
                cells = [np.reshape(table.getcell("BEAM_OFFSET", row), (-1, 2)) for row in rows]
                offsets = np.nan_to_num([cell.sum(axis=0) / max(len(cell), 1) for cell in cells])
                if not offsets.any():
                    return None
                names = ("ANTENNA_ID", "FEED_ID", "SPECTRAL_WINDOW_ID", "TIME", "INTERVAL")
                antennas, ids, *others = (table.getcol(name)[rows] for name in names)
            with opened(path, "ANTENNA") as table:
                mounts = {mount.strip().upper() for mount in table.getcol("MOUNT")}
        except (InputError, ValueError):  # Simulators leave the table out, or fill it with anything.
            return None
        first = {feed: antennas[ids == feed].min() for feed in set(ids)}
        kept = antennas == [first[feed] for feed in ids]
        windows, times, intervals = (column[kept] for column in others)
        return cls(ids[kept], windows, times, intervals, offsets[kept], mounts == {"EQUATORIAL"})

    def rows_for(self, feeds: Array, window: int, times: Array) -> Array:
        """The row that holds at each of these times, or else the nearest in time. −1 if a feed has none."""
        found = np.full(len(feeds), -1)
        for feed in np.unique(feeds):
            rows = np.flatnonzero((self.ids == feed) & np.isin(self.windows, (-1, window)))
            if len(rows):
                moments, places = np.unique(times[feeds == feed], return_inverse=True)
                distances = np.abs(moments[:, None] - self.times[rows])
                holds = (distances <= self.intervals[rows] / 2) | ~np.any(self.intervals[rows] > 0)
                found[feeds == feed] = rows[np.lexsort((distances, ~holds))[:, 0]][places]
        return found

    def beam(self, field: Field, row: int, is_askap: bool, remarks: set[Remark]) -> Field:
        """ASKAP phases each beam to its own centre. Elsewhere the offset moves the primary beam alone."""
        if row < 0 or not self.offsets[row].any():
            return field
        (west, north), number = self.offsets[row], int(self.ids[row])
        size = format_angle(float(np.hypot(west, north)), 3)
        if not (is_askap or self.on_sky):
            text = f"The primary beam is not moved by BEAM_OFFSET ({size}), which turns on the sky: feed {{}}"
            remarks.add(Remark(text, number, grave=True))
            return field
        moved = "phase centre" if is_askap else "primary beam"
        remarks.add(
            Remark(f"Moved the {moved} by the FEED table's BEAM_OFFSET: {{}}", f"{size} for beam {number}")
        )
        centre = frames.shifted(field.centre, -west, north) if is_askap else field.centre
        return replace(field, centre=centre, pointing=frames.shifted(field.pointing, -west, north))


def stray_pointing(path: Path, fields: list[Field], width: float) -> list[Remark]:
    """Whether the POINTING table has the antennas away from every field. `width` is λ/D.

    It is too often stale to be followed, and most telescopes fill it in azimuth and elevation.
    """
    try:
        with opened(path, "POINTING") as table:
            rows = np.linspace(0, table.nrows() - 1, min(table.nrows(), _POINTING_PROBES)).astype(int)
            cells = [
                (np.ravel(table.getcell("DIRECTION", row))[:2], frames.frame_of(table, "DIRECTION", row))
                for row in rows
            ]
        aims = [
            frames.placed(angles[0], angles[-1], frame, 0.0)
            for angles, frame in cells
            # Zeros were never set, and the pole is how some writers spell the zenith.
            if frame in frames.EQUATORS and angles.any() and abs(angles[-1]) < 1.5707
        ]
    except (InputError, frames.Unplaced):
        return []
    strays = [aim for aim in aims if all(f.pointing.separation(aim) > _OFF_BEAM * width for f in fields)]
    if len(strays) <= len(aims) / 2:  # A few were slewing.
        return []
    text = (
        f"The POINTING table has the antennas at {strays[0]}, and the beam was laid where FIELD says. "
        "If the table is right, give the beam as an image with --primary-beam"
    )
    return [Remark(text, grave=True)]
