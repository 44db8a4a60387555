"""Which pixels belong to a region: those whose centres lie in it, as in DS9 and CASA."""

from collections.abc import Sequence

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, unit_vectors
from csi_imaging.data.regions import Region, Shape
from csi_imaging.errors import InputError


def in_circle(geometry: Geometry, centre: SkyCoord, radius: float) -> Array:
    return geometry.centres().separation(centre).rad <= radius


def in_regions(geometry: Geometry, regions: Sequence[Region]) -> Array:
    """In any of them."""
    shapes = {shape for region in regions for shape in (*region.within, *region.outside)}
    frames = {shape.frame.name: shape.frame for shape in shapes if shape.frame is not None}
    in_pixels = any(shape.frame is None and shape.outline != "field" for shape in shapes)
    if (frames and geometry.frame is None) or (in_pixels and not isinstance(geometry, FlatGeometry)):
        raise InputError(
            "The region's coordinates cannot be placed on this map",
            "A HEALPix map takes only sky regions, and only if it states its frame. Try --circle",
        )
    vectors = {}
    for name, frame in frames.items():
        places = geometry.centres().transform_to(frame, merge_attributes=False).spherical
        vectors[name] = unit_vectors(places.lon.deg, places.lat.deg)

    def holds(shape: Shape) -> Array:
        if shape.outline == "field":
            return np.ones(geometry.shape, bool)
        if shape.frame is not None:
            return _holds_on_sky(shape, vectors[shape.frame.name])
        y, x = np.indices(geometry.shape) + 1.0
        if shape.outline == "polygon":
            return _in_polygon(x, y, *shape.points.T)
        return _holds(shape, x - shape.points[0, 0], y - shape.points[0, 1])

    held, inside = {shape: holds(shape) for shape in shapes}, np.zeros(geometry.shape, bool)
    for region in regions:
        inside |= np.all([held[s] for s in region.within] + [~held[s] for s in region.outside], axis=0)
    return inside


def _holds_on_sky(shape: Shape, places: Array) -> Array:
    """Judged in a projection around the shape itself, so that the image's own distorts nothing.

    Distances from a centre are true in ARC; a polygon's great circles are straight in TAN.
    """
    points = unit_vectors(*shape.points.T)
    middle = points.sum(axis=0) / np.linalg.norm(points.sum(axis=0))
    west = unit_vectors(np.degrees(np.arctan2(middle[1], middle[0])) - 90, np.zeros(()))
    axes = np.array([west, np.cross(west, middle), middle])
    x, y, z = np.moveaxis(places @ axes.T, -1, 0)
    if shape.outline == "polygon":
        corners, depth = axes @ points.T, np.where(z > 0, z, 1)
        return (z > 0) & _in_polygon(x / depth, y / depth, *corners[:2] / corners[2])
    distance, direction = np.degrees(np.arctan2(np.hypot(x, y), z)), np.arctan2(y, x)
    return _holds(shape, distance * np.cos(direction), distance * np.sin(direction))


def _in_polygon(x: Array, y: Array, corners_x: Array, corners_y: Array) -> Array:
    from regions import PixCoord, PolygonPixelRegion

    return np.asarray(PolygonPixelRegion(PixCoord(corners_x, corners_y)).contains(PixCoord(x, y)))


def _holds(shape: Shape, x: Array, y: Array) -> Array:
    """For offsets from the centre. A pixel on an edge goes to one side, so that rings and sectors tile."""
    turned = (x + 1j * y) * np.exp(-1j * np.radians(shape.angle))

    def within(halves: tuple[float, float]) -> Array:
        along, across = abs(turned.real) / halves[0], abs(turned.imag) / halves[1]
        return (np.maximum if shape.outline == "box" else np.hypot)(along, across) < 1

    inside = within(shape.outer)
    if min(shape.inner) > 0:
        inside &= ~within(shape.inner)
    if shape.sector:
        start, stop = shape.sector
        direction = np.round(np.angle(turned, deg=True) - start, 6) % 360
        inside &= direction < ((stop - start) % 360 or 360)
    return inside
