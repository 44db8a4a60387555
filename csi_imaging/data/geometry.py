"""Where the pixels of an image lie on the sky: one interface for flat and spherical grids."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
from astropy.coordinates import ICRS, BarycentricMeanEcliptic, BaseCoordinateFrame, Galactic, SkyCoord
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

    def middle(self) -> SkyCoord:
        return self.wcs.pixel_to_world((self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2)

    def solid_angles(self) -> Array:
        return self._solid_angles

    @cached_property
    def _solid_angles(self) -> Array:
        rows = np.arange(self.shape[0])
        strips = np.array_split(rows, min(len(rows), 1 + len(rows) * self.shape[1] // 250_000))
        areas = np.vstack([self._solid_angles_in(strip) for strip in strips])
        areas.flags.writeable = False
        return areas

    def _solid_angles_in(self, rows: Array) -> Array:
        """Half the cross product of each pixel's diagonals."""
        y, x = np.indices((len(rows) + 1, self.shape[1] + 1)) - 0.5
        world = self.wcs.pixel_to_world_values(x, y + rows[0])
        corners = unit_vectors(world[self.wcs.wcs.lng], world[self.wcs.wcs.lat])
        rising, falling = corners[1:, 1:] - corners[:-1, :-1], corners[:-1, 1:] - corners[1:, :-1]
        return np.nan_to_num(np.linalg.norm(np.cross(rising, falling), axis=-1) / 2)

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
        colatitude, lon = self.pixels.pix2ang(np.arange(self.shape[0])).T
        return SkyCoord(np.degrees(lon), 90 - np.degrees(colatitude), unit="deg", frame=self.frame)

    def solid_angles(self) -> Array:
        return np.full(self.shape, 4 * np.pi / self.shape[0])

    def locate(self, coordinates: SkyCoord) -> Array:
        place = (coordinates if self.frame is None else coordinates.transform_to(self.frame)).spherical
        angles = np.stack([np.pi / 2 - place.lat.rad, place.lon.rad], axis=-1).astype(float)
        pixels = self.pixels.ang2pix(np.nan_to_num(angles).clip(0, [np.pi, 2 * np.pi]).reshape(-1, 2))
        return np.where(np.isfinite(angles).all(axis=-1), pixels.reshape(place.shape), -1)

    @property
    def pixels(self) -> Any:
        """ducc0's pixel functions, which load faster than healpy's."""
        from ducc0.healpix import Healpix_Base

        return Healpix_Base(self.nside, "RING")

    @property
    def spacing(self) -> tuple[float, float]:
        """The side of a square of a pixel's area, in radians."""
        side = float(np.sqrt(np.pi / 3) / self.nside)
        return side, side


@dataclass(frozen=True)
class BareGrid:
    """An array that is not on the sky. Lengths are in pixels."""

    shape: tuple[int, ...]

    @property
    def spacing(self) -> tuple[float, ...]:
        return (1.0,) * len(self.shape)

    def solid_angles(self) -> Array:
        return np.ones(self.shape)


MapGrid: TypeAlias = FlatGeometry | HealpixGeometry | BareGrid

FRAMES = {"icrs": ICRS, "galactic": Galactic, "ecliptic": BarycentricMeanEcliptic}


def unit_vectors(lon: Array, lat: Array) -> Array:
    """From degrees. The three components are on a new last axis."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def directions(places: SkyCoord) -> Array:
    """Unit vectors in ICRS."""
    icrs = places.icrs.spherical
    return unit_vectors(icrs.lon.deg, icrs.lat.deg)


def tangent_grid(centre: SkyCoord, shape: tuple[int, int], scale: float) -> FlatGeometry:
    """A gnomonic grid of `scale` radians a pixel, in Galactic coordinates if `centre` is, else in ICRS."""
    galactic = centre.frame.name == "galactic"
    place = (centre if galactic else centre.icrs).spherical
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if galactic else ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = [place.lon.deg, place.lat.deg]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    wcs.wcs.cdelt = np.degrees([-scale, scale])
    wcs.wcs.set()
    return FlatGeometry(wcs, shape)


def first_frame(*frames: BaseCoordinateFrame | None) -> BaseCoordinateFrame | None:
    """The first that is not None. `or` will not do: astropy's frames are false unless they hold data."""
    return next((frame for frame in frames if frame is not None), None)


def same_frame(first: BaseCoordinateFrame | None, second: BaseCoordinateFrame | None) -> bool:
    return first is second if first is None or second is None else bool(first.is_equivalent_frame(second))


def same_pixels(first: MapGrid, second: MapGrid) -> bool:
    """Whether two grids agree, to a hundredth of a pixel. A bare array agrees with any of its shape."""
    if first is second or first.shape != second.shape:
        return first is second
    if isinstance(first, FlatGeometry) and isinstance(second, FlatGeometry):
        y, x = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in first.shape))
        shifts = np.hypot(*(np.array(second.wcs.world_to_pixel(first.wcs.pixel_to_world(x, y))) - [x, y]))
        return bool(np.isfinite(shifts).any() and np.nanmax(shifts) < 0.01)
    if isinstance(first, HealpixGeometry) and isinstance(second, HealpixGeometry):
        return same_frame(first.frame, second.frame)
    return True
