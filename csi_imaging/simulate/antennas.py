"""An array that exists nowhere: three spiral arms, and the tracks of their baselines."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction

_EARTH = 6_371_000.0
_SIDEREAL_RATE = 2 * np.pi / 86_164.0905
_DAY = 60_000 * 86_400.0  # 2023-02-25, in seconds since MJD 0
_SIDEREAL_TIME = np.radians(154.6)  # at Greenwich as that day began
_HOURS = 8.0
_INNERMOST = 0.012  # Of the outermost antenna's distance.


@dataclass(frozen=True, eq=False)
class Tracks:
    """One row for each time and baseline."""

    positions: Array
    """Of the antennas: metres from the Earth's centre."""
    times: Array
    first: Array
    second: Array
    interval: float

    def uvw(self, centre: Direction, rows: Array) -> Array:
        x, y, z = (self.positions[self.second[rows]] - self.positions[self.first[rows]]).T
        angle = _SIDEREAL_TIME + _SIDEREAL_RATE * (self.times[rows] - _DAY)
        cosine, sine = np.cos(angle), np.sin(angle)
        celestial = np.stack([cosine * x - sine * y, sine * x + cosine * y, z], axis=1)
        return celestial @ centre.axes(centre.equator).T


def spiral_tracks(antennas: int, times: int, longest: float, target: Direction) -> Tracks:
    """Eight hours about the target's transit, from a latitude that suits it. `longest` is in metres."""
    steps = np.arange(antennas)
    radius = _INNERMOST ** (1 - (steps / (antennas - 1)) ** 0.7)
    bearing = 2 * np.pi * steps / 3 + 1.3 * np.log(radius)
    ground = radius[:, None] * np.stack([np.sin(bearing), np.cos(bearing)], axis=1)
    first, second = np.triu_indices(antennas, 1)
    ground *= longest / np.linalg.norm(ground[first] - ground[second], axis=1).max()
    site = Direction(0.0, float(np.copysign(np.radians(35), target.dec)))
    east, north, up = site.axes(site.equator)
    positions = _EARTH * up + ground[:, :1] * east + ground[:, 1:] * north

    transit = _DAY + (target.ra - _SIDEREAL_TIME) % (2 * np.pi) / _SIDEREAL_RATE
    interval = _HOURS * 3600 / times
    moments = transit + interval * (np.arange(times) - (times - 1) / 2)
    return Tracks(
        positions, np.repeat(moments, len(first)), np.tile(first, times), np.tile(second, times), interval
    )
