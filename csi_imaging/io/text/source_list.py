"""A user's list of point sources: a FITS table, or text with one source a line."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits

from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import is_fits, open_fits
from csi_imaging.io.headers import column_names, tables
from csi_imaging.io.text.encoding import read_text
from csi_imaging.quantities import parse_degrees

_CURE = "List one source a line as 'RA, DEC' in ICRS degrees or hh:mm:ss, dd:mm:ss, or name those columns"
_DECORATION = re.compile(r"[^a-z0-9]|j?2000|icrs|deg(rees)?")
_NO_SOURCE = re.compile(r"-*|[(\[]?(deg|h:m:s|d:m:s)[)\]]?")  # Blanks, rules and units under a header.
# In a quoted cell a line break or # is part of a name. A stray quote in a comment opens no cell.
_QUOTED_CELL = re.compile(r'(?P<comment>^ *#.*)|(?<![^\n,;\t|])"(?:[^"]|"")*+"(?![^\n,;\t|])', re.MULTILINE)
_LONGEST_LINE = 100_000  # The csv module raises on a longer cell.
_NAMES = {
    "icrs": ({"ra", "rightascension"}, {"dec", "de", "decl", "declination"}),
    "galactic": ({"glon", "l"}, {"glat", "b"}),
}
_LABELS = ("name", "sourcename", "objectname", "mainid", "source", "object", "target", "label", "id")


class _Layout(NamedTuple):
    frame: str
    lon: int
    lat: int
    name: int | None = None


_Row = tuple[float, float, str]


def _rows(path: Path) -> tuple[str, list[_Row]]:
    return _from_fits(path) if is_fits(path) else _from_text(path)


def read_source_names(path: Path) -> list[str]:
    """In the list's order. One that has none is empty."""
    return [name for _, _, name in _rows(path)[1]]


def read_source_list(path: Path) -> SkyCoord:
    frame, rows = _rows(path)
    if not (degrees := [row[:2] for row in rows]):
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
            named = [bare.index(label) for label in _LABELS if label in bare]
            return _Layout(frame, lon[0], lat[0], *named[:1])
    return None


def _from_fits(path: Path) -> tuple[str, list[_Row]]:
    with open_fits(path) as hdus:
        if any(hdu.name in ("EVENTS", "STDEVT") for hdu in hdus):
            raise InputError(f"{path} is an event list", "Give --points a list of sources")
        for table in tables(hdus):
            if layout := _layout(column_names(table)):
                lon, lat = (_column_degrees(table, index, layout) for index in (layout.lon, layout.lat))
                names = [""] * len(lon) if layout.name is None else table.data.field(layout.name)
                return layout.frame, list(zip(lon, lat, (str(name).strip() for name in names), strict=True))
    raise InputError(f"{path} has no table with RA and DEC, or GLON and GLAT", "Give a list of sources")


def _column_degrees(hdu: fits.BinTableHDU, index: int, layout: _Layout) -> list[float]:
    hours = layout.frame == "icrs" and index == layout.lon
    factor = u.rad.to(u.deg) if (hdu.columns[index].unit or "").lower().startswith("rad") else 1.0
    return [factor * parse_degrees(value, hours) for value in hdu.data.field(index)]


def _separator(line: str) -> str:
    """A comma separates cells only where nothing else does: otherwise it is a decimal mark."""
    unquoted = re.sub(r'(?<![\d.])"[^"]*"', "", line)
    if re.fullmatch(r"\s*(\S+ +)?[+-]?\d+,\d+ +[+-]?\d+,\d+( [^;|]*)?", line):
        return " "
    return next((mark for mark in "\t;|," if mark in unquoted), " ")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.expandtabs(1)
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    return [re.sub(r"(?<=\d),(?=\d)", ".", cell.strip()) for cell in cells]


def _position(cells: list[str], layout: _Layout) -> _Row:
    lon, lat = (
        parse_degrees(cells[layout.lon], layout.frame == "icrs"),
        parse_degrees(cells[layout.lat], False),
    )
    return lon, lat, "" if layout.name is None or layout.name >= len(cells) else cells[layout.name]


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
    words = [n for n, cell in enumerate(cells) if cell and n not in columns]
    return _Layout("icrs", columns[0], columns[1], *words[:1])


class _Header(NamedTuple):
    number: int
    line: str
    separator: str
    width: int
    layout: _Layout


def _header(lines: list[str]) -> _Header | None:
    """The first line that names the coordinates. A comment may, if it has a word for each column."""
    for number, line in enumerate(lines, start=1):
        separator = _separator(line)
        names = [name for name in _cells(line.lstrip("# "), separator) if name not in ("(deg)", "[deg]")]
        if layout := _layout(names):
            first = next(filter(str.strip, map(_uncommented, lines[number:])), "")
            if not line.lstrip().startswith("#") or len(_cells(first, _separator(first))) == len(names):
                return _Header(
                    number, line, _separator(first) if "#" in line else separator, len(names), layout
                )
    return None


def _uncommented(line: str) -> str:
    return re.sub(r"^\s*#.*|\s# .*|^sep=.$", "", line)


def _read_line(line: str, header: _Header | None) -> _Row | None:
    """None for a line that lists no source. Raises ValueError or IndexError for one that is unclear."""
    cells = _cells(line, header.separator if header else _separator(line))
    if all(map(_NO_SOURCE.fullmatch, cells)) or cells[0].lower() in ("total", "sum"):
        return None
    if header is None:
        return _position(cells, _unnamed_layout(cells))
    if any(cells[header.width :]):  # An unquoted separator has shifted the columns.
        raise ValueError(cells)
    units = [cells[header.layout.lon], cells[header.layout.lat]]
    if line == header.line or all(unit and _NO_SOURCE.fullmatch(unit) for unit in units):
        return None
    return _position(cells, header.layout)


def _from_text(path: Path) -> tuple[str, list[_Row]]:
    text = read_text(path, "a list of sources, auto or none")
    text = _QUOTED_CELL.sub(lambda cell: cell["comment"] or re.sub(r"\n|(?<=\s)#", " ", cell[0]), text)
    lines = [line[:_LONGEST_LINE] for line in text.split("\n")]
    header, degrees = _header(lines), []
    skipped = header.number if header else 0
    for number, line in enumerate(lines[skipped:], start=skipped + 1):
        try:
            position = _read_line(_uncommented(line), header)
        except (ValueError, IndexError):
            raise InputError(
                f"Line {number} of {path}, {line[:80]!r}, is not plainly one position", _CURE
            ) from None
        degrees += [position] if position else []
    return header.layout.frame if header else "icrs", degrees
