"""A user's list of point sources: a FITS table, or text with one source a line."""

import csv
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits

from csi_imaging.errors import InputError
from csi_imaging.io.text import read_text
from csi_imaging.quantities import parse_degrees

_CURE = "List one source a line as 'RA, DEC' in ICRS degrees or hh:mm:ss, dd:mm:ss, or name those columns"
_DECORATION = re.compile(r"[^a-z0-9]|j?2000|icrs|deg(rees)?")
_NAMES = {
    "icrs": ({"ra", "rightascension"}, {"dec", "de", "decl", "declination"}),
    "galactic": ({"glon", "l"}, {"glat", "b"}),
}


class _Layout(NamedTuple):
    frame: str
    lon: int
    lat: int


def read_source_list(path: Path) -> SkyCoord:
    is_fits = re.search(r"\.(fits?|fts)(\.gz)?$", path.name, re.IGNORECASE)
    frame, degrees = _from_fits(path) if is_fits else _from_text(path)
    if not len(degrees):
        raise InputError(f"{path} lists no sources", "Give --points none to fit none")
    for lon, lat in degrees:
        if not (abs(lon) <= 360 and abs(lat) <= 90):
            raise InputError(f"{path} lists {lon:g}, {lat:g}, which is not on the sky", _CURE)
    return SkyCoord(*np.transpose(degrees), unit="deg", frame=frame)


def _layout(names: Sequence[str]) -> _Layout | None:
    bare = [_DECORATION.sub("", name.lower()) for name in names]
    for frame, spellings in _NAMES.items():
        lon, lat = ([n for n, name in enumerate(bare) if name in wanted] for wanted in spellings)
        if lon and lat:
            return _Layout(frame, lon[0], lat[0])
    return None


def _from_fits(path: Path) -> tuple[str, list[tuple[float, float]]]:
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            for hdu in hdus:
                if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and (
                    layout := _layout(hdu.columns.names)
                ):
                    lon, lat = (_column_degrees(hdu, index, layout) for index in (layout.lon, layout.lat))
                    return layout.frame, list(zip(lon, lat, strict=True))
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(
            f"Cannot read the source list {path}: {error}", "Give a FITS table or text"
        ) from error
    raise InputError(f"{path} has no table with RA and DEC, or GLON and GLAT", "Give a list of sources")


def _column_degrees(hdu: fits.BinTableHDU, index: int, layout: _Layout) -> list[float]:
    hours = layout.frame == "icrs" and index == layout.lon
    factor = u.rad.to(u.deg) if (hdu.columns[index].unit or "").lower().startswith("rad") else 1.0
    return [factor * parse_degrees(value, hours) for value in hdu.data.field(index)]


def _cells(line: str) -> list[str]:
    """A comma separates cells only where nothing else does: otherwise it is a decimal mark."""
    unquoted = re.sub(r'(?<![\d.])"[^"]*"', "", line)
    separator = next((mark for mark in "\t;|" if mark in unquoted), None)
    if separator is None and re.fullmatch(r"\s*(\S+ +)?[+-]?\d+,\d+ +[+-]?\d+,\d+( .*)?", line):
        separator = " "
    separator = separator or ("," if "," in unquoted else " ")
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    return [re.sub(r"(?<=\d),(?=\d)", ".", cell.strip()) for cell in cells]


def _position(cells: list[str], layout: _Layout) -> tuple[float, float]:
    return parse_degrees(cells[layout.lon], layout.frame == "icrs"), parse_degrees(cells[layout.lat], False)


def _is_coordinate(cell: str) -> bool:
    try:
        parse_degrees(cell, hours=False)
    except ValueError:
        return False
    return True


def _unnamed_layout(cells: list[str]) -> _Layout:
    """Without a header, only two coordinates and perhaps a name leave no doubt about what is what."""
    columns = [n for n, cell in enumerate(cells) if _is_coordinate(cell)]
    if len(columns) != 2:
        raise ValueError(cells)
    return _Layout("icrs", *columns)


def _from_text(path: Path) -> tuple[str, list[tuple[float, float]]]:
    lines = list(enumerate(read_text(path, "a list of sources, auto or none").split("\n"), start=1))
    layout, width = None, 0
    try:
        for number, line in lines:
            names = [name for name in _cells(line.lstrip("# ")) if not re.fullmatch(r"[(\[].*[)\]]", name)]
            if layout := _layout(names):
                lines, width = [entry for entry in lines[number:] if entry[1] != line], len(names)
                break
        degrees = []
        for number, line in lines:  # noqa: B007 (the message below cites it)
            cells = _cells(re.sub(r"(^|\s)#.*", "", line))
            if any(cells) and not line.lower().startswith("sep="):
                if width and any(cells[width:]):  # An unquoted separator has shifted the columns.
                    raise ValueError(cells)
                degrees.append(_position(cells, layout or _unnamed_layout(cells)))
    except (ValueError, IndexError, csv.Error):
        raise InputError(
            f"Line {number} of {path}, {line[:80]!r}, is not plainly one position", _CURE
        ) from None
    return layout.frame if layout else "icrs", degrees
