"""Where a file's antennas stand, how they are mounted, and which hands their feeds have."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.mounts import TURNS
from csi_imaging.data.radio.visibilities import SUBARRAY_STEP, VisibilitySource
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.radio.ms.reader import MeasurementSet
from csi_imaging.io.radio.ms.tables import opened
from csi_imaging.io.radio.uvfits.reader import UvfitsFile

_AIPS_MOUNTS = {0: "ALT-AZ", 1: "EQUATORIAL", 4: "ALT-AZ+NASMYTH-R", 5: "ALT-AZ+NASMYTH-L"}
_GROUND = 6.3e6, 6.4e6  # Metres from the Earth's centre.


@dataclass(frozen=True, eq=False)
class Station:
    position: Array
    mount: str

    @property
    def is_known(self) -> bool:
        """Well enough for the angle of its feed."""
        return self.mount in TURNS and bool(_GROUND[0] < np.linalg.norm(self.position) < _GROUND[1])


def read_stations(source: VisibilitySource) -> dict[int, Station]:
    """By the antennas' numbers. Empty if the source does not tell."""
    if isinstance(source, MeasurementSet) and source.antennas:
        with opened(source.path, "ANTENNA") as table:
            mounts = (mount.strip().upper() for mount in table.getcol("MOUNT"))
            return dict(enumerate(map(Station, table.getcol("POSITION"), mounts)))
    return _aips_stations(source) if isinstance(source, UvfitsFile) else {}


def _aips_stations(source: UvfitsFile) -> dict[int, Station]:
    stations = {}
    with open_fits(source.path) as hdus:
        tables = sorted((hdu for hdu in hdus[1:] if hdu.name == "AIPS AN"), key=lambda hdu: hdu.ver)
        for subarray, table in enumerate(tables):
            if not {"STABXYZ", "MNTSTA"} <= set(table.data.names):
                continue
            centre = np.array([float(table.header.get(f"ARRAY{axis}") or 0) for axis in "XYZ"])
            mirror = np.array([1, -1 if str(table.header.get("XYZHAND")).strip() == "LEFT" else 1, 1])
            for row in table.data:
                # Offsets from a centre have axes that differ among writers, and are too short to matter.
                position = mirror * (centre if centre.any() else row["STABXYZ"])
                mount = _AIPS_MOUNTS.get(int(row["MNTSTA"]), "")
                stations[int(row["NOSTA"]) + SUBARRAY_STEP * subarray] = Station(position, mount)
    return stations


def hands_of(source: VisibilitySource) -> set[str]:
    """RL, XY, both, or neither for Stokes data."""
    if isinstance(source, MeasurementSet):
        names = {name for _, setup in source.descriptions.values() for name in setup}
    else:
        names = set(source.correlations) if isinstance(source, UvfitsFile) else set()
    return names & {"RL", "XY"}
