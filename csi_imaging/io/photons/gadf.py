"""The responses in a file of the gamma-ray astronomy data format, GADF."""

import math
import re
from collections.abc import Iterable
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.photons.energy import EnergyAxis
from csi_imaging.data.photons.gadf import (
    BackgroundModel,
    EffectiveArea,
    OffsetTable,
    Pointing,
    ResponseTables,
)
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.headers import column, find_column, number, tables

_RATE = "keV-1 s-1 sr-1"
_PROFILE_ANGLES = np.radians(3) * np.linspace(0, 1, 400) ** 2
# A table is known by its columns: older files have no HDUCLAS4.
_KINDS = {
    "AEFF_2D": ("EFFAREA",),
    "EDISP_2D": ("MIGRA_LO",),
    "PSF_TABLE": ("RPSF",),
    "PSF_3GAUSS": ("SIGMA_1",),
    "PSF_KING": ("GAMMA",),
    "BKG": ("BKG", "BGD"),
}


def read_pointing(hdus: fits.HDUList, events: Any, frame: BaseCoordinateFrame) -> Pointing | None:
    lon, lat = number(hdus, events, "RA_PNT"), number(hdus, events, "DEC_PNT")
    if lon is None or lat is None or abs(lat) > 90:
        return None
    stamp = events.header.get("CREATOR"), events.header.get("HDUVERS")
    return Pointing(
        SkyCoord(lon, lat, unit="deg", frame=frame),
        _parallactic_angle(hdus, events),
        first_hess_release=stamp == ("SASH FITS::EventListWriter", "0.2"),
    )


def read_tables(hdus: fits.HDUList, among: Iterable[Any] | None = None) -> ResponseTables:
    """Of two tables of a kind, one for the whole field is preferred to a point-like one."""
    found = {
        kind: table
        for table in sorted(tables(hdus) if among is None else among, key=_is_point_like, reverse=True)
        for kind, names in _KINDS.items()
        if find_column(table, *names) is not None and find_column(table, "THETA_LO", "DETX_LO") is not None
    }
    return ResponseTables(
        area=_area(hdus, found["AEFF_2D"]) if "AEFF_2D" in found else None,
        dispersion=_dispersion(found["EDISP_2D"]) if "EDISP_2D" in found else None,
        psf=_psf(found),
        background=_background(found["BKG"]) if "BKG" in found else None,
    )


def read_response_file(path: Path, observation_id: str) -> ResponseTables:
    """The file's own tables or, if it is an HDU index, those that it lists for the observation."""
    with open_fits(path) as hdus:
        index = next((table for table in tables(hdus) if find_column(table, "HDU_TYPE") is not None), None)
        if index is None:
            return read_tables(hdus)
        names = "OBS_ID", "HDU_TYPE", "FILE_DIR", "FILE_NAME", "HDU_NAME"
        rows = [[str(row[name]).strip() for name in names] for row in index.data]
        base = path.parent / str(index.header.get("BASE_DIR", ""))
    found = ResponseTables()
    for listed, kind, folder, file, name in rows:
        if listed.lstrip("0") == observation_id.lstrip("0") and kind in ("aeff", "edisp", "psf", "bkg"):
            with open_fits(base / folder / file) as hdus:
                found |= read_tables(hdus, [hdus[name]])
    if not found:
        raise InputError(
            f"{path} lists no responses for OBS_ID {observation_id!r}", "Give the runs' own index"
        )
    return found


def _is_point_like(table: Any) -> bool:
    return str(table.header.get("HDUCLAS3", "")).strip().upper() == "POINT-LIKE"


def _area(hdus: fits.HDUList, area: Any) -> EffectiveArea:
    table = _offset_table(area, _cube(area, "EFFAREA", "cm2", "m2", "THETA", "ENERG"), np.empty(0))
    low, high = (number(hdus, area, name) for name in ("LO_THRES", "HI_THRES"))
    first, last = table.energies.limits
    return EffectiveArea(
        table, (low * 1e9 if low else first, high * 1e9 if high else last), _is_point_like(area)
    )


def _edges(table: Any, axis: str, unit: str = "", default: str = "") -> tuple[Array, Array]:
    if axis == "ENERG" and find_column(table, "ETRUE_LO") is not None:
        axis = "ETRUE"
    low, high = (column(table, f"{axis}_{end}", unit, default).ravel() for end in ("LO", "HI"))
    return low, high


def _angles(table: Any, axis: str) -> Array:
    """The middles of bins, which are nodes where both edges are equal."""
    return np.mean(_edges(table, axis, "rad", "deg"), axis=0)


