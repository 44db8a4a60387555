"""The frequencies of a UVFITS file's channels, and the frame that they are in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT, Remark, Window
from csi_imaging.errors import InputError
from csi_imaging.io.radio.uvfits.header import aips_table, newest_table, plain_text

_TOPOCENTRIC = "TOPOCENT"
# VELREF's codes: AIPS has the first three, and casacore added the others. 256 more means radio velocities.
_CODES = dict(
    enumerate(["LSRK", "BARYCENT", _TOPOCENTRIC, "LSRD", "GEOCENTR", "SOURCE", "GALACTOC"], start=1)
)
_SPELLINGS = {"LSR": "LSRK", "LSD": "LSRD", "HEL": "BARYCENT", "BAR": "BARYCENT", "GEO": "GEOCENTR"}
_SPELLINGS |= {"OBS": _TOPOCENTRIC, "TOP": _TOPOCENTRIC, "GAL": "GALACTOC"}
# The fastest that a telescope moves in each frame, in m/s.
_SPEEDS = {"LSRK": 52e3, "LSRD": 49e3, "BARYCENT": 32e3, "GEOCENTR": 1e3, "GALACTOC": 300e3, "SOURCE": np.inf}
_HERTZ = {"KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}


@dataclass(frozen=True)
class Tuning:
    """One IF of one frequency setup, as it was tuned for one source."""

    source: int
    setup: int
    place: int
    """On the IF axis."""
    window: Window
    doppler: float
    """The window's frequencies over those at the telescope."""


@dataclass(frozen=True)
class _Velocity:
    """That of the line at one pixel of the FREQ axis, which Doppler tracking keeps there."""

    value: float
    pixel: float
    frame: str
    is_radio: bool
    rest_frequency: float

    @property
    def frequency(self) -> float:
        shift = self.value / LIGHT
        return self.rest_frequency * (1 - shift if self.is_radio else 1 / (1 + shift))


def read_tunings(
    hdus: fits.HDUList, axes: dict[str, int], many: bool, file: str, remarks: set[Remark]
) -> list[Tuning]:
    """Windows are numbered from 0 through all setups. The source is 0 unless there are `many`."""
    header, n = hdus[0].header, axes["FREQ"]
    unit = _HERTZ.get(plain_text(header.get(f"CUNIT{n}")).upper(), 1.0)
    origin, reference = unit * header.get(f"CRVAL{n}", 0.0), header.get(f"CRPIX{n}", 1.0)
    pixels = np.arange(header[f"NAXIS{n}"]) + 1 - reference
    count = header[f"NAXIS{axes['IF']}"] if "IF" in axes else 1
    setups = _setups(hdus, count, unit * header.get(f"CDELT{n}", 0.0), file)
    stated = _frame(header.get("SPECSYS") or plain_text(header[f"CTYPE{n}"])[4:].strip("-")) or _TOPOCENTRIC
    sources = newest_table(hdus, "SU")
    rows: dict[int, Any] = {0: sources.data[0] if sources is not None and len(sources.data) == 1 else None}
    if many:
        rows = {int(row["ID. NO."]): row for row in sources.data}

    tunings = []
    for source, row in rows.items():
        shifts, speeds, lines = (_by_if(row, name, count, file) for name in ("FREQOFF", "LSRVEL", "RESTFREQ"))
        if shifts.any():
            remarks.add(Remark("Added the SU table's FREQOFF to the frequencies"))
        for index, (setup, (offsets, widths)) in enumerate(setups.items()):
            middles = origin + offsets + shifts
            for place in range(count):
                velocity, at = _header_velocity(header, reference), 0  # The header speaks of the first IF.
                if speeds[place] and lines[place] > 0:
                    is_radio = plain_text(sources.header.get("VELDEF")).upper() != "OPTICAL"
                    frame = _frame(sources.header.get("VELTYP"))
                    velocity, at = _Velocity(speeds[place], reference, frame, is_radio, lines[place]), place
                frame, doppler = stated, 1.0
                if velocity and stated == _TOPOCENTRIC:
                    seen = middles[at] + (velocity.pixel - reference) * widths[at]
                    frame, doppler = _shift(velocity, seen, remarks)
                frequencies, width = (
                    doppler * (middles[place] + pixels * widths[place]),
                    doppler * widths[place],
                )
                rest = float(lines[place]) if lines[place] > 0 else _rest_frequency(header) or None
                window = Window(
                    file, index * count + place, frequencies, np.full(len(pixels), width), frame, rest
                )
                tunings.append(Tuning(source, setup, place, window, doppler))
    return tunings


