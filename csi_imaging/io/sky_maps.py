"""Images, HEALPix maps, and cubes of either over energy."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FRAMES, BareGrid, FlatGeometry, HealpixGeometry, MapGrid
from csi_imaging.data.photons.energy import EnergyAxis
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.io.fits_images import UNSEEN
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.headers import (
    beam_of,
    column,
    column_names,
    find_column,
    keyword,
    labels_of,
    number,
    tables,
)
from csi_imaging.io.photons.events import event_table
from csi_imaging.io.photons.gadf import read_tables
from csi_imaging.io.photons.good_times import read_good_times
from csi_imaging.io.wcs_cards import celestial_wcs
from csi_imaging.journal import note
from csi_imaging.units import names_a_unit

MOST_VALUES = 2**29
"""In one map or cube. A small file can declare any size, by tile compression or a partial sky."""

_COORDSYS = {"icrs": r"C|Q|CEL.*|EQU.*|ICRS|FK5|J2000", "galactic": r"G|GAL.*", "ecliptic": r"E|ECL.*"}
_ENERGY_BINS = (("E_MIN", "E_MAX"), ("ENERGY_MIN", "ENERGY_MAX"), ("ENERGY_TRUE_MIN", "ENERGY_TRUE_MAX"))


def read_map(path: Path, *preferred: str) -> SkyMap:
    """The HDU of one of the preferred names if there is one, else the first map."""
    with open_fits(path) as hdus:
        return map_in(path, hdus, *preferred)


def map_hdus(hdus: fits.HDUList) -> list[Any]:
    return [hdu for hdu in hdus if is_healpix(hdu) or _is_image(hdu)]


def is_healpix(hdu: Any) -> bool:
    declared = str(hdu.header.get("PIXTYPE", "")).strip().upper() == "HEALPIX" or "ORDERING" in hdu.header
    return declared and isinstance(hdu, fits.BinTableHDU) and not hdu.is_image


def _is_image(hdu: Any) -> bool:
    return bool(
        hdu.is_image and not isinstance(hdu, fits.GroupsHDU) and hdu.shape and math.prod(hdu.shape) > 1
    )


def map_in(path: Path, hdus: fits.HDUList, *preferred: str) -> SkyMap:
    found = map_hdus(hdus)
    if not found or event_table(hdus) is not None:
        raise not_a_map(path, hdus)
    hdu = next((hdu for hdu in found if hdu.name.upper() in preferred), found[0])
    energies = energy_axis(hdus, hdu)
    planes, grid, unit, others = (
        _healpix(path, hdus, hdu, energies) if is_healpix(hdu) else _image(path, hdus, hdu)
    )
    if energies is not None and len(energies.low) != len(planes):
        energies = None
    if energies is None and len(planes) > 1:
        raise InputError(
            f"{path} has {len(planes)} planes, and no table of their energies (EBOUNDS, ENERGIES or BANDS)",
            "Give one plane, or a cube with that table",
        )
    if energies is not None and not (np.all(np.diff(energies.high) > 0) and energies.high[0] > 0):
        raise InputError(f"The energies of the planes of {path} do not rise", "Sort the planes by energy")
    if unit.strip() and not names_a_unit(unit):
        note(f"{path} gives its unit as {unit.strip()!r}, which counts as none")
        unit = ""
    good_times = read_good_times(hdus, hdu)
    return SkyMap(
        name=str(path),
        planes=planes,
        grid=grid,
        unit=unit.strip(),
        energies=energies,
        labels=replace(labels_of(hdus, hdu), beam=beam_of(hdus, hdu)),
        live_time=number(hdus, hdu, "LIVETIME", "EXPOSURE"),
        good_times=good_times.overall if good_times and not good_times.by_chip else None,
        other_columns=others,
        parts=tuple(other.name.upper() for other in found if other is not hdu),
    )


def not_a_map(path: Path, hdus: fits.HDUList) -> InputError:
    if isinstance(hdus[0], fits.GroupsHDU):
        return InputError(f"{path} holds visibilities", "Image it with `csi-imaging radio`")
    if event_table(hdus) is not None:
        return InputError(f"{path} is an event list, not a map", "Image it with `csi-imaging photons`")
    if {"PSF", "THETA"} <= {hdu.name.upper() for hdu in hdus}:
        return InputError(f"{path} is a table of a point-spread function", "Give it with --psf")
    if read_tables(hdus):
        return InputError(f"{path} holds GADF responses, and no events or map", "Give it with --irf")
    names = ", ".join(table.name or "one without a name" for table in tables(hdus))
    return InputError(
        f"{path} holds no events, image or HEALPix map" + (f", only the tables {names}" if names else ""),
        "Give a file that holds one of those",
    )


def values_at(hdus: fits.HDUList, image: Any, place: SkyCoord | None) -> Array:
    """The further axes of a cube, in its pixel that is nearest to `place`, or else in its middle."""
    wcs, shape = celestial_wcs(image.header, hdus), np.array(image.shape[-2:])
    y, x = shape // 2
    if wcs and place is not None:
        y, x = np.rint(np.nan_to_num(wcs.world_to_pixel(place)[::-1])).clip(0, shape - 1).astype(int)
    return np.nan_to_num(np.array(image.data[..., y, x], float))


def energy_axis(hdus: fits.HDUList, hdu: Any) -> EnergyAxis | None:
    """From gammapy's table of bands, or Fermi's of bins (keV) or of nodes (MeV)."""
    named = {table.name.upper(): table for table in tables(hdus)}
    table = (
        named.get(str(hdu.header.get("BANDSHDU", "")).upper())
        or named.get("EBOUNDS")
        or named.get("ENERGIES")
    )
    if table is None:
        return None
    for low, high in _ENERGY_BINS:
        if find_column(table, low) is not None:
            return EnergyAxis(
                column(table, low, "keV", "keV").ravel(), column(table, high, "keV", "keV").ravel()
            )
    if find_column(table, "ENERGY") is None:
        return None
    nodes = column(table, "ENERGY", "keV", "MeV").ravel()
    return EnergyAxis(nodes, nodes)


def check_size(path: Path, values: int) -> None:
    if values > MOST_VALUES:
        raise InputError(
            f"{path} declares {values:,} values, and the limit is {MOST_VALUES:,}",
            "Give a cut-out or a coarser map",
        )


def _image(path: Path, hdus: fits.HDUList, hdu: Any) -> tuple[Array, MapGrid, str, tuple[str, ...]]:
    check_size(path, math.prod(hdu.shape))
    wcs = celestial_wcs(hdu.header, hdus) if len(hdu.shape) > 1 else None
    grid: MapGrid = FlatGeometry(wcs, hdu.shape[-2:]) if wcs else BareGrid(hdu.shape[-2:])
    if sum(n > 1 for n in hdu.shape[:-2]) > 1:
        cure = "Give it with --psf" if hdu.name == "PSF" else "Give an image, or a cube over energy"
        raise InputError(f"The image {hdu.name} in {path} has {len(hdu.shape)} axes", cure)
    if wcs and wcs.wcs.lngtyp == "ELON":  # astropy would take it for equatorial
        raise InputError(
            f"{path} is a flat image in ecliptic coordinates", "Give it in ICRS or Galactic ones"
        )
    planes = np.array(hdu.data, np.result_type(hdu.data.dtype.newbyteorder("="), np.float32))
    if "BLANK" in hdu.header and hdu.data.dtype.kind in "iu":
        planes[hdu.data == hdu.header["BLANK"] + hdu.header.get("BZERO", 0)] = np.nan
    return blanked(planes.reshape(-1, *grid.shape)), grid, str(hdu.header.get("BUNIT") or ""), ()


def blanked(values: Array) -> Array:
    """With NaN for infinities and for HEALPix's UNSEEN, which single precision rounds."""
    return np.where(np.isfinite(values) & (abs(values / UNSEEN - 1) > 1e-4), values, np.nan)


