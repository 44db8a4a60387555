"""Point sources between the solver's positions and the sky's coordinates."""

import math

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.data.labels import SkyUnit
from csi_imaging.free.posterior import PointSources
from csi_imaging.products.polarisation.columns import field_columns


def positions_of(places: SkyCoord, geometry: Geometry) -> Array:
    """Rows of (y, x) in pixels, or on the sphere unit vectors in the map's frame."""
    if isinstance(geometry, FlatGeometry):
        return np.column_stack(geometry.wcs.world_to_pixel(places)[::-1])
    local = places if geometry.frame is None else places.transform_to(geometry.frame)
    return local.represent_as("unitspherical").to_cartesian().xyz.value.T


def _places(positions: Array, geometry: Geometry) -> SkyCoord:
    if isinstance(geometry, FlatGeometry):
        return geometry.wcs.pixel_to_world(positions[:, 1], positions[:, 0])
    x, y, z = positions.T
    return SkyCoord(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), unit="rad", frame=geometry.frame)


def _one_pixel_away(points: PointSources, geometry: Geometry) -> list[SkyCoord]:
    """The sources, moved along each axis of their position errors."""
    if isinstance(geometry, HealpixGeometry):
        side = math.sqrt(4 * math.pi / geometry.shape[0]) * u.rad
        places = _places(points.positions, geometry)
        return [places.directional_offset_by(angle * u.deg, side) for angle in (0, 90)]
    return [_places(points.positions + step, geometry) for step in np.eye(2)]


def _sky_columns(points: PointSources, geometry: Geometry, unit: SkyUnit) -> list[Array]:
    places = _places(points.positions, geometry)
    scale = geometry.solid_angles().ravel()[geometry.locate(places)] if unit.per_steradian else 1.0
    icrs = places.icrs
    steps = [moved.icrs for moved in _one_pixel_away(points, geometry)]
    lengths = points.position_std.T * np.array([icrs.separation(step).deg for step in steps])
    angles = np.array([icrs.position_angle(step).rad for step in steps])
    east, north = (np.hypot(*(lengths * turn(angles))) for turn in (np.sin, np.cos))
    return [icrs.ra.deg, icrs.dec.deg, points.flux * scale, points.flux_std * scale, east, north]


def catalogue(points: PointSources | None, geometry: Geometry | None, unit: SkyUnit) -> Table:
    """ICRS positions, fluxes and errors. RA_ERR is an angle on the sky, not a difference in RA."""
    on_sky = geometry is not None and geometry.frame is not None
    first, second = ("RA", "DEC") if on_sky else ("X", "Y") if geometry is None else ("LON", "LAT")
    names = [first, second, "FLUX", "FLUX_ERR", f"{first}_ERR", f"{second}_ERR"]
    if points is None or not len(points.flux):
        columns = [np.empty(0)] * len(names)
    elif geometry is None:
        (y, x), (y_std, x_std) = points.positions.T, points.position_std.T
        columns = [x, y, points.flux, points.flux_std, x_std, y_std]
    else:
        columns = _sky_columns(points, geometry, unit)
    order = np.argsort(-columns[2], kind="stable")
    angle = "pixel" if geometry is None else "deg"
    flux = u.Unit(unit.flux, parse_strict="silent")
    units = [angle, angle, flux, flux, angle, angle]
    if points is not None:
        for name, (values, errors, own) in field_columns(points, columns[2], flux).items():
            names, columns, units = (
                [*names, name, f"{name}_ERR"],
                [*columns, values, errors],
                [*units, own, own],
            )
    return Table([np.asarray(column, float)[order] for column in columns], names=names, units=units)