def _cube(table: Any, name: str, unit: str, default: str, *axes: str) -> Array:
    """The column with these axes, slowest first. Writers store them in any order."""
    values = np.nan_to_num(column(table, name, unit, default)[0], posinf=0).clip(0)
    lengths = {axis: len(_edges(table, axis)[0]) for axis in axes}
    orders = [*_stated_order(table, name, axes), axes, axes[::-1], *permutations(axes)]
    fitting = [order for order in orders if values.shape == tuple(lengths[axis] for axis in order)]
    if not fitting and values.squeeze().ndim > 1 and values.ndim == len(axes):
        raise InputError(
            f"Column {name} of {table.name} has the shape {values.shape}, which does not fit its axes",
            "Give the file as its observatory wrote it",
        )
    order = (fitting or orders)[0]
    if name in _KINDS["BKG"] and fitting:
        order = max(fitting, key=lambda order: _fall(values, order.index("ENERG")))
    return values.reshape([lengths[axis] for axis in order]).transpose([order.index(axis) for axis in axes])


def _stated_order(table: Any, name: str, axes: tuple[str, ...]) -> list[tuple[str, ...]]:
    """OGIP's CREFn lists a column's axes, fastest first."""
    stated = str(table.header.get(f"CREF{(find_column(table, name) or 0) + 1}", "")).upper()
    order = tuple(re.findall(r"(\w+)_LO", stated.replace("ETRUE", "ENERG"))[::-1])
    return [order] if sorted(order) == sorted(axes) else []


def _fall(rates: Array, axis: int) -> float:
    """Decades from the lower half of an axis to its upper half.

    This tells energy from an angle of the same length: cosmic rays fall by many decades with energy.
    """
    profile = np.moveaxis(rates, axis, 0).reshape(rates.shape[axis], -1).sum(axis=1)
    logarithms = np.log10(profile[profile > 0])
    half = len(logarithms) // 2
    return round(float(logarithms[:half].mean() - logarithms[-half:].mean())) if half else 0


def _offset_table(table: Any, values: Array, third: Array) -> OffsetTable:
    return OffsetTable(
        _angles(table, "THETA"), EnergyAxis(*_edges(table, "ENERG", "keV", "TeV")), values, third
    )


def _dispersion(table: Any) -> OffsetTable:
    low, high = _edges(table, "MIGRA", "", "")
    density = _cube(table, "MATRIX", "", "", "THETA", "MIGRA", "ENERG").transpose(0, 2, 1)
    below = np.insert(np.cumsum(density * (high - low), axis=-1), 0, 0, axis=-1)
    return _offset_table(table, below, np.append(low[0], high))


def _psf(found: dict[str, Any]) -> OffsetTable | None:
    if table := found.get("PSF_TABLE"):
        density = _cube(table, "RPSF", "sr-1", "sr-1", "RAD", "THETA", "ENERG").transpose(1, 2, 0)
        return _offset_table(table, density, _angles(table, "RAD"))
    table = found.get("PSF_3GAUSS") or found.get("PSF_KING")
    if table is None:
        return None

    def parameter(name: str, unit: str = "") -> Array:
        return _cube(table, name, unit, "deg", "THETA", "ENERG")[..., None]

    with np.errstate(all="ignore"):  # Cells without a fit hold zeros.
        if "PSF_3GAUSS" in found:
            heights = 1.0, parameter("AMPL_2"), parameter("AMPL_3")
            terms = (
                np.exp(-0.5 * (_PROFILE_ANGLES / parameter(f"SIGMA_{n}", "rad")) ** 2) for n in (1, 2, 3)
            )
            density = np.sum(
                [h * np.nan_to_num(term) for h, term in zip(heights, terms, strict=True)], axis=0
            )
        else:
            gamma = parameter("GAMMA")
            density = (1 + (_PROFILE_ANGLES / parameter("SIGMA", "rad")) ** 2 / (2 * gamma)) ** -gamma * (
                gamma > 0
            )
        density /= np.trapezoid(2 * np.pi * _PROFILE_ANGLES * density, _PROFILE_ANGLES)[..., None]
    return _offset_table(table, np.nan_to_num(density, posinf=0), _PROFILE_ANGLES)


def _background(table: Any) -> BackgroundModel:
    name = "BKG" if find_column(table, "BGD") is None else "BGD"
    rates = partial(_cube, table, name, _RATE, "MeV-1 s-1 sr-1")
    energies = EnergyAxis(*_edges(table, "ENERG", "keV", "TeV"))
    if find_column(table, "DETX_LO") is None:
        return BackgroundModel(energies, rates("THETA", "ENERG").T, _angles(table, "THETA"))
    alignment = str(table.header.get("FOVALIGN", "")).strip().upper()
    x, y = _angles(table, "DETX"), _angles(table, "DETY")
    # Stored with energy as the slowest axis, a square table has x next, as H.E.S.S.'s do.
    return BackgroundModel(energies, rates("DETY", "DETX", "ENERG").transpose(2, 0, 1), x, y, alignment)


def _parallactic_angle(hdus: fits.HDUList, events: Any) -> float | None:
    """The position angle of the zenith, at the middle of the run."""
    angles = [number(hdus, events, name) for name in ("ALT_PNT", "AZ_PNT", "GEOLAT")]
    if None in angles:
        return None
    altitude, azimuth, latitude = np.radians(np.array(angles, float))
    north = np.sin(latitude) * np.cos(altitude) - np.cos(latitude) * np.sin(altitude) * np.cos(azimuth)
    return math.atan2(-np.sin(azimuth) * np.cos(latitude), north)
