"""The axes of a map: astropy's WCSAxes for a flat sky, and healpy's Mollweide projection for the sphere."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.data.labels import Beam
from csi_imaging.products.pictures.maps import LONGEST_SIDE
from csi_imaging.products.pictures.style import Box, label_axes, tick_labels

_SMALL_FIELD = 0.2  # Degrees. Under it, absolute coordinates need too many digits to be read.
_OFFSET_UNITS = (("deg", 1.0), ("arcmin", 60.0), ("arcsec", 3600.0), ("mas", 3.6e6), ("µas", 3.6e9))
_GRATICULE: dict[str, Any] = {"color": "#9aa3b2", "linewidth": 0.7, "alpha": 0.5}


class Projection:
    """Plain pixels, for an array that is not on the sky."""

    def __init__(self, height: int, width: int) -> None:
        self.extent = (-0.5, width - 0.5, -0.5, height - 0.5)
        self.aspect = width / height
        """Width over height."""

    def box_in(self, frame: Box) -> Box:
        """The largest of the map's shape."""
        aspect = min(max(self.aspect, 0.2), 8)
        width = min(frame.width, round(frame.height * aspect))
        return frame._replace(width=width, height=round(width / aspect))

    def draw_axes(self, figure: Figure, frame: Box, labelled: tuple[bool, bool] = (True, True)) -> Axes:
        """Clear ones, to lie over the map. `labelled` is false for an x or y axis that a neighbour labels."""
        axes = self._add_axes(figure, self.box_in(frame), labelled)
        axes.set(xlim=self.extent[:2], ylim=self.extent[2:], facecolor="none")
        return axes

    def _add_axes(self, figure: Figure, box: Box, labelled: tuple[bool, bool]) -> Axes:
        axes = figure.add_axes(box.within(figure))
        _label(axes, ("x (pixels)", "y (pixels)"), labelled)
        return axes

    def raster(self, colours: Array) -> Array:
        """From each pixel's red, green, blue and alpha, the picture that fills `extent`."""
        return colours

    def locate(self, places: SkyCoord) -> tuple[Array, Array]:
        return np.empty(0), np.empty(0)

    def outline(self, beam: Beam) -> Array | None:
        """(2, n): the x and y of a beam's half-power contour about its centre, where it has one shape."""
        return None


