"""Images as FITS: flat with a WCS, HEALPix tables, or bare arrays."""

import math
import os
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from astropy.io import fits

from csi_imaging import __version__
from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.data.labels import Band, Beam, Cards, Labels
from csi_imaging.data.radio.visibilities import LIGHT
from csi_imaging.data.stokes import fits_code
from csi_imaging.io.atomic import replacing

UNSEEN = -1.6375e30
_LONGEST_VALUE = 68
_MOST_COLUMNS = 999
_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?)?")
_CELESTIAL = re.compile(r"(CRPIX|CDELT|CUNIT|CTYPE|CRVAL|PC|PV)[\d_]+|L(ON|AT)POLE|RADESYS|EQUINOX")


def printable(text: str) -> str:
    """ASCII that a header can hold: other characters are written as Python escapes them."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


@lru_cache(maxsize=256, typed=True)  # A result repeats its cards in a dozen files.
def _card(keyword: str, value: str | bool | int | float, comment: str) -> str:
    """Cut to one line, since older readers do not follow continued cards."""
    if isinstance(value, str):
        # astropy takes a quote before a slash for the end of the value, even when it is doubled.
        value = re.sub(r"'(?= */)", r"\\x27", printable(value))[:_LONGEST_VALUE]
        while len(value) + value.count("'") > _LONGEST_VALUE:
            value = value[:-1]
    elif not math.isfinite(value):
        value = str(value)
    card = fits.Card(keyword, value).image.rstrip().ljust(30)
    return (f"{card} / {printable(comment)}" if comment else card).ljust(fits.Card.length)[: fits.Card.length]


def header_of(cards: Cards) -> fits.Header:
    return fits.Header.fromstring("".join(_card(keyword, *entry) for keyword, entry in cards.items()))


def label_cards(labels: Labels) -> Cards:
    date = _DATE.match(labels.date)
    texts = {
        "OBJECT": labels.source,
        "TELESCOP": labels.telescope,
        "INSTRUME": labels.instrument,
        "DATE-OBS": date[0] if date else "",
        "ORIGIN": f"csi-imaging {__version__}",
    }
    return {keyword: (text, "") for keyword, text in texts.items() if text.strip()} | dict(labels.cards)


def beam_cards(beam: Beam) -> Cards:
    return {
        "BMAJ": (math.degrees(beam.major), "[deg] beam's major axis, FWHM"),
        "BMIN": (math.degrees(beam.minor), "[deg] beam's minor axis, FWHM"),
        "BPA": (math.degrees(beam.angle), "[deg] beam's angle, east of north"),
    }


def axis_cards(number: int, kind: str, first: float = 1.0, step: float = 1.0, unit: str = "") -> Cards:
    values: dict[str, str | float] = {
        "CTYPE": kind,
        "CRPIX": 1.0,
        "CRVAL": first,
        "CDELT": step,
        "CUNIT": unit,
    }
    return {f"{keyword}{number}": (value, "") for keyword, value in values.items()}


def frequency_cards(bands: Sequence[Band]) -> Cards:
    """The third axis, through evenly spaced bands."""
    first = bands[0]
    step = (bands[-1].frequency - first.frequency) / (len(bands) - 1) if len(bands) > 1 else first.width
    start, step = float(first.frequency), float(step) or 1.0
    cards = dict(axis_cards(3, "FREQ", start, step, "Hz"))
    if first.as_velocity and first.rest_frequency:
        per_hertz = -LIGHT / first.rest_frequency
        cards = dict(
            axis_cards(3, "VRAD", (start - first.rest_frequency) * per_hertz, step * per_hertz, "m/s")
        )
    if first.frame:
        cards["SPECSYS"] = (first.frame, "frame of the frequencies")
    if first.rest_frequency:
        cards["RESTFRQ"] = (float(first.rest_frequency), "[Hz] rest frequency")
    return cards


def geometry_cards(geometry: Geometry | None) -> Cards:
    if isinstance(geometry, FlatGeometry):
        cards = geometry.wcs.to_header().cards
        return {card.keyword: (card.value, "") for card in cards if _CELESTIAL.fullmatch(card.keyword)}
    if isinstance(geometry, HealpixGeometry):
        return _healpix_cards(geometry)
    return {}


def _healpix_cards(geometry: HealpixGeometry) -> Cards:
    cards: dict[str, tuple[str | float, str]] = {
        "PIXTYPE": ("HEALPIX", ""),
        "ORDERING": ("RING", ""),
        "NSIDE": (geometry.nside, ""),
        "FIRSTPIX": (0, ""),
        "LASTPIX": (geometry.shape[0] - 1, ""),
        "INDXSCHM": ("IMPLICIT", ""),
        "BAD_DATA": (UNSEEN, "marks a blank pixel"),
    }
    if geometry.frame is not None:
        name = geometry.frame.name
        letter = "G" if name == "galactic" else "E" if "ecliptic" in name else "C"
        cards["COORDSYS"] = (letter, "Galactic, Ecliptic or Celestial")
    return cards


def compact(data: Array) -> Array:
    """In single precision, unless the values would leave its range."""
    if data.dtype == bool:
        return data.astype(np.uint8)
    largest = max(
        np.fmax.reduce(data, axis=None, initial=0), -float(np.fmin.reduce(data, axis=None, initial=0))
    )
    single = largest == 0 or 1e-25 < float(largest) < 1e25
    return data.astype(np.float32 if single else np.float64, copy=False)


def healpix_hdus(maps: Array, names: Sequence[str], unit: str, header: fits.Header) -> fits.HDUList:
    """One column a map. The table follows an empty primary HDU, and both carry the header."""
    maps = compact(maps)
    primary = fits.PrimaryHDU(header=header)
    if len(maps) > _MOST_COLUMNS:
        return fits.HDUList([primary, fits.ImageHDU(maps, header)])
    if maps.dtype.kind == "f":
        maps = np.where(np.isfinite(maps), maps, UNSEEN).astype(maps.dtype)
    code = {1: "B", 4: "E", 8: "D"}[maps.itemsize]
    columns = [
        fits.Column(name, code, unit=printable(unit) or None, array=row)
        for name, row in zip(names, maps, strict=True)
    ]
    return fits.HDUList([primary, fits.BinTableHDU.from_columns(columns, header.copy(), name="SKYMAP")])


def image_hdus(
    planes: Sequence[Array],
    geometry: Geometry | None,
    unit: str,
    labels: Sequence[Labels],
    header: fits.Header,
    stokes: str = "I",
) -> fits.HDUList:
    """One image, or a cube of one plane a band. `header` describes the geometry already."""
    if isinstance(geometry, HealpixGeometry):
        return healpix_hdus(planes[0][None], ["VALUE"], unit, header)
    cards = {"BUNIT": (unit, "")} if unit else {}
    axes: Cards = {}
    data = planes[0]
    if bands := [entry.band for entry in labels if entry.band]:
        data = np.stack(planes)[None]
        axes = {**frequency_cards(bands), **axis_cards(4, "STOKES", float(fits_code(stokes)))}
    beams = [entry.beam for entry in labels if entry.beam and unit == "Jy/beam"]
    beam = beam_cards(beams[len(beams) // 2]) if beams and "BMAJ" not in header else {}
    hdus = fits.HDUList([fits.PrimaryHDU(compact(data), header_of({**cards, **beam, **axes}) + header)])
    if len(set(beams)) > 1:
        hdus[0].header["CASAMBM"] = (True, "each plane's beam is in the table BEAMS")
        hdus.append(_beam_table(beams))
    return hdus


def _beam_table(beams: Sequence[Beam]) -> fits.BinTableHDU:
    """As CASA writes it."""
    degrees = np.degrees([(beam.major, beam.minor, beam.angle) for beam in beams])
    columns = [
        fits.Column("BMAJ", "E", "arcsec", array=3600 * degrees[:, 0]),
        fits.Column("BMIN", "E", "arcsec", array=3600 * degrees[:, 1]),
        fits.Column("BPA", "E", "deg", array=degrees[:, 2]),
        fits.Column("CHAN", "J", array=np.arange(len(beams))),
        fits.Column("POL", "J", array=np.zeros(len(beams))),
    ]
    return fits.BinTableHDU.from_columns(columns, fits.Header({"NCHAN": len(beams), "NPOL": 1}), name="BEAMS")


def stack_hdus(
    stack: Array, name: str, geometry: Geometry | None, unit: str, bands: Sequence[Band], header: fits.Header
) -> fits.HDUList:
    """Images along a first axis that counts samples. A cube's `bands` come second."""
    if isinstance(geometry, HealpixGeometry):
        return healpix_hdus(stack, [f"{name}_{n + 1}" for n in range(len(stack))], unit, header)
    cards: Cards = {"BUNIT": (unit, "")} if unit else {}
    if geometry is not None:
        cards = {**cards, **(frequency_cards(bands) if bands else {}), **axis_cards(stack.ndim, "SAMPLE")}
    return fits.HDUList([fits.PrimaryHDU(compact(stack), header_of(cards) + header)])


def write_image(
    path: str | os.PathLike[str],
    data: Array,
    geometry: Geometry | None,
    unit: str,
    labels: Labels | None = None,
    stokes: str = "I",
) -> None:
    """One image as a file of its own, which replaces any that is there."""
    labels = labels or Labels()
    header = header_of({**geometry_cards(geometry), **label_cards(labels)})
    with replacing(path) as fresh:
        image_hdus([data], geometry, unit, [labels], header, stokes).writeto(fresh)
