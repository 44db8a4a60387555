"""How far each antenna's feed is turned against the sky."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction

# The feed's angle, in parallactic angles and elevations.
TURNS = {
    "ALT-AZ": (1, 0),
    "EQUATORIAL": (0, 0),
    "ALT-AZ+NASMYTH-R": (1, 1),
    "ALT-AZ+NASMYTH-L": (1, -1),
}
_J2000 = 51_544.5  # MJD
_SQUASHED = 0.993_306  # The Earth's polar radius over its equatorial one, squared.


@dataclass(frozen=True, eq=False)
class Mounts:
    positions: Array
    """(antennas, 3) in metres from the Earth's centre."""
    turns: Array
    """(antennas, 2), as in `TURNS`."""

    def angles(self, target: Direction, times: Array, antennas: Array) -> tuple[Array, Array]:
        """The feeds' angles east of north, and the elevations. Precession is left out."""
        x, y, z = self.positions.T
        longitude, latitude = np.arctan2(y, x)[antennas], np.arctan2(z, _SQUASHED * np.hypot(x, y))[antennas]
        rotation = 2 * np.pi * (0.779_057_273_264 + 1.002_737_811_911_354 * (times / 86_400 - _J2000))
        hour, sine, cosine = rotation + longitude - target.ra, np.sin(target.dec), np.cos(target.dec)
        polar, meridional = np.sin(latitude), np.cos(latitude) * np.cos(hour)
        parallactic = np.arctan2(np.cos(latitude) * np.sin(hour), polar * cosine - meridional * sine)
        elevation = np.arcsin((polar * sine + meridional * cosine).clip(-1, 1))
        return self.turns[antennas, 0] * parallactic + self.turns[antennas, 1] * elevation, elevation
