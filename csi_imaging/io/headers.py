"""What the readers of events and maps take from FITS headers and tables alike."""

import math
import re
from typing import Any

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Beam, Labels
from csi_imaging.errors import InputError
from csi_imaging.journal import warn
from csi_imaging.quantities import NUMBER
from csi_imaging.units import unit_of

_AIPS_BEAM = re.compile(rf"BMAJ= *({NUMBER}) +BMIN= *({NUMBER}) +BPA= *({NUMBER})")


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


def beam_of(hdus: fits.HDUList, hdu: Any) -> Beam | None:
    """From BMAJ, BMIN and BPA, from CASA's table of beams, or from the history that AIPS writes."""
    major, minor, angle = (number(hdus, hdu, name) for name in ("BMAJ", "BMIN", "BPA"))
    if not major and "BEAMS" in hdus:
        major, minor, angle = (
            float(values[len(values) // 2])
            for name, usual in (("BMAJ", "arcsec"), ("BMIN", "arcsec"), ("BPA", "deg"))
            for values in [column(hdus["BEAMS"], name, "deg", usual)]
        )
    if not major and (cleans := _AIPS_BEAM.findall(str(hdu.header.get("HISTORY", "")))):
        major, minor, angle = map(float, cleans[-1])
    if not major or not major > 0:
        return None
    return Beam(*map(math.radians, (major, minor or major, angle or 0.0)))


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
    given = unit_of(stated) or unit_of(default)
    if stated and unit_of(stated) is None:
        warn(f"TUNIT{index + 1} = {stated!r} of {table.name} is no unit, so the usual {default} is taken.")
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
