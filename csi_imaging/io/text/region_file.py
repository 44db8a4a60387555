"""Region files of DS9, CIAO and CASA.

The `regions` package reads CASA's. It knows neither CIAO's syntax nor DS9's sectors.
"""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.coordinates import FK4, FK5, ICRS, BarycentricMeanEcliptic, BaseCoordinateFrame, Galactic

from csi_imaging.data.regions import Region, Shape
from csi_imaging.errors import InputError
from csi_imaging.io.text.encoding import read_text
from csi_imaging.quantities import NUMBER, parse_degrees, parse_quantity

_CURE = "Save the shapes from DS9, in sky or image coordinates"
_SKY = {"icrs": ICRS, "fk5": FK5, "j2000": FK5, "fk4": FK4, "b1950": FK4, "galactic": Galactic}
_SKY |= {"ecliptic": BarycentricMeanEcliptic}
_SYSTEM = re.compile(rf"{'|'.join(_SKY)}|image|physical|linear|amplifier|detector|wcs[a-z0]?")
_NO_AREA = re.compile(
    r"[+-]?\s*(\w+ +)?(point|text|line|vector|ruler|compass|projection|segment|composite)\b"
)
_TEXT = re.compile(r"""\{[^}]*\}|(?<==)\s*("[^"]*"|'[^']*')""")
_TERM = re.compile(r"\s*(?P<joint>[-+|&*]?)\s*(?P<negation>!?)\s*(?P<name>[a-z]+)\s*\((?P<values>[^()]*)\)")
_NAMES = "circle annulus ellipse box rotbox rectangle polygon panda epanda bpanda pie sector field"
_SIGNS = str.maketrans("−”“″’′", '-"""\'\'')


def read_regions(path: Path) -> list[Region]:
    """The shapes that enclose an area. A bad line is refused, since skipping it would change a flux."""
    text = read_text(path, "a region file")
    if text.lstrip().startswith("#CRTF"):
        text = _from_casa(path, text)
    regions: list[Region] = []
    cuts: list[tuple[Region, int | None]] = []
    system, defaults = "", ""
    for number, statement, remark in _statements(text):
        if statement.startswith("global"):
            defaults = statement
        elif _SYSTEM.fullmatch(statement):
            system = statement
        elif not _NO_AREA.match(statement):
            properties = f"{defaults} {remark}"
            try:
                found = _regions(statement, system, not _holds(properties, "source", "background"))
            except ValueError as error:
                reason = error.cause if isinstance(error, InputError) else error
                raise InputError(f"Line {number} of {path}, {statement[:80]!r}: {reason}", _CURE) from None
            if statement[0] in "-!" or not _holds(properties, "include", "exclude"):
                # DS9 cuts a shape out of all others, and CIAO, which names no system, out of those before it.
                cuts += [(cut, None if system else len(regions) or None) for cut in found]
            else:
                regions += found
    if not regions:
        raise InputError(f"{path} holds no region that encloses an area", _CURE)
    for cut, stop in cuts:
        for n, region in enumerate(regions[:stop]):
            if region.is_background or not cut.is_background:
                regions[n] = replace(region, outside=region.outside + cut.within + cut.outside)
    return regions


def _from_casa(path: Path, text: str) -> str:
    from regions import Regions

    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            drawn = [each for each in Regions.parse(text, format="crtf") if each.meta.get("type") != "ann"]
        with warnings.catch_warnings(action="ignore"):
            return str(Regions(drawn).serialize(format="ds9"))
    except Exception as error:  # The parser raises whatever a malformed line leads it to.
        raise InputError(f"The CASA regions in {path} cannot be read ({str(error)[:120]})", _CURE) from error


def _statements(text: str) -> Iterator[tuple[int, str, str]]:
    """The line's number, a statement in lower case, and the properties after its #."""
    for number, line in enumerate(text.lower().translate(_SIGNS).split("\n"), start=1):
        if not line.lstrip().startswith("#"):
            for part in _TEXT.sub("", line).split(";"):
                statement, _, remark = part.partition("#")
                if statement := statement.strip().removesuffix("||").strip():
                    yield number, statement, remark


def _holds(properties: str, name: str, opposite: str) -> bool:
    """Whether a property that is on by default is on. Its last mention decides."""
    mentions = re.findall(rf"(?<![=\w])({name}|{opposite})\b(?:\s*=\s*(\w+))?", properties)
    return not mentions or (mentions[-1][0] == name) == (mentions[-1][1] not in ("0", "false"))


