"""What users type: quantities with units, ranges, sizes, coordinates and lists of ids.

Every parser takes text or the matching Python object, and `name`, the option that its messages cite.
"""

import math
import operator
import re
import warnings
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

from astropy import units as u
from astropy.coordinates import Angle, BaseCoordinateFrame, SkyCoord
from astropy.time import Time

from csi_imaging.errors import InputError
from csi_imaging.units import unit_of

QuantityLike: TypeAlias = str | u.Quantity
RangeLike: TypeAlias = str | tuple[Any, Any] | u.Quantity
SizeLike: TypeAlias = int | str | tuple[int, int]
IdsLike: TypeAlias = int | str | Iterable[int]
PlaceLike: TypeAlias = str | SkyCoord | tuple[Any, Any]

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_QUANTITY = re.compile(rf"\s*({NUMBER})\s*(.*?)\s*", re.DOTALL)
_WAVELENGTHS = re.compile(r"([kmg]?) ?(?:lambdas?|wavelengths?|λ|l)")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_MOST_IDS = 1_000_000  # A slip such as 0~99999999999 would otherwise fill the memory.


class UvRange(NamedTuple):
    low: float
    high: float
    unit: Literal["m", "lambda"]


def _refusal(name: str, value: object, fault: str, example: str) -> InputError:
    return InputError(f"{name} {str(value)!r} {fault}", f"Write it like {example}")


def _number_and_unit(value: Any, name: str, example: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).replace("−", "-"))
    if not match or not math.isfinite(float(match[1])):
        raise _refusal(name, value, "is not a finite number", example)
    return float(match[1]), match[2]


def parse_quantity(value: QuantityLike | float, unit: str, name: str, example: str) -> float:
    """The value in `unit`. A bare number is refused unless `unit` is empty."""
    number, given = _number_and_unit(value, name, example)
    if unit and not given:
        raise _refusal(name, value, "has no unit", example)
    # astropy would take the "000m" of "1 000m" as a factor.
    typed = None if re.match(r"[\d.,+*/(-]", given) else unit_of(given) if given else u.one
    if typed is None or not typed.is_equivalent(unit):
        raise _refusal(name, value, "has a unit that does not fit", example)
    converted = number * float(typed.to(unit))
    if not math.isfinite(converted):
        raise _refusal(name, value, "is too large", example)
    return converted


def parse_angle(value: QuantityLike, name: str = "The angle", allow_zero: bool = False) -> float:
    """A positive angle in radians."""
    example = "0.05arcsec, 0.12mas or 2deg"
    angle = parse_quantity(u.Quantity(value) if isinstance(value, Angle) else value, "rad", name, example)
    if angle < 0 or (angle == 0 and not allow_zero):
        raise _refusal(name, value, "is not positive", example)
    return angle


def format_angle(radians: float, digits: int = 4) -> str:
    """In the unit that suits it, and as `parse_angle` reads it."""
    degrees = math.degrees(radians)
    for unit, per_degree, least in (("deg", 1, 0.1), ("arcmin", 60, 2), ("arcsec", 3600, 0.01)):
        if abs(degrees) * per_degree >= least:
            return f"{degrees * per_degree:.{digits}g}{unit}"
    mas = degrees * 3.6e6
    return f"{mas:.{digits}g}mas" if abs(mas) >= 0.05 else f"{mas * 1e3:.{digits}g}uas"


def _ends(value: Any, name: str, example: str, separator: str = "[:~]") -> tuple[Any, Any]:
    """The two ends of a range, None where it is open."""
    try:
        low, high = re.split(separator, value) if isinstance(value, str) else value
    except (ValueError, TypeError):
        raise _refusal(name, value, "is not a range", example) from None
    low, high = (None if isinstance(end, str) and not end.strip() else end for end in (low, high))
    return low, high


def _check_order(low: Any, high: Any, name: str, value: object, example: str) -> None:
    if low is not None and high is not None and low >= high:
        raise _refusal(name, value, "is empty: its first end must lie below its second", example)


def parse_range(value: RangeLike, unit: str, name: str, example: str) -> tuple[float, float]:
    """LOW:HIGH in `unit`. An end that is left out is infinite."""
    first, second = _ends(value, name, example)
    low = -math.inf if first is None else _range_end(first, unit, name, example)
    high = math.inf if second is None else _range_end(second, unit, name, example)
    _check_order(low, high, name, value, example)
    return low, high


def _is_bare_zero(value: Any) -> bool:
    """Zero is the same in every unit, so it needs none."""
    return re.fullmatch(r"0+\.?0*", str(value).strip()) is not None


def _range_end(value: Any, unit: str, name: str, example: str) -> float:
    return 0.0 if _is_bare_zero(value) else parse_quantity(value, unit, name, example)


def parse_uv_length(value: QuantityLike, name: str) -> tuple[float, Literal["m", "lambda"]]:
    """A baseline, in metres or in wavelengths."""
    example = "100m, 2km or 50klambda"
    number, unit = _number_and_unit(value, name, example)
    if number < 0:
        raise _refusal(name, value, "is negative", example)
    if wavelengths := _WAVELENGTHS.fullmatch(unit.lower()):
        return number * _PREFIXES[wavelengths[1]], "lambda"
    return parse_quantity(value, "m", name, example), "m"


def parse_uv_range(value: RangeLike, name: str = "--uv-range") -> UvRange:
    example = "100m:2km, 5klambda: or :1Glambda"
    low, high = _ends(value, name, example)
    lengths = [
        None if end is None else parse_uv_length(end, name)
        for end in (None if _is_bare_zero(low) else low, high)
    ]
    units = {length[1] for length in lengths if length}
    if len(units) > 1:
        raise _refusal(name, value, "mixes metres and wavelengths", example)
    shortest, longest = lengths[0][0] if lengths[0] else 0.0, lengths[1][0] if lengths[1] else math.inf
    _check_order(shortest, longest, name, value, example)
    return UvRange(shortest, longest, units.pop() if units else "m")


