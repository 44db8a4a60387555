"""How a geometry's pixels lie in a picture, and what its axes say."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.products.drawing.ticks import Axis, linear_ticks, number

_LONGEST_SIDE = 800  # More pixels than this cannot be seen, and only slow the pictures down.
_FINEST_NSIDE = 128  # A finer map is averaged, or sources would fall between the picture's pixels.
_SMALL_FIELD = 0.2  # Degrees. Under it, absolute coordinates need too many digits to be read.
_OFFSET_UNITS = (("deg", 1.0), ("arcmin", 60.0), ("arcsec", 3600.0), ("mas", 3.6e6), ("µas", 3.6e9))


@dataclass(frozen=True)
class Projection:
    """Positions in the picture are shares of its width and height, from the bottom left."""

    picture: Callable[[Array], Array]
    aspect: float
    """Width over height."""
    x_axis: Axis
    y_axis: Axis
    locate: Callable[[SkyCoord], tuple[Array, Array]] | None = None
    outside: Array | None = None
    """The picture's pixels that are off the sphere. None for a flat picture."""
    graticule: tuple[tuple[Array, Array], ...] = ()
    extent: tuple[float, float] | None = None
    """Of a flat picture: its width and height in radians."""


def projection_of(geometry: Geometry | None, shape: tuple[int, ...]) -> Projection:
    if isinstance(geometry, HealpixGeometry):
        return _mollweide(geometry)
    if isinstance(geometry, FlatGeometry):
        return _flat(geometry)
    height, width = shape[-2:]
    return Projection(_reduced, width / height, _pixel_axis("x", width), _pixel_axis("y", height))


