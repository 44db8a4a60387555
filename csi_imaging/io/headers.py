"""What the readers of events and maps take from FITS headers and tables alike."""

import math
import re
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Labels
from csi_imaging.errors import InputError

_SPELLINGS = {"kev": "keV", "ev": "eV", "gev": "GeV", "tev": "TeV", "mev": "MeV"}
_SPELLINGS |= dict.fromkeys(("deg", "degree", "degrees"), "deg") | dict.fromkeys(("radian", "radians"), "rad")
_SPELLINGS |= dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s")


def unit_of(text: str | None) -> u.UnitBase | None:
    """None for a blank unit, or one that is not known."""
    text = (text or "").strip()
    try:
        return u.Unit(_SPELLINGS.get(text.lower(), text)) if text else None
    except (ValueError, TypeError):
        return None


def keyword(hdus: fits.HDUList, hdu: Any, *names: str) -> Any:
    """The first of these that the HDU gives, or failing that the primary HDU. None if neither does."""
    values = (header.get(name) for header in (hdu.header, hdus[0].header) for name in names)
    return next((value for value in values if value is not None and value != ""), None)


def number(hdus: fits.HDUList, hdu: Any, *names: str) -> float | None:
    try:
        value = float(keyword(hdus, hdu, *names))
    except (TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


def labels_of(hdus: fits.HDUList, hdu: Any) -> Labels:
    source, telescope, instrument, date = (
        str(keyword(hdus, hdu, name) or "").strip() for name in ("OBJECT", "TELESCOP", "INSTRUME", "DATE-OBS")
    )
    source = "" if source in ("FULLSKY", "PARTIAL") else source  # HEALPix uses OBJECT for the coverage
    return Labels(source=source, telescope=telescope, instrument=instrument, date=date)


def tables(hdus: fits.HDUList) -> list[Any]:
    return [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and not hdu.is_image]


def column_names(table: Any) -> list[str]:
    """From the header alone, which is quick, and works where the formats cannot be parsed."""
    return [str(table.header.get(f"TTYPE{n + 1}", "")).strip() for n in range(table.header["TFIELDS"])]


def find_column(table: Any, *wanted: str) -> int | None:
    """The index of the first of these names that the table has. An exact match beats one in another case."""
    names = column_names(table)
    for name in wanted:
        for spellings in (names, [each.upper() for each in names]):
            if name in spellings:
                return spellings.index(name)
    return None


def column_scale(table: Any, index: int, unit: str, default: str) -> float:
    """The factor that brings a column to `unit`. One without a unit is in `default`."""
    stated = str(table.header.get(f"TUNIT{index + 1}", "")).strip()
    given = unit_of(stated or default)
    if given is None or not given.is_equivalent(unit):
        raise InputError(
            f"Column {column_names(table)[index]} of {table.name} is in {stated!r}, which is not like {unit}",
            f"Correct its TUNIT{index + 1}",
        )
    return float(given.to(unit))


def column(table: Any, name: str, unit: str = "", default: str = "") -> Array:
    """A copy of the column, in `unit` if one is given."""
    index = find_column(table, name)
    if index is None:
        raise InputError(
            f"The table {table.name} has no column {name}", "Give the file as its mission wrote it"
        )
    return np.array(table.data.field(index), float) * (
        column_scale(table, index, unit, default) if unit else 1
    )


def selections(header: fits.Header) -> dict[int, str]:
    """The number and, in capitals, the subject of each cut that the data subspace keywords record."""
    found = (re.fullmatch(r"DSTYP(\d+)", name) for name in header)
    return {int(match[1]): str(header[match[0]]).strip().upper() for match in found if match}
