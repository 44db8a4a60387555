"""Directions on the sky as plain, hashable values, and the axes that go with them."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from astropy.coordinates import FK4, FK5, ICRS, BaseCoordinateFrame, SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.wording import position_decimals


@dataclass(frozen=True)
class Equator:
    """An equatorial frame, in the words of a FITS header."""

    system: str = "ICRS"
    """ICRS, FK5 or FK4."""
    equinox: float = 2000.0

    def frame(self) -> BaseCoordinateFrame:
        if self.system == "FK4":
            return FK4(equinox=f"B{self.equinox}")
        return FK5(equinox=f"J{self.equinox}") if self.system == "FK5" else ICRS()


@dataclass(frozen=True)
class Direction:
    """Right ascension and declination in radians."""

    ra: float
    dec: float
    equator: Equator = Equator()
    pixel: float = field(default=np.inf, compare=False, repr=False)
    """Of the image that it was found in, if any. It is printed to a fraction of that."""

    @classmethod
    def of(cls, place: SkyCoord, equator: Equator) -> "Direction":
        there = place.transform_to(equator.frame(), merge_attributes=False).spherical
        return cls(float(there.lon.rad), float(there.lat.rad), equator)

    @classmethod
    def along(cls, vector: Array, equator: Equator) -> "Direction":
        x, y, z = vector
        return cls(float(np.arctan2(y, x) % (2 * np.pi)), float(np.arctan2(z, np.hypot(x, y))), equator)

    def coordinates(self) -> SkyCoord:
        return SkyCoord(self.ra, self.dec, unit="rad", frame=self.equator.frame())

    def axes(self, equator: Equator) -> Array:
        """Rows: the unit vectors towards east, north and this direction, written in that frame."""
        return _axes(self, equator)

    def separation(self, other: "Direction") -> float:
        chord = np.linalg.norm(self.axes(self.equator)[2] - other.axes(self.equator)[2])
        return float(2 * np.arcsin(min(chord / 2, 1)))

    def text(self, pixel: float) -> str:
        """Degrees as --center reads them, to a small fraction of a pixel of so many radians."""
        decimals = position_decimals(float(np.degrees(pixel)))
        ra, dec = np.round(np.degrees([self.ra, self.dec]), decimals)
        return f"{ra % 360:.{decimals}f},{dec + 0.0:.{decimals}f}"

    def __str__(self) -> str:
        return self.text(self.pixel)


@lru_cache(maxsize=4096)
def _axes(direction: Direction, equator: Equator) -> Array:
    sin_ra, cos_ra = np.sin(direction.ra), np.cos(direction.ra)
    sin_dec, cos_dec = np.sin(direction.dec), np.cos(direction.dec)
    north = np.array([-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec])
    towards = np.array([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec])
    if equator != direction.equator:
        # FK4 is not a pure rotation of the others, so north is carried over as a nearby point.
        pair = [Direction.along(point, direction.equator) for point in (towards, towards + 1e-3 * north)]
        towards, beside = (_axes(Direction.of(point.coordinates(), equator), equator)[2] for point in pair)
        north = beside - (beside @ towards) * towards
        north /= np.linalg.norm(north)
    return np.stack([np.cross(north, towards), north, towards])