class FlatProjection(Projection):
    def __init__(self, geometry: FlatGeometry) -> None:
        super().__init__(*geometry.shape)
        self.geometry = geometry
        self.aspect *= geometry.spacing[1] / geometry.spacing[0]
        (height, width), wcs = geometry.shape, geometry.wcs
        self._centre = np.array([width // 2, height // 2])
        centre, *steps = wcs.pixel_to_world(*np.add(self._centre, [[0, 0], [1, 0], [0, 1]]).T)
        self._jacobian = np.array([[angle.deg for angle in centre.spherical_offsets_to(s)] for s in steps]).T
        """Degrees east and north for a step along x and y, at the central pixel."""
        corners = wcs.pixel_to_world_values([0, 0, width - 1, width - 1], [0, height - 1] * 2)
        self._is_on_sky = bool(np.isfinite(corners).all())
        self._side = math.degrees(max(np.multiply(geometry.shape, geometry.spacing)))

    @cached_property
    def _shown(self) -> tuple[WCS, tuple[int, int], list[str]]:
        """The coordinates along the axes, which of them are longitude and latitude, and their titles."""
        names, wcs = _coordinate_names(self.geometry), self.geometry.wcs
        if self._side >= _SMALL_FIELD or not np.isfinite(self._jacobian).all():
            return wcs, (wcs.wcs.lng, wcs.wcs.lat), [f"{name} (deg)" for name in names]
        unit, factor = next((each for each in _OFFSET_UNITS if self._side * each[1] > 4), _OFFSET_UNITS[-1])
        offsets = WCS(naxis=2)
        offsets.wcs.crpix, offsets.wcs.cd = self._centre + 1, self._jacobian * factor
        return offsets, (0, 1), [f"{name} offset ({unit})" for name in names]

    def _add_axes(self, figure: Figure, box: Box, labelled: tuple[bool, bool]) -> Axes:
        wcs, order, titles = self._shown
        axes = WCSAxes(figure, box.within(figure), wcs=wcs)
        figure.add_axes(axes)
        is_turned = abs(self._jacobian[1, 0]) > abs(self._jacobian[0, 0])
        for index, title, side in zip(order, titles, "lb" if is_turned else "bl", strict=True):
            coordinate, is_labelled = axes.coords[index], labelled[side == "l"]
            if wcs.has_celestial:
                coordinate.set_format_unit(u.deg, decimal=True, show_decimal_unit=False)
            coordinate.set_ticks(number=5)
            coordinate.set_ticks_position(side)
            coordinate.set_ticklabel_position(side)
            coordinate.set_axislabel_position(side)
            coordinate.set_ticklabel(exclude_overlapping=True)
            coordinate.set_ticklabel_visible(is_labelled)
            coordinate.set_auto_axislabel(False)
            coordinate.set_axislabel(title if is_labelled else "", minpad=0.8 if side == "b" else 0.5)
            if not self._is_on_sky:  # The frame then has few ticks, or none.
                coordinate.grid(**_GRATICULE)
        return axes

    def locate(self, places: SkyCoord) -> tuple[Array, Array]:
        return self.geometry.wcs.world_to_pixel(places)

    def outline(self, beam: Beam) -> Array:
        turn = np.linspace(0, 2 * np.pi, 49)
        ellipse = (beam.major * np.cos(turn) + 1j * beam.minor * np.sin(turn)) / 2 * np.exp(1j * beam.angle)
        return np.linalg.solve(self._jacobian, np.degrees([ellipse.imag, ellipse.real]))


class Mollweide(Projection):
    """With longitude 0 in the middle, rising to the left."""

    def __init__(self, geometry: HealpixGeometry) -> None:
        from healpy.projector import MollweideProj

        self.geometry, self._projector = geometry, MollweideProj(xsize=LONGEST_SIDE)
        self.extent, self.aspect = self._projector.get_extent(), 2.0
        self._pixels: dict[int, Array] = {}

    def _place(self, lon: Array | float, lat: Array | float) -> Array:
        lon, lat = np.broadcast_arrays(np.atleast_1d(lon), lat)
        return np.reshape(self._projector.ang2xy(lon, lat, lonlat=True), (2, -1))

    def _add_axes(self, figure: Figure, box: Box, labelled: tuple[bool, bool]) -> Axes:
        axes = figure.add_axes(box.within(figure), frame_on=False)
        lons, lats, edge = np.linspace(-120, 120, 5), np.linspace(-60, 60, 5), 179.999
        for lon in (-edge, *lons, edge):
            axes.plot(*self._place(lon, np.linspace(-89.99, 89.99, 91)), **_GRATICULE)
        for lat in lats:
            axes.plot(*self._place(np.array([-edge, edge]), lat), **_GRATICULE)
        axes.set_xticks(self._place(lons, 0)[0], tick_labels(lons % 360))
        axes.set_yticks(self._place(0, lats)[1], tick_labels(lats))
        names = _coordinate_names(self.geometry)
        _label(axes, (f"{names[0]} at the equator (deg)", f"{names[1]} (deg)"), labelled)
        return axes

    def raster(self, colours: Array) -> Array:
        from healpy import npix2nside, vec2pix

        count = len(colours)
        if count not in self._pixels:
            found = self._projector.projmap(
                np.arange(count, dtype=float), lambda *vector: vec2pix(npix2nside(count), *vector)
            )
            self._pixels[count] = np.where(np.isfinite(found), found, count).astype(np.intp)
        off_sky = np.full((1, 4), 255, colours.dtype)
        return np.concatenate([colours, off_sky])[self._pixels[count]]

    def locate(self, places: SkyCoord) -> tuple[Array, Array]:
        frame = self.geometry.frame
        local = (places if frame is None else places.transform_to(frame)).spherical
        x, y = self._place(local.lon.deg, local.lat.deg)
        return x, y


def projection_of(geometry: Geometry | None, shape: tuple[int, ...]) -> Projection:
    if isinstance(geometry, HealpixGeometry):
        return Mollweide(geometry)
    return FlatProjection(geometry) if isinstance(geometry, FlatGeometry) else Projection(*shape[-2:])


def _label(axes: Axes, titles: tuple[str, str], labelled: tuple[bool, bool]) -> None:
    label_axes(axes, *(title if shown else "" for title, shown in zip(titles, labelled, strict=True)))
    axes.tick_params(labelbottom=labelled[0], labelleft=labelled[1])


def _coordinate_names(geometry: Geometry) -> tuple[str, str]:
    name = "" if geometry.frame is None else geometry.frame.name
    if name in ("icrs", "fk5", "fk4", "fk4noeterms"):
        return "Right ascension", "Declination"
    system = "Galactic " if name == "galactic" else "Ecliptic " if "ecliptic" in name else ""
    return f"{system}longitude".capitalize(), f"{system}latitude".capitalize()
