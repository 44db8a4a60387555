"""casacore's frames of direction, turned into fixed equatorial ones without its data files."""

import warnings
from typing import Any

import erfa
import numpy as np
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.time import Time

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction, Equator

EQUATORS = {
    "J2000": Equator("FK5"),
    "ICRS": Equator("ICRS"),
    "B1950": Equator("FK4", 1950.0),
    "B1950_VLA": Equator("FK4", 1950.0),
}
BODIES = ("MERCURY", "VENUS", "MARS", "JUPITER", "SATURN", "URANUS", "NEPTUNE", "SUN", "MOON")
# For a column of frame codes that comes without its own list of them.
_CODES = (
    dict(
        enumerate(
            """J2000 JMEAN JTRUE APP B1950 B1950_VLA BMEAN BTRUE GALACTIC HADEC AZEL AZELSW AZELGEO AZELSWGEO
        JNAT ECLIPTIC MECLIPTIC TECLIPTIC SUPERGAL ITRF TOPO ICRS""".split()  # noqa: SIM905
        )
    )
    | dict(enumerate([*BODIES[:7], "PLUTO", *BODIES[7:], "COMET"], start=32))
)
_TT_MINUS_UTC = 69.184  # Seconds, since 2017. The Moon moves by half an arcsecond in each.


class Unplaced(Exception):
    """Why a direction cannot be put on the sky, in words that follow its name."""


def frame_of(table: Any, column: str, row: int) -> str:
    info = table.getcolkeywords(column).get("MEASINFO", {})
    if any(key.startswith("RefOff") for key in info):
        return "relative to another direction"
    if "VarRefCol" not in info:
        return str(info.get("Ref", "J2000")).upper()
    code = table.getcell(info["VarRefCol"], row)
    names = dict(zip(info.get("TabRefCodes", ()), info.get("TabRefTypes", ()), strict=True))
    return code.upper() if isinstance(code, str) else (names or _CODES).get(code, f"code {code}")


def radians_per_unit(table: Any, column: str, default: str) -> float:
    keywords = table.getcolkeywords(column)
    unit = str(np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", default)))[0]).strip() or default
    if unit not in ("rad", "deg"):
        raise Unplaced(f"is in the unit {unit!r}")
    return 1.0 if unit == "rad" else np.pi / 180


def placed(longitude: float, latitude: float, frame: str, time: float) -> Direction:
    """`time`, in seconds since MJD 0, fixes the frames of date."""
    if not (np.isfinite(longitude) and abs(latitude) <= np.pi / 2):
        raise Unplaced("is not on the sky")
    if frame in EQUATORS:
        return Direction(float(longitude % (2 * np.pi)), float(latitude), EQUATORS[frame])
    with warnings.catch_warnings(action="ignore"):  # ERFA calls years outside 1900 to 2100 dubious
        vector = _in_icrs(longitude, latitude, frame, (erfa.DJM0, (time + _TT_MINUS_UTC) / erfa.DAYSEC))
    return Direction.along(vector, Equator())


def _in_icrs(longitude: float, latitude: float, frame: str, date: tuple[float, float]) -> Array:
    match frame:
        case "GALACTIC" | "SUPERGAL":
            name = "galactic" if frame == "GALACTIC" else "supergalactic"
            return SkyCoord(longitude, latitude, unit="rad", frame=name).icrs.cartesian.xyz.value
        case "ECLIPTIC" | "MECLIPTIC":
            epoch = (erfa.DJ00, 0.0) if frame == "ECLIPTIC" else date
            return erfa.s2c(*erfa.eceq06(*epoch, longitude, latitude))
        case "JMEAN" | "JTRUE":
            return erfa.s2c(longitude, latitude) @ (erfa.pmat06 if frame == "JMEAN" else erfa.pnm06a)(*date)
        case "APP" | "TOPO":  # They differ by the diurnal aberration, 0.3 arcsec at most.
            return erfa.s2c(*erfa.atic13(longitude + erfa.eo06a(*date), latitude, *date)[:2])
    if frame in BODIES:
        return _towards_body(frame.lower(), Time(*date, format="jd", scale="tdb"))
    raise Unplaced(f"is {frame}, which is no place among the stars")


def _towards_body(name: str, time: Time) -> Array:
    """From the Earth's centre, to where the body was when the light left it."""

    def position(body: str, delay: float = 0.0) -> Array:
        then = Time(time.jd1, time.jd2 - delay, format="jd", scale="tdb")
        return get_body_barycentric(body, then, "builtin").xyz.to_value("au")

    earth = position("earth")
    return position(name, float(np.linalg.norm(position(name) - earth)) / erfa.DC) - earth


def turn_to_north(longitude: float, latitude: float, frame: str, time: float) -> Array:
    """The matrix that takes rows of uvw with v towards this frame's pole to v towards the ICRS's."""
    step = -np.copysign(1e-5, latitude)
    here, beside = (placed(longitude, latitude + d, frame, time).axes(Equator()) for d in (0.0, step))
    up = complex(*here[:2] @ beside[2] / step)
    sin, cos = up.real / abs(up), up.imag / abs(up)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def shifted(origin: Direction, east: float, north: float) -> Direction:
    """As casacore offsets a direction: along the meridian, and then along a great circle across it."""
    across, _, towards = Direction(origin.ra, origin.dec + north, origin.equator).axes(origin.equator)
    return Direction.along(np.cos(east) * towards + np.sin(east) * across, origin.equator)
