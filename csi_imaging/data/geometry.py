"""Where the pixels of an image lie on the sky: one interface for flat and spherical grids."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales, wcs_to_celestial_frame

from csi_imaging.arrays import Array


class Geometry(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def frame(self) -> BaseCoordinateFrame | None:
        """None for a map that does not say."""

    def centres(self) -> SkyCoord:
        """Of all pixels, in the image's shape."""

    def solid_angles(self) -> Array:
        """Of all pixels, in steradians; 0 for pixels off the sky."""

    def locate(self, coordinates: SkyCoord) -> Array:
        """The flat index of the pixel that holds each position, or -1."""


@dataclass(frozen=True)
class FlatGeometry:
    """An image [y, x] with a two-axis celestial WCS."""

    wcs: WCS
    shape: tuple[int, int]

    @property
    def frame(self) -> BaseCoordinateFrame:
        return wcs_to_celestial_frame(self.wcs)

    @property
    def spacing(self) -> tuple[float, float]:
        """Radians a pixel along y and x, at the reference point."""
        x, y = np.radians(proj_plane_pixel_scales(self.wcs))
        return float(y), float(x)

    def centres(self) -> SkyCoord:
        y, x = np.indices(self.shape)
        return self.wcs.pixel_to_world(x, y)

    def solid_angles(self) -> Array:
        y, x = np.indices(self.shape)

        def direction(dx: float, dy: float) -> Array:
            world = self.wcs.pixel_to_world_values(x + dx, y + dy)
            lon, lat = np.radians(world[self.wcs.wcs.lng]), np.radians(world[self.wcs.wcs.lat])
            return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)

        across, along = direction(0.5, 0) - direction(-0.5, 0), direction(0, 0.5) - direction(0, -0.5)
        return np.nan_to_num(np.linalg.norm(np.cross(across, along), axis=-1))

    def locate(self, coordinates: SkyCoord) -> Array:
        x, y = (np.floor(np.nan_to_num(c, nan=-1) + 0.5) for c in self.wcs.world_to_pixel(coordinates))
        inside = (x >= 0) & (x < self.shape[1]) & (y >= 0) & (y < self.shape[0])
        return np.where(inside, y * self.shape[1] + x, -1).astype(np.int64)


@dataclass(frozen=True)
class HealpixGeometry:
    """The whole sphere in RING order."""

    nside: int
    frame: BaseCoordinateFrame | None

    @property
    def shape(self) -> tuple[int]:
        return (12 * self.nside**2,)

    def centres(self) -> SkyCoord:
        import healpy

        lon, lat = healpy.pix2ang(self.nside, np.arange(self.shape[0]), lonlat=True)
        return SkyCoord(lon, lat, unit="deg", frame=self.frame)

    def solid_angles(self) -> Array:
        return np.full(self.shape, 4 * np.pi / self.shape[0])

    def locate(self, coordinates: SkyCoord) -> Array:
        import healpy

        place = (coordinates if self.frame is None else coordinates.transform_to(self.frame)).spherical
        lon, lat = place.lon.deg, place.lat.deg
        known = np.isfinite(lon) & np.isfinite(lat)
        pixels = healpy.ang2pix(self.nside, np.where(known, lon, 0), np.where(known, lat, 0), lonlat=True)
        return np.where(known, pixels, -1)