def _reduced(image: Array) -> Array:
    """Blocks averaged, so that no source drops out. Of three dimensions, the middle plane."""
    plane = np.asarray(image[len(image) // 2] if image.ndim == 3 else image, float)
    factor = math.ceil(max(plane.shape) / _LONGEST_SIDE)
    for axis, length in enumerate(plane.shape if factor > 1 else ()):
        starts = np.arange(0, length, factor)
        plane = np.add.reduceat(plane, starts, axis) / np.expand_dims(
            np.diff(starts, append=length), 1 - axis
        )
    return plane


def _pixel_axis(name: str, length: int) -> Axis:
    return Axis(f"{name} (pixels)", [((v + 0.5) / length, number(v)) for v in linear_ticks(0, length - 1)])


def _coordinate_names(geometry: Geometry) -> tuple[str, str]:
    name = "" if geometry.frame is None else geometry.frame.name
    if name in ("icrs", "fk5", "fk4", "fk4noeterms"):
        return "Right ascension", "Declination"
    system = "Galactic " if name == "galactic" else "Ecliptic " if "ecliptic" in name else ""
    return f"{system}longitude".capitalize(), f"{system}latitude".capitalize()


def _edge_axis(geometry: FlatGeometry, x: Array, y: Array, offsets: bool) -> Axis | None:
    """Ticks of whichever coordinate changes more along an edge, if it changes steadily."""
    wcs, (height, width) = geometry.wcs, geometry.shape
    order = [wcs.wcs.lng, wcs.wcs.lat]
    lon, lat = np.array(wcs.pixel_to_world_values(x, y))[order]
    lon0, lat0 = np.array(wcs.pixel_to_world_values(width // 2, height // 2))[order]
    turn = (lon - lon0 + 180) % 360 - 180
    east = turn * np.cos(np.radians(lat0))
    is_lon = bool(np.ptp(east) > np.ptp(lat))
    values = (east if is_lon else lat - lat0) if offsets else (lon0 + turn if is_lon else lat)
    steps = np.diff(values)
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    title, unit = _coordinate_names(geometry)[not is_lon], "deg"
    if offsets:
        unit, factor = next((u for u in _OFFSET_UNITS if np.ptp(values) * u[1] > 4), _OFFSET_UNITS[-1])
        values, title = values * factor, f"{title} offset"
    rising = np.argsort(values)
    ticks = linear_ticks(values.min(), values.max(), most=8)
    places = np.interp(ticks, values[rising], np.linspace(0, 1, len(values))[rising])
    labels = [number(tick % 360 if is_lon and not offsets else tick) for tick in ticks]
    return Axis(f"{title} ({unit})", list(zip(places.tolist(), labels, strict=True)))


def _flat(geometry: FlatGeometry) -> Projection:
    (height, width), (dy, dx) = geometry.shape, geometry.spacing
    offsets = math.degrees(max(width * dx, height * dy)) < _SMALL_FIELD
    along = np.linspace(0, 1, 65)
    edge = np.full_like(along, -0.5)

    def locate(places: SkyCoord) -> tuple[Array, Array]:
        x, y = geometry.wcs.world_to_pixel(places)
        return (x + 0.5) / width, (y + 0.5) / height

    return Projection(
        _reduced,
        aspect=width * dx / (height * dy),
        x_axis=_edge_axis(geometry, along * width - 0.5, edge, offsets) or _pixel_axis("x", width),
        y_axis=_edge_axis(geometry, edge, along * height - 0.5, offsets) or _pixel_axis("y", height),
        locate=locate,
        extent=(width * dx, height * dy),
    )


def _on_ellipse(lon: Array | float, lat: Array | float) -> tuple[Array, Array]:
    """Mollweide's projection of radians, with longitude rising to the left."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 721)
    angle = np.interp(np.pi * np.sin(lat), 2 * angles + np.sin(2 * angles), angles)
    return 0.5 - lon * np.cos(angle) / (2 * np.pi), 0.5 + np.sin(angle) / 2


def _mollweide(geometry: HealpixGeometry) -> Projection:
    height, width = _LONGEST_SIDE // 2, _LONGEST_SIDE
    angle = np.arcsin((2 * np.arange(height) + 1) / height - 1)[:, None]
    lon = np.pi * (1 - (2 * np.arange(width) + 1) / width) / np.cos(angle)
    colatitude = np.arccos((2 * angle + np.sin(2 * angle)) / np.pi)
    angles = np.stack(np.broadcast_arrays(colatitude, lon % (2 * np.pi)), axis=-1)
    shown = HealpixGeometry(min(geometry.nside, _FINEST_NSIDE), geometry.frame)
    pixels, outside = shown.pixels.ang2pix(angles), np.abs(lon) > np.pi
    owners = shown.pixels.ang2pix(geometry.pixels.pix2ang(np.arange(geometry.shape[0])))

    def picture(values: Array) -> Array:
        means = np.bincount(owners, values) / np.bincount(owners)
        return np.where(outside, np.nan, means[pixels])

    def locate(places: SkyCoord) -> tuple[Array, Array]:
        local = (places if geometry.frame is None else places.transform_to(geometry.frame)).spherical
        return _on_ellipse((local.lon.rad + np.pi) % (2 * np.pi) - np.pi, local.lat.rad)

    meridians = [_on_ellipse(np.radians(d), np.linspace(-1, 1, 61) * np.pi / 2) for d in range(-180, 181, 60)]
    parallels = [_on_ellipse(np.array([-np.pi, np.pi]), np.radians(d)) for d in range(-60, 61, 30)]
    names = _coordinate_names(geometry)
    x_ticks = [(0.5 - d / 360, f"{d % 360}") for d in range(-120, 121, 60)]
    y_ticks = [(float(_on_ellipse(0, np.radians(d))[1]), number(d)) for d in range(-60, 61, 30)]
    x_axis, y_axis = Axis(f"{names[0]} at the equator (deg)", x_ticks), Axis(f"{names[1]} (deg)", y_ticks)
    return Projection(picture, 2.0, x_axis, y_axis, locate, outside, (*meridians, *parallels))