def _setups(hdus: fits.HDUList, count: int, step: float, file: str) -> dict[int, tuple[Array, Array]]:
    """The offset and the channel width of each IF, by frequency setup."""
    table, older = aips_table(hdus, "FQ"), aips_table(hdus, "CH")
    if table is None and older is not None and len(older) == count:
        offsets = np.array(older.field(1), float)[np.argsort(older.field(0))]
        return {1: (offsets, np.full(count, step))}
    if table is None and count == 1:
        return {1: (np.zeros(1), np.array([step]))}
    if table is None or np.size(table["IF FREQ"][0]) != count:
        raise InputError(
            f"{file} has {count} IFs and no FQ table that gives their frequencies",
            "Export it again with its tables",
        )
    setups = {}
    for row in table:
        offsets, widths = np.ravel(row["IF FREQ"]).astype(float), np.ravel(row["CH WIDTH"]).astype(float)
        if np.all(widths >= 0):  # Some writers leave the direction to SIDEBAND or to the header.
            lower = np.ravel(row["SIDEBAND"]) < 0 if "SIDEBAND" in table.names else np.zeros(count, bool)
            widths = np.where(lower != lower[0], -1, 1) * np.copysign(widths, step)
        if count == 1 and len(table) == 1 and step:
            widths = np.array([step])  # The header has more digits than the table.
        setups[int(row["FRQSEL"])] = offsets, np.where(widths, widths, step)
    return setups


def _by_if(row: Any, column: str, count: int, file: str) -> Array:
    """A source's values in a column of the SU table. One value serves all IFs."""
    if row is None or column not in row.array.names:
        return np.zeros(count)
    values = np.nan_to_num(np.ravel(row[column]).astype(float))
    if not values.any():
        return np.zeros(count)
    if len(values) == count or not np.ptp(values):
        return values if len(values) == count else np.full(count, values[0])
    if column == "FREQOFF":
        raise InputError(
            f"The SU table of {file} has {len(values)} frequency offsets for {count} IFs", "Export it again"
        )
    return np.zeros(count)


def _frame(spelling: object) -> str:
    """As SPECSYS spells it. Empty if none is given."""
    name = plain_text(spelling or "").upper()
    return name if name in _CODES.values() else _SPELLINGS.get(name[:3], name)


def _rest_frequency(header: fits.Header) -> float:
    return float(header.get("RESTFREQ") or header.get("RESTFRQ") or 0)


def _header_velocity(header: fits.Header, reference: float) -> _Velocity | None:
    is_radio, code = divmod(int(header.get("VELREF") or 0), 256)
    if not isinstance(value := header.get("ALTRVAL"), int | float) or _rest_frequency(header) <= 0:
        return None
    pixel = header.get("ALTRPIX", reference)
    return _Velocity(value, pixel, _CODES.get(code, ""), bool(is_radio), _rest_frequency(header))


def _shift(velocity: _Velocity, seen: float, remarks: set[Remark]) -> tuple[str, float]:
    """The frame and the factor that give this velocity to the channel seen at this frequency."""
    if velocity.frame not in _SPEEDS or seen <= 0 or velocity.value <= -LIGHT:
        return _TOPOCENTRIC, 1.0
    factor = velocity.frequency / seen
    if abs(factor - 1) * LIGHT > _SPEEDS[velocity.frame]:
        text = (
            f"The frequencies stay topocentric: no motion of the Earth explains the stated {velocity.frame} "
            "velocity of {} km/s"
        )
        remarks.add(Remark(text, f"{velocity.value / 1e3:.6g}", grave=bool(velocity.value)))
        return _TOPOCENTRIC, 1.0
    text = f"The frequencies are moved to {velocity.frame}, to match the stated velocity of {{}} km/s"
    remarks.add(Remark(text, f"{velocity.value / 1e3:.6g}"))
    return velocity.frame, factor
