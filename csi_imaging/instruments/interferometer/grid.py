"""The pixels of a radio image: a tangent plane, with east to the left."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.wcs import WCS

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.data.geometry import FlatGeometry


@dataclass(frozen=True)
class Grid:
    """Pixel [y, x] lies at l = −(x − nx//2)·scale, m = (y − ny//2)·scale."""

    shape: tuple[int, int]
    scale: float
    centre: Direction

    @property
    def axes(self) -> Array:
        """Rows: east, north and the centre."""
        return self.centre.axes(self.centre.equator)

    def offsets(self) -> tuple[Array, Array]:
        """East as a row and north as a column, in direction cosines."""
        ny, nx = self.shape
        return (nx // 2 - np.arange(nx))[None] * self.scale, (np.arange(ny) - ny // 2)[:, None] * self.scale

    def depth(self) -> Array:
        """n − 1 of each pixel."""
        east, north = self.offsets()
        return depth(east**2 + north**2)

    def cosines(self, direction: Direction) -> Array:
        """(l, m, n) of a direction."""
        return self.axes @ direction.axes(self.centre.equator)[2]

    def direction(self, east: float, north: float) -> Direction:
        vector = np.array([east, north, 1 + depth(east**2 + north**2)]) @ self.axes
        return replace(Direction.along(vector, self.centre.equator), pixel=self.scale)

    @property
    def geometry(self) -> FlatGeometry:
        wcs, equator = WCS(naxis=2), self.centre.equator
        wcs.wcs.ctype = ["RA---SIN", "DEC--SIN"]
        wcs.wcs.cunit = ["deg", "deg"]
        wcs.wcs.crval = np.degrees([self.centre.ra, self.centre.dec])
        wcs.wcs.crpix = [self.shape[1] // 2 + 1, self.shape[0] // 2 + 1]
        wcs.wcs.cdelt = np.degrees([-self.scale, self.scale])
        wcs.wcs.lonpole = 180  # The default turns an image of the north pole upside down.
        wcs.wcs.radesys = equator.system
        if equator.system != "ICRS":
            wcs.wcs.equinox = equator.equinox
        return FlatGeometry(wcs, self.shape)


def depth(radius_squared: Array | float) -> Array:
    """n − 1 = √(1 − l² − m²) − 1, in a form that keeps its digits for microarcseconds."""
    return -radius_squared / (1 + np.sqrt(np.maximum(1 - radius_squared, 0)))