def _healpix(
    path: Path, hdus: fits.HDUList, table: Any, energies: EnergyAxis | None
) -> tuple[Array, MapGrid, str, tuple[str, ...]]:
    names, index_column = column_names(table), find_column(table, "PIXEL", "PIX")
    scheme = str(table.header.get("INDXSCHM", "")).strip().upper()
    if scheme in ("SPARSE", "LOCAL"):
        raise InputError(
            f"{path} indexes its pixels as {scheme}", "Write it with IMPLICIT or EXPLICIT indices"
        )
    maps = [n for n in range(len(names)) if n != index_column]
    chosen = maps if energies is not None and len(energies.low) == len(maps) else maps[:1]
    values = np.array([_healpix_column(table, n) for n in chosen])
    stated = number(hdus, table, "NSIDE")
    nside = int(stated or round(math.sqrt(values.shape[1] / 12)))
    count = 12 * nside**2
    if not stated and (index_column is not None or values.shape[1] != count):
        fault = "is no HEALPix size" if index_column is None else "are only a part of the sky"
        raise InputError(
            f"{path} has {values.shape[1]} pixels, which {fault}, and does not state its resolution",
            "Give a map of 12 n² pixels, or a partial one whose header gives n",
        )
    check_size(path, count * len(values))
    if index_column is None:
        first = int(table.header.get("FIRSTPIX", 0)) if values.shape[1] < count else 0
        pixels = first + np.arange(values.shape[1])
        whole = len(pixels) == count or table.header.get("OBJECT") == "PARTIAL"
    else:
        pixels, whole = np.array(table.data.field(index_column), np.int64).ravel(), True
    if not (whole and nside > 0 and len(pixels) and pixels.min() >= 0 and pixels.max() < count):
        raise InputError(
            f"The {len(pixels):,} pixels of {path} do not fit NSIDE = {nside}", "Correct the header"
        )
    planes = np.full((len(values), count), np.nan, values.dtype)
    planes[:, _to_ring(path, str(keyword(hdus, table, "ORDERING") or ""), nside)(pixels)] = values
    system = str(keyword(hdus, table, "COORDSYS")).strip().upper()
    frame = next(
        (FRAMES[name]() for name, spelling in _COORDSYS.items() if re.fullmatch(spelling, system)), None
    )
    unit = str(table.header.get(f"TUNIT{chosen[0] + 1}") or table.header.get("BUNIT") or "")
    left_out = tuple(names[n] for n in maps if n not in chosen)
    return blanked(planes), HealpixGeometry(nside, frame), unit, left_out


def _healpix_column(table: Any, index: int) -> Array:
    raw = np.asarray(table.data.field(index)).ravel()
    values = raw.astype(np.result_type(raw.dtype.newbyteorder("="), np.float32))
    for blank in (table.header.get("BAD_DATA"), table.header.get(f"TNULL{index + 1}")):
        if isinstance(blank, int | float):
            values[values == blank] = np.nan
    return values


def _to_ring(path: Path, ordering: str, nside: int) -> Callable[[Array], Array]:
    from ducc0.healpix import Healpix_Base

    ordering = ordering.strip().upper()
    if ordering == "RING":
        return np.asarray
    if ordering.startswith("NEST") and nside.bit_count() == 1:
        return Healpix_Base(nside, "NEST").nest2ring
    raise InputError(
        f"{path} has "
        + (f"ORDERING = {ordering} for {12 * nside**2:,} pixels" if ordering else "no ORDERING"),
        "Give a map of one resolution whose ORDERING is RING, or NESTED with a power of 2",
    )
