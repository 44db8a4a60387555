"""Images and HEALPix maps of several Stokes parameters."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from csi_imaging.data.sky_map import SkyMap
from csi_imaging.data.stokes import STOKES
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.headers import column_names, find_column, keyword
from csi_imaging.io.sky_maps import check_size, is_healpix, map_hdus, map_in

# As healpy, WMAP and Planck name them.
_NAME = re.compile(r"(?:STOKES[_ ]?)?([IQUV])(?:[_ -]?(?:STOKES|POLARI[SZ]ATION|POL))?")
_TEMPERATURE = ("T", "TEMPERATURE", "SIGNAL")


def read_stokes_maps(path: Path) -> tuple[dict[str, SkyMap], str]:
    """Those that the file holds, by parameter, and its POLCCONV. Empty if it names no parameter."""
    with open_fits(path) as hdus:
        found = map_hdus(hdus)
        if not found:
            return {}, ""
        convention = str(keyword(hdus, found[0], "POLCCONV") or "").strip().upper()
        if convention not in ("", "IAU", "COSMO"):
            raise InputError(f"{path} has POLCCONV = {convention!r}", "Set it to IAU or COSMO")
        parts = _columns(found[0]) if is_healpix(found[0]) else _planes(path, found[0])
        parts = parts or {name: hdu for hdu in found if (name := _parameter(hdu.name))}
        others = [hdu for hdu in hdus if hdu not in found]
        maps = {name: _map_of(path, hdu, others) for name, hdu in parts.items()}
    return {name: replace(each, name=f"{path} ({name})") for name, each in maps.items()}, convention


def _parameter(name: str) -> str:
    name = name.strip().upper()
    return "I" if name in _TEMPERATURE else match[1] if (match := _NAME.fullmatch(name)) else ""


def _map_of(path: Path, hdu: Any, others: list[Any]) -> SkyMap:
    hdus = fits.HDUList()
    list.extend(hdus, [*others, hdu] if others and isinstance(others[0], fits.PrimaryHDU) else [hdu, *others])
    return map_in(path, hdus)


def _columns(table: Any) -> dict[str, Any]:
    """A table for each."""
    index, names = find_column(table, "PIXEL", "PIX"), column_names(table)
    numbers = [number for number in range(len(names)) if number != index]
    named = {name: number for number in reversed(numbers) if (name := _parameter(names[number]))}
    if "Q" not in named and table.header.get("POLAR") in (True, "T"):
        named = dict(zip("IQU", numbers, strict=False))
    return {
        name: fits.BinTableHDU.from_columns(
            [table.columns[n] for n in (index, number) if n is not None], table.header
        )
        for name, number in named.items()
    }


def _planes(path: Path, hdu: Any) -> dict[str, Any]:
    """An image for each, along a STOKES axis."""
    header, axes = hdu.header, range(3, len(hdu.shape) + 1)
    axis = next((n for n in axes if str(header.get(f"CTYPE{n}")).strip().upper() == "STOKES"), None)
    if axis is None:
        return {}
    check_size(path, int(np.prod(hdu.shape)))
    value, step, pixel = (float(header.get(f"{key}{axis}", 1)) for key in ("CRVAL", "CDELT", "CRPIX"))
    codes = np.rint(value + step * (np.arange(hdu.shape[-axis]) + 1 - pixel)).astype(int).tolist()
    return {
        STOKES[code - 1]: fits.PrimaryHDU(np.take(hdu.data, [plane], axis=-axis), header)
        for plane, code in enumerate(codes)
        if 1 <= code <= len(STOKES)
    }
