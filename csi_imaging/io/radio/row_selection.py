"""A selection, checked against what one file holds and turned into a test on its rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import SUBARRAY_STEP, Selection, Window
from csi_imaging.errors import InputError

_LONGEST_LIST = 30


def listing(items: Iterable[object]) -> str:
    words = [str(item) for item in items]
    more = f" and {len(words) - _LONGEST_LIST} more" if len(words) > _LONGEST_LIST else ""
    return ", ".join(words[:_LONGEST_LIST]) + more


def iso_date(seconds: float) -> str:
    """Of a time counted from MJD 0. Empty for one that no calendar holds."""
    try:
        return (datetime(1858, 11, 17) + timedelta(seconds=float(seconds))).isoformat(timespec="seconds")
    except (OverflowError, ValueError):
        return ""


def find_ids(wanted: Iterable[int | str], names: Mapping[int, str], kind: str, file: str) -> list[int]:
    """The ids that numbers or names stand for. A name wins over a number, and may have several ids."""
    found: list[int] = []
    for item in wanted:
        ids = [key for key, name in names.items() if name == item]
        ids = ids or [key for key in names if str(key) == str(item)]
        if not ids:
            known = listing(f"{key} ({name})" if name else key for key, name in names.items())
            raise InputError(f"{file} has no {kind} {item}", f"Choose among {known}")
        found += ids
    return found


def _find_antennas(wanted: list[str], names: Mapping[int, str], file: str) -> list[int]:
    """A number stands for that antenna of every subarray."""
    numbers = [item for item in wanted if item not in names.values()]
    later = [key for key in names if key >= SUBARRAY_STEP and str(key % SUBARRAY_STEP) in numbers]
    found = {str(key % SUBARRAY_STEP) for key in later} - {str(key) for key in names}
    return later + find_ids([item for item in wanted if item not in found], names, "antenna", file)


def select_channels(window: Window, chosen: Selection) -> Window | None:
    """None if the window has none of them."""
    numbers = np.arange(len(window.frequencies))[chosen.channels]
    frequencies = window.frequencies[numbers]
    if not np.all(np.isfinite(frequencies) & (frequencies > 0)):
        raise InputError(
            f"Spectral window {window.id} of {window.file} has frequencies that are not positive",
            "Correct them, or choose other windows with --spw",
        )
    if chosen.frequencies:
        numbers = numbers[(frequencies >= chosen.frequencies[0]) & (frequencies < chosen.frequencies[1])]
    if not len(numbers):
        return None
    cut = slice(int(numbers[0]), int(numbers[-1]) + 1)
    widths = np.abs(np.nan_to_num(window.widths[cut]))
    return replace(window, frequencies=window.frequencies[cut], widths=widths, first_channel=cut.start)


@dataclass(frozen=True)
class RowFilter:
    fields: list[int] | None
    times: tuple[float, float] | None
    scans: tuple[int, ...] | None
    antennas: list[int]
    excluded: list[int]

    @classmethod
    def of(
        cls, chosen: Selection, fields: Mapping[int, str], antennas: Mapping[int, str], file: str
    ) -> "RowFilter":
        kept = [name for name in chosen.antennas if not name.startswith("!")]
        excluded = [name[1:] for name in chosen.antennas if name.startswith("!")]
        return cls(
            None if chosen.fields is None else find_ids(chosen.fields, fields, "field", file),
            chosen.times,
            chosen.scans,
            _find_antennas(kept, antennas, file),
            _find_antennas(excluded, antennas, file),
        )

    def passes(self, field: Array, time: Array, scan: Array, first: Array, second: Array) -> Array:
        keep = np.ones(len(field), bool)
        if self.fields is not None:
            keep &= np.isin(field, self.fields)
        if self.times is not None:
            keep &= (time >= self.times[0]) & (time <= self.times[1])
        if self.scans is not None:
            keep &= np.isin(scan, self.scans)
        if self.antennas:
            keep &= np.isin(first, self.antennas) & np.isin(second, self.antennas)
        if self.excluded:
            keep &= ~np.isin(first, self.excluded) & ~np.isin(second, self.excluded)
        return keep