def parse_time_range(value: RangeLike, name: str = "--time") -> tuple[Time | None, Time | None]:
    """START~END or START/END, in UTC. An end that is left out is None."""
    example = "2012-06-03T04:00:00~2012-06-03T05:30:00"
    ends = _ends(value, name, example, separator="[~/]")
    try:
        with warnings.catch_warnings(action="ignore"):  # ERFA calls far years dubious
            start, end = (None if t is None else Time(t.strip() if isinstance(t, str) else t) for t in ends)
    except (ValueError, TypeError):
        raise _refusal(name, value, "holds a time that is not ISO 8601", example) from None
    _check_order(start, end, name, value, example)
    return start, end


def _whole(value: Any, name: str, typed: object, example: str) -> int:
    if isinstance(value, str):
        if re.fullmatch(r"[0-9]{1,15}", value.strip()):
            return int(value)
    elif hasattr(value, "__index__") and not isinstance(value, bool) and value >= 0:
        return operator.index(value)
    raise _refusal(name, typed, "needs whole numbers, 0 or more", example)


def parse_size(value: SizeLike, name: str = "--size") -> tuple[int, int]:
    """N or NXxNY, as an array's shape: (ny, nx)."""
    example = "512 or 512x256"
    if isinstance(value, str):
        sides: list[Any] = re.split("[xX×]", value)
    else:
        sides = list(value) if isinstance(value, Iterable) else [value]
    numbers = [_whole(side, name, value, example) for side in sides]
    if len(numbers) not in (1, 2) or min(numbers) < 1:
        raise _refusal(name, value, "is not the size of an image", example)
    return numbers[-1], numbers[0]


def parse_ids(value: IdsLike, name: str = "The ids") -> tuple[int, ...]:
    """Ids and inclusive ranges of them, in ascending order and each once."""
    example = "0, 0,2 or 0,4~7"
    if isinstance(value, str):
        items: list[Any] = value.split(",")
    else:
        items = list(value) if isinstance(value, Iterable) else [value]
    ids: set[int] = set()
    for item in items:
        parts = re.split("[~-]", item) if isinstance(item, str) else [item]
        ends = [_whole(part, name, value, example) for part in parts]
        if len(ends) > 2 or not 0 <= ends[-1] - ends[0] < _MOST_IDS:
            raise _refusal(name, value, "holds an impossible range", example)
        ids.update(range(ends[0], ends[-1] + 1))
    if not ids:
        raise _refusal(name, value, "is empty", example)
    return tuple(sorted(ids))


def parse_slice(value: str | slice | tuple[int | None, int | None], name: str = "--channels") -> slice:
    """A:B, counted from 0 and without B."""
    example = "10:20, which stops before 20"
    if isinstance(value, slice):
        if value.step not in (None, 1):
            raise _refusal(name, value, "has a step", example)
        value = (value.start, value.stop)
    first, second = _ends(value, name, example, separator=":")
    start = 0 if first is None else _whole(first, name, value, example)
    stop = None if second is None else _whole(second, name, value, example)
    _check_order(start, stop, name, value, example)
    return slice(start, stop)


def parse_degrees(value: Any, hours: bool) -> float:
    """One coordinate. Sexagesimal text without letters is in hours if `hours`. Raises ValueError."""
    if isinstance(value, u.Quantity):
        return float(value.to_value(u.deg))
    text = str(value).strip().replace("−", "-")
    text = text.lower() if text.isupper() else text  # In 22d30mS the capital is the south.
    if re.fullmatch(NUMBER, text):
        return float(text)
    if re.fullmatch(rf"{NUMBER} ?[A-Za-z]{{3,}}", text) and "hour" not in text.lower():
        return parse_quantity(text, "deg", "The coordinate", "83.633deg")
    text = re.sub(r"^([+-]?\d+)\.(\d\d)\.(\d\d(?:\.\d*)?)$", r"\1d\2m\3s", text)  # CASA's dd.mm.ss.s
    plain = re.fullmatch(r"[+-]?\d+[: ]+[\d.]+(?:[: ]+[\d.]+)?", text)
    try:
        with warnings.catch_warnings(action="ignore"):  # astropy remarks on a rounded 60.0 s
            return float(Angle(text, unit=(u.hourangle if hours else u.deg) if plain else None).deg)
    except (TypeError, ArithmeticError, u.UnitsError) as error:
        raise ValueError(text) from error


def parse_coordinates(
    value: PlaceLike, frame: BaseCoordinateFrame | str | None = "icrs", name: str = "--center"
) -> SkyCoord:
    """LON,LAT in the frame: degrees, or sexagesimal with right ascension in hours."""
    if isinstance(value, SkyCoord):
        return value
    example = "83.633,22.014 or 05:34:31.9,+22:00:52"
    origin = SkyCoord(0, 0, unit="deg", frame="icrs" if frame is None else frame).frame
    try:
        first, second = (
            (value.split(",") if "," in value else value.split()) if isinstance(value, str) else value
        )
        lon = parse_degrees(first, hours="ra" in origin.representation_component_names)
        lat = parse_degrees(second, hours=False)
    except (ValueError, TypeError):
        raise _refusal(name, value, "is not a pair of coordinates", example) from None
    if not (abs(lon) <= 360 and abs(lat) <= 90):
        raise _refusal(name, value, "is not on the sky: longitudes end at 360°, latitudes at 90°", example)
    return SkyCoord(lon, lat, unit="deg", frame=origin.replicate_without_data())
