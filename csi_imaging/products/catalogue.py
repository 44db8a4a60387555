"""Sources between the solver's positions and the sky's coordinates."""

import math
import re
from collections import Counter

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.data.labels import SkyUnit
from csi_imaging.data.psf import FWHM_PER_SIGMA
from csi_imaging.io.fits_images import printable
from csi_imaging.model.catalogue import CompactSources, PointSources
from csi_imaging.products.polarisation.columns import field_columns

_DETECTED, _CONFIDENCE = 3.0, 0.95  # σ under which a given source gets an upper limit, and that limit's level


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


def _steps(points: PointSources, geometry: Geometry) -> Array:
    """(n, 2, 2): degrees east and north, for a move of one pixel along each axis."""
    icrs, steps = (
        _places(points.positions, geometry).icrs,
        [x.icrs for x in _one_pixel_away(points, geometry)],
    )
    lengths = np.array([icrs.separation(step).deg for step in steps])
    angles = np.array([icrs.position_angle(step).rad for step in steps])
    return np.transpose([lengths * np.sin(angles), lengths * np.cos(angles)], (2, 0, 1))


def _sky_columns(points: PointSources, geometry: Geometry, unit: SkyUnit) -> list[Array]:
    places = _places(points.positions, geometry)
    scale = geometry.solid_angles().ravel()[geometry.locate(places)] if unit.per_steradian else 1.0
    icrs, (east, north) = (
        places.icrs,
        np.linalg.norm(_steps(points, geometry) * points.position_std[:, None], axis=2).T,
    )
    return [icrs.ra.deg, icrs.dec.deg, points.flux * scale, points.flux_std * scale, east, north]


def catalogue(points: PointSources | None, geometry: Geometry | None, unit: SkyUnit) -> Table:
    """The point sources, brightest first. They have names if the user gave any."""
    table = _measured(points, geometry, unit)
    if points is not None and any(points.names):
        table["NAME"] = points.names
    return _brightest_first(table)


def source_table(sources: CompactSources, geometry: Geometry | None, unit: SkyUnit) -> Table:
    """Everything compact, brightest first."""
    from scipy.special import gammaincinv

    table = _measured(sources, geometry, unit)
    flux, angle = table["FLUX"], table.columns[0].unit
    on_sky = geometry is not None and len(table)
    steps = _steps(sources, geometry) if geometry is not None and on_sky else np.array([[0, -1], [1, 0]])
    sizes, errors, (east, north) = (each.T for each in sources.axes(steps))
    # With a flat prior on a flux above zero, the fit gives its mean and its variance.
    undetected = sources.given & (sources.significance < _DETECTED)
    shapes = np.ones(len(table)) if not table["FLUX_ERR"].all() else (flux.data / table["FLUX_ERR"].data) ** 2
    limits = np.where(undetected, flux.data * gammaincinv(shapes, _CONFIDENCE) / shapes, np.nan)
    own = [
        Column(sources.significance, "SIGNIFICANCE", description="In standard deviations"),
        Column(sources.extended, "EXTENDED", description="Wider than the PSF, beyond its error"),
        *(
            Column(FWHM_PER_SIGMA * values[axis], name + ending, unit=angle, description=text)
            for axis, name in enumerate(("MAJOR", "MINOR"))
            for values, ending, text in ((sizes, "", "FWHM without the PSF"), (errors, "_ERR", None))
        ),
        Column(np.degrees(np.arctan2(east, north)) % 180 * (sizes[0] > 0), "ANGLE", unit="deg"),
        Column(limits, "UPPER_LIMIT", unit=flux.unit, description="95%, of a given source under 3 sigma"),
    ]
    table.add_columns(own, indexes=[6] * len(own))
    table.add_column(Column(sources.names, "NAME"), 0)
    table = _brightest_first(table)
    found = _designations(table, float(np.linalg.norm(steps, axis=-2).min()))
    table["NAME"] = np.array([name or made for name, made in zip(table["NAME"], found, strict=True)], str)
    return table


def _designations(table: Table, pixel: float) -> list[str]:
    """After the IAU's rule: the position, cut off and not rounded, to about a pixel of so many degrees."""
    if "RA" not in table.colnames:
        return [f"CSI {row}" for row in range(1, len(table) + 1)]
    decimals, names, uses = max(math.ceil(-math.log10(3600 * pixel)), 0), [], Counter[str]()

    def digits(units: float, places: int) -> str:
        seconds, fraction = divmod(int(3600 * units * 10**places), 10**places)
        whole = f"{seconds // 3600:02d}{seconds // 60 % 60:02d}{seconds % 60:02d}"
        return f"{whole}.{fraction:0{places}d}" if places else whole

    for ra, dec in table.iterrows("RA", "DEC"):
        name = f"CSI J{digits(ra / 15, decimals + 1)}{'-' if dec < 0 else '+'}{digits(abs(dec), decimals)}"
        names.append(name + (chr(ord("a") + uses[name]) if uses[name] else ""))
        uses[name] += 1
    return names


def ds9_regions(table: Table, point: float) -> str:
    """Ellipses of twice the FWHM for extended sources, and circles of the radius `point` for the others."""
    lines = ["# Region file format: DS9 version 4.1", "icrs" if "RA" in table.colnames else "image"]
    for row in table if "LON" not in table.colnames else ():
        place = (row["RA"], row["DEC"]) if "RA" in table.colnames else (row["X"] + 1, row["Y"] + 1)
        if row["EXTENDED"]:
            shape, sizes = "ellipse", [row["MAJOR"], max(row["MINOR"], point), (row["ANGLE"] + 90) % 180]
        else:
            shape, sizes = "circle", [point]
        numbers = ",".join(np.format_float_positional(x, 13, trim="-") for x in (*place, *sizes))
        name = re.sub(r"[{};#\\]", "_", printable(row["NAME"]))  # These would end the text, or the region.
        colour = "cyan" if row["EXTENDED"] else "green" if np.isnan(row["UPPER_LIMIT"]) else "red"
        lines.append(f"{shape}({numbers}) # color={colour} text={{{name}}}")
    return "\n".join(lines) + "\n"


def _brightest_first(table: Table) -> Table:
    return table[np.argsort(-table["FLUX"], kind="stable")]


def _measured(points: PointSources | None, geometry: Geometry | None, unit: SkyUnit) -> Table:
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
    return Table([np.asarray(column, float) for column in columns], names=names, units=units)
