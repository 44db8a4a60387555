"""Celestial coordinates from a header: of an image's first two axes, or of two columns of a table."""

import math
import re
from string import ascii_uppercase
from typing import Any

from astropy.coordinates import BaseCoordinateFrame
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from csi_imaging.errors import InputError
from csi_imaging.journal import warn
from csi_imaging.units import unit_of

Sources = dict[str, tuple[str, Any]]
"""For each keyword of a two-axis image, the card of the file that stands for it, and its value."""

_KIND = re.compile(r"(RA|DEC|[GE]LON|[GE]LAT)-+([A-Z]{3}(?:-[A-Z]{3})?)")
_PAIRS = (("RA", "DEC"), ("GLON", "GLAT"), ("ELON", "ELAT"))
_OF_IMAGE = re.compile(
    r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)[12]|(PC|CD)0*[12]_?0*[12]|PV[12]_\d+|L(ON|AT)POLE|[AB]P?_(ORDER|\d_\d)"
)
# The FITS standard's forms for pixel lists. The short ones take the letter of an alternative description.
_OF_AXIS = {
    "CTYPE": ("TCTYP", "TCTY"),
    "CUNIT": ("TCUNI", "TCUN"),
    "CRPIX": ("TCRPX", "TCRP"),
    "CRVAL": ("TCRVL", "TCRV"),
    "CDELT": ("TCDLT", "TCDE"),
    "CROTA": ("TCROT",),
}
_OF_MATRIX = {"PC": ("TPC", "TP"), "CD": ("TCD", "TC")}
_OF_PAIR = {"LONPOLE": "LONP", "LATPOLE": "LATP", "RADESYS": "RADE", "EQUINOX": "EQUI"}
_SYSTEMS = {"J2000": "FK5", "B1950": "FK4"}


def celestial_wcs(header: fits.Header, hdus: fits.HDUList) -> WCS | None:
    """Of the first two axes. The others' cards are left out: missions write many that are invalid."""
    if tuple(sorted((_axis(header.get(f"CTYPE{n}")) for n in (1, 2)), key=_is_latitude)) not in _PAIRS:
        return None
    own = {name: found for name in header if _OF_IMAGE.fullmatch(name) for found in _first(header, name)}
    return _wcs(_frame_sources(header, hdus) | own)


def sky_columns(header: fits.Header) -> tuple[int, int, str] | None:
    """The indices of the columns whose WCS is celestial, and the letter of the description that is."""
    for letter in ("", *ascii_uppercase):
        forms = (re.fullmatch(rf"TCTYP?(\d+){letter}", name) for name in header)
        axes = [(_axis(header[form[0]]), int(form[1]) - 1) for form in forms if form]
        first = dict(reversed(axes))
        for lon, lat in _PAIRS[:2]:
            if lon in first and lat in first:
                return first[lon], first[lat], letter
    return None


def column_wcs(header: fits.Header, hdus: fits.HDUList, lon: int, lat: int, letter: str) -> WCS:
    names: dict[str, list[str]] = {}
    columns = {1: lon + 1, 2: lat + 1}
    for i, n in columns.items():
        names |= {f"{key}{i}": [f"{form}{n}{letter}" for form in forms] for key, forms in _OF_AXIS.items()}
        names |= {f"PV{i}_{m}": [f"TPV{n}_{m}{letter}", f"TV{n}_{m}{letter}"] for m in range(30)}
        for j, k in columns.items():
            for key, forms in _OF_MATRIX.items():
                names[f"{key}{i}_{j}"] = [f"{form}{n}_{k}{letter}" for form in forms]
    own = {key: found for key, cards in names.items() for found in _first(header, *cards)}
    has_matrix = any(key[:2] in _OF_MATRIX and "_" in key for key in own)
    for key in (f"{key}{i}" for key in ("CRPIX", "CRVAL", "CDELT")[: 3 - has_matrix] for i in columns):
        if key not in own:
            raise InputError(f"The sky columns lack {names[key][0]}", "Restore the column's WCS keywords")
    return _wcs(_frame_sources(header, hdus) | _pair_sources(header, lon, lat, letter) | own)


def equatorial_frame(header: fits.Header, hdus: fits.HDUList, ra: int, dec: int) -> BaseCoordinateFrame:
    """Of two columns that hold right ascension and declination themselves."""
    axes = {"CTYPE1": ("", "RA---TAN"), "CTYPE2": ("", "DEC--TAN")}
    return wcs_to_celestial_frame(_wcs(_frame_sources(header, hdus) | _pair_sources(header, ra, dec) | axes))


def _axis(kind: object) -> str:
    match = _KIND.fullmatch(str(kind).strip().upper())
    return match[1] if match else ""


def _is_latitude(axis: str) -> bool:
    return axis == "DEC" or axis.endswith("LAT")


def _first(header: fits.Header, *names: str) -> list[tuple[str, Any]]:
    """The first of these cards that has a value, if any has."""
    return [(name, header[name]) for name in names if header.get(name) not in (None, "")][:1]


def _frame_sources(header: fits.Header, hdus: fits.HDUList) -> Sources:
    return {
        names[0]: found
        for each in (hdus[0].header, header)
        for names in (("RADESYS", "RADECSYS"), ("EQUINOX", "EPOCH"))
        for found in _first(each, *names)
    }


def _pair_sources(header: fits.Header, lon: int, lat: int, letter: str = "") -> Sources:
    return {
        key: found
        for key, form in _OF_PAIR.items()
        for found in _first(header, f"{form}{lon + 1}{letter}", f"{form}{lat + 1}{letter}")
    }


def _value(key: str, card: str, stated: Any) -> str | float:
    text = str(stated).strip().upper()
    if key.startswith("CTYPE"):
        return _KIND.sub(lambda kind: kind[1].ljust(5, "-") + kind[2], text)
    if key.startswith("CUNIT"):
        if (unit := unit_of(stated)) and unit.is_equivalent("deg"):
            return str(unit)
        warn(f"{card} = {stated!r} is no unit of angle, so the standard's degrees are taken.")
        return "deg"
    if key == "RADESYS":
        system = re.match(r"ICRS|FK5|FK4(-NO-E)?", _SYSTEMS.get(text, text))
        if not system:
            raise InputError(f"{card} = {stated!r} is not a known frame", "Set it to ICRS, FK5 or FK4")
        return system[0]
    try:
        number = float(text.lstrip("JB" if key == "EQUINOX" else "").replace("D", "E"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{card} = {stated!r} is not a number", "Correct that card of the header")
    return int(number) if key.endswith("ORDER") else number


def _wcs(sources: Sources) -> WCS:
    """wcslib knows FITS's defaults: FK4 for an equinox before 1984, and so on."""
    is_equatorial = _axis(sources["CTYPE1"][1]) in _PAIRS[0]
    cards = {
        key: _value(key, *source)
        for key, source in sources.items()
        if key not in ("RADESYS", "EQUINOX") or (is_equatorial and source[1] != 0)
    }
    try:
        wcs = WCS(fits.Header(cards), naxis=2)
        wcs.wcs.set()
        wcs_to_celestial_frame(wcs)
    except ValueError as error:
        stated = ", ".join(f"{card} = {value!r}" for card, value in sources.values() if card)
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(
            f"The header's sky coordinates cannot be used ({reason}): {stated}", "Correct those cards"
        ) from error
    return wcs
