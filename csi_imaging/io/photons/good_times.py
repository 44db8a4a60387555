"""Good-time intervals, of which a file may hold none, one table, or one for each chip."""

import operator
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.time import Time

from csi_imaging.arrays import Array
from csi_imaging.data.photons.intervals import Intervals
from csi_imaging.io.headers import column, find_column, keyword, number, selections, tables
from csi_imaging.units import unit_of

CHIP_COLUMNS = ("CCD_ID", "CCDNR")


@dataclass(frozen=True)
class GoodTimes:
    overall: Intervals
    by_chip: dict[int, Intervals]

    def holds(self, times: Array, chips: Array | None) -> Array:
        good = self.overall.holds(times)
        if chips is not None:
            for chip, intervals in self.by_chip.items():
                good[chips == chip] = intervals.holds(times[chips == chip])
        return good


def clock(table: Any, default_zero: float = 0.0) -> tuple[float, float]:
    """Seconds in the table's unit of time, and the offset to add to its times, in that unit."""
    unit = unit_of(str(table.header.get("TIMEUNIT", "")))
    zero = table.header.get("TIMEZERO", default_zero)
    return float(unit.to("s")) if unit and unit.is_equivalent("s") else 1.0, float(zero or 0)


def read_good_times(hdus: fits.HDUList, owner: Any) -> GoodTimes | None:
    """The tables that `owner`'s data subspace names; failing that, all that hold standard intervals."""
    candidates = [t for t in tables(hdus) if "GTI" in t.name.upper() and find_column(t, "START") is not None]
    named = _named(owner.header, candidates)
    chosen = named or [
        (t.header.get("CCD_ID"), t) for t in candidates if not t.name.upper().startswith("ALL")
    ]
    if not chosen:
        return None
    read = [(chip, _intervals(table, clock(owner)[1])) for chip, table in chosen]
    by_chip = {chip: intervals for chip, intervals in read if isinstance(chip, int)}
    return GoodTimes(reduce(operator.or_, (intervals for _, intervals in read)), by_chip)


def _intervals(table: Any, default_zero: float) -> Intervals:
    scale, zero = clock(table, default_zero)
    return Intervals.of(*(scale * (column(table, name).ravel() + zero) for name in ("START", "STOP")))


def _named(header: fits.Header, candidates: list[Any]) -> list[tuple[int | None, Any]]:
    """Each part of a data subspace has its own prefix, a chip, and a reference such as ':GTI3'."""
    subjects = {subject: n for n, subject in selections(header).items()}
    chip_entry = next((subjects[name] for name in CHIP_COLUMNS if name in subjects), None)
    by_name = {f"{t.name}{t.ver}": t for t in candidates} | {t.name: t for t in candidates}
    by_name |= {t.header["HDUNAME"]: t for t in candidates if "HDUNAME" in t.header}
    named = []
    for name in header:
        if part := re.fullmatch(rf"(\d*)DSREF{subjects.get('TIME')}", name):
            table = by_name.get(str(header[name]).strip().lstrip(":"))
            if table is None:
                return []
            chip = re.fullmatch(r"(\d+)(:\1)?", str(header.get(f"{part[1]}DSVAL{chip_entry}", "")).strip())
            named.append((int(chip[1]) if chip else None, table))
    return named


def read_epoch(hdus: fits.HDUList, table: Any) -> Time | None:
    """The moment of TIME = 0. None for a clock that is not tied to the calendar."""
    day, fraction = number(hdus, table, "MJDREFI"), number(hdus, table, "MJDREFF")
    if day is None:
        day, fraction = number(hdus, table, "MJDREF"), 0.0
    scale = str(keyword(hdus, table, "TIMESYS") or "UTC").strip().lower()
    if day is None or not np.isfinite(day) or scale not in ("tt", "tai", "utc", "tdb"):
        return None
    return Time(day, fraction or 0.0, format="mjd", scale=scale)
