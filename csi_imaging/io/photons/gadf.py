"""The responses in a file of the gamma-ray astronomy data format, GADF."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.photons.energy import EnergyAxis
from csi_imaging.data.photons.gadf import BackgroundModel, OffsetTable, RunResponses
from csi_imaging.errors import InputError
from csi_imaging.io.headers import column, find_column, number, tables, unit_of

_RATE = "keV-1 s-1 sr-1"
_PROFILE_ANGLES = np.radians(3) * np.linspace(0, 1, 400) ** 2


def read_responses(
    path: Path, hdus: fits.HDUList, events: Any, frame: BaseCoordinateFrame
) -> RunResponses | None:
    """None if the file has no effective area."""
    found = {str(t.header.get("HDUCLAS4", "")).strip().upper(): t for t in tables(hdus)}
    if "AEFF_2D" not in found:
        return None
    lon, lat = number(hdus, events, "RA_PNT"), number(hdus, events, "DEC_PNT")
    if lon is None or lat is None:
        raise InputError(
            f"{path} has responses but no pointing", "Restore RA_PNT and DEC_PNT in its EVENTS header"
        )
    area = found["AEFF_2D"]
    table = _offset_table(area, _cube(area, "EFFAREA", "cm2", "m2", "THETA", "ENERG"), np.empty(0))
    low, high = (number(hdus, area, name) for name in ("LO_THRES", "HI_THRES"))
    return RunResponses(
        pointing=SkyCoord(lon, lat, unit="deg", frame=frame),
        area=table,
        safe_energies=(
            low * 1e9 if low else table.energies.limits[0],
            high * 1e9 if high else table.energies.limits[1],
        ),
        dispersion=_dispersion(found["EDISP_2D"]) if "EDISP_2D" in found else None,
        psf=_psf(found),
        background=_background(hdus, events, found),
        point_like=str(area.header.get("HDUCLAS3", "")).strip().upper() == "POINT-LIKE",
    )


def _edges(table: Any, axis: str, unit: str, default: str) -> tuple[Array, Array]:
    return column(table, f"{axis}_LO", unit, default).ravel(), column(
        table, f"{axis}_HI", unit, default
    ).ravel()


def _angles(table: Any, axis: str) -> Array:
    """The middles of bins, which are nodes where both edges are equal."""
    return np.mean(_edges(table, axis, "rad", "deg"), axis=0)


def _cube(table: Any, name: str, unit: str, default: str, *axes: str) -> Array:
    """The column with these axes, slowest first. Some writers store them in reverse."""
    values = np.nan_to_num(column(table, name, unit, default)[0], posinf=0).clip(0)
    shape = tuple(column(table, f"{axis}_LO").size for axis in axes)
    return values.T if values.shape == shape[::-1] != shape else values.reshape(shape)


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


def _background(hdus: fits.HDUList, events: Any, found: dict[str, Any]) -> BackgroundModel | None:
    table = found.get("BKG_3D") or found.get("BKG_2D")
    if table is None:
        return None
    name = "BKG" if find_column(table, "BGD") is None else "BGD"
    stated = unit_of(table.header.get(f"TUNIT{(find_column(table, name) or 0) + 1}"))
    per_kev = float((stated or unit_of("MeV-1 s-1 sr-1")).to(_RATE))  # type: ignore[union-attr]
    energies = EnergyAxis(*_edges(table, "ENERG", "keV", "TeV"))
    if "BKG_3D" not in found:
        return BackgroundModel(
            energies, per_kev * _cube(table, name, "", "", "THETA", "ENERG").T, _angles(table, "THETA")
        )
    rates = per_kev * _cube(table, name, "", "", "ENERG", "DETX", "DETY").transpose(0, 2, 1)
    x, y = _angles(table, "DETX"), _angles(table, "DETY")
    if str(table.header.get("FOVALIGN", "RADEC")).strip().upper() == "ALTAZ":
        return BackgroundModel(energies, rates, x, y, _parallactic_angle(hdus, events), x_is_east=True)
    # The first H.E.S.S. release runs x the other way from the format's definition.
    early = (
        events.header.get("CREATOR") == "SASH FITS::EventListWriter" and events.header.get("HDUVERS") == "0.2"
    )
    return BackgroundModel(energies, rates, x, y, x_is_east=early)


def _parallactic_angle(hdus: fits.HDUList, events: Any) -> float | None:
    """The position angle of the zenith, at the middle of the run."""
    angles = [number(hdus, events, name) for name in ("ALT_PNT", "AZ_PNT", "GEOLAT")]
    if None in angles:
        return None
    altitude, azimuth, latitude = np.radians(np.array(angles, float))
    north = np.sin(latitude) * np.cos(altitude) - np.cos(latitude) * np.sin(altitude) * np.cos(azimuth)
    return math.atan2(-np.sin(azimuth) * np.cos(latitude), north)