def _regions(statement: str, system: str, is_background: bool) -> list[Region]:
    """Shapes joined by CIAO's operators: + or | for either, * or & for both, and - or ! for not."""
    if "(" not in statement:
        statement = re.sub(r"([a-z]+)(.*)", r"\1(\2)", statement, count=1)
    if _TERM.sub("", statement).strip():
        raise ValueError("it is not a shape")
    regions: list[Region] = []
    for term in _TERM.finditer(statement):
        shape = _shape(term["name"], term["values"], system)
        if not regions or term["joint"] in ("", "+", "|"):
            if regions and term["negation"]:
                raise ValueError("the outside of a shape has no area")
            regions.append(Region((shape,), (), is_background))
        elif statement[0] in "-!" and term["joint"] != "-":
            raise ValueError("only whole shapes can be excluded")
        elif term["negation"] or term["joint"] == "-":
            regions[-1] = replace(regions[-1], outside=(*regions[-1].outside, shape))
        else:
            regions[-1] = replace(regions[-1], within=(*regions[-1].within, shape))
    return regions


def _frame(system: str, first: str) -> BaseCoordinateFrame | None:
    if system in _SKY:
        return _SKY[system]()
    if system == "image":
        return None
    if not system and re.search("[:hd]", first):
        return ICRS()
    raise ValueError(
        f"a result has no {system} coordinates"
        if system
        else "without a line such as fk5 or image before it, it is in the detector's physical pixels"
    )


def _points(words: list[str], frame: BaseCoordinateFrame | None) -> list[tuple[float, float]]:
    if len(words) % 2:
        raise ValueError("a coordinate is missing")

    def coordinate(word: str, hours: bool) -> float:
        if frame is None:
            return _length(word, frame)
        return math.degrees(float(word[:-1])) if word[-1] == "r" else parse_degrees(word, hours)

    is_equatorial = isinstance(frame, ICRS | FK5 | FK4)
    pairs = zip(words[::2], words[1::2], strict=True)
    points = [(coordinate(x, is_equatorial), coordinate(y, False)) for x, y in pairs]
    if frame is not None and not all(abs(lon) <= 360 and abs(lat) <= 90 for lon, lat in points):
        raise ValueError("it is not on the sky")
    return points


def _degrees(word: str) -> float:
    spelled = re.sub(r"(?<=[\d.])r$", "rad", re.sub(r"(?<=[\d.])d?$", "deg", word))
    return parse_quantity(spelled, "deg", "the value", "")


def _length(word: str, frame: BaseCoordinateFrame | None) -> float:
    if frame is not None:
        return _degrees(word)
    if not re.fullmatch(rf"{NUMBER}i?", word):
        raise ValueError(f"{word!r} is not a number of image pixels")
    return float(word.removesuffix("i"))


def _shape(typed: str, values: str, system: str) -> Shape:
    """CIAO lets a name be cut to three letters."""
    name = next((name for name in _NAMES.split() if len(typed) > 2 and name.startswith(typed)), None)
    if name is None:
        raise ValueError(f"{typed!r} is not a known shape")
    if name == "field":
        return Shape("field", None, np.empty((0, 2)))
    # How many rings an annulus is cut into does not change its area.
    words = re.sub(r"\bn\s*=\s*\d+", "", values).replace(",", " ").split()
    if len(words) < 3:
        raise ValueError("it has too few values")
    frame = _frame(system, words[0])
    if name == "polygon" and len(words) >= 6:
        return Shape("polygon", frame, np.array(_points(words, frame)))
    if name == "rectangle" and len(words) == 4:
        (left, bottom), (right, top) = _points(words, frame)
        return Shape("polygon", frame, np.array([(left, bottom), (right, bottom), (right, top), (left, top)]))
    sizes, sector, angle = _arguments(name, words[2:])
    is_box = "box" in name or name == "bpanda"
    halves = np.reshape([_length(size, frame) for size in sizes], (-1, 2)) / (2 if is_box else 1)
    if (halves < 0).any() or (len(halves) and not halves.max(axis=0).all()):
        raise ValueError("its size is not positive")
    return Shape(
        "box" if is_box else "ellipse",
        frame,
        np.array(_points(words[:2], frame)),
        outer=tuple(halves.max(axis=0)) if sizes else (math.inf, math.inf),
        inner=tuple(halves.min(axis=0)) if len(halves) > 1 else (0.0, 0.0),
        angle=_degrees(angle[0]) if angle else 0.0,
        sector=(_degrees(sector[0]), _degrees(sector[1])) if sector else None,
    )


def _arguments(name: str, words: list[str]) -> tuple[list[str], list[str], list[str]]:
    """Of the values after the centre: the sizes in pairs, the ends of the sector, and the rotation."""

    def both_axes(radii: list[str]) -> list[str]:
        return [radius for radius in radii for _ in range(2)]

    count = len(words)
    if (name == "circle" and count == 1) or (name == "annulus" and count > 1):
        return both_axes(words), [], []
    if name in ("ellipse", "box", "rotbox") and count > 1:
        return words[: count - count % 2], [], words[count - count % 2 :]
    if name in ("pie", "sector") and count in (2, 4):
        return both_axes(words[:-2]), words[-2:], []
    if name == "panda" and count == 6:
        return both_axes(words[3:5]), words[:2], []
    if name in ("epanda", "bpanda") and count in (8, 9):
        return words[3:7], words[:2], words[8:]
    raise ValueError(f"no {name} has {count + 2} values")
