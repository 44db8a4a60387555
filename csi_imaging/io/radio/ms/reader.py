"""Measurement Sets, read by row range and never written to."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import Field, Reading, Selection, Window, row_spans
from csi_imaging.errors import InputError
from csi_imaging.io.radio.correlations import Correlations, add_stokes_i, parallel_hands
from csi_imaging.io.radio.ms import tables as ms_tables
from csi_imaging.io.radio.row_selection import RowFilter, find_ids, iso_date, listing, select_channels

# ALMA's names for windows that repeat others' data as an average, or hold no visibilities.
_AUXILIARY = re.compile("#CH_AVG|WVR#|#SQLD")


class MeasurementSet:
    def __init__(self, path: Path, selection: Selection) -> None:
        self.path, self.name, self.selection = path, str(path), selection
        self._place = path.absolute()  # A cluster's workers have working folders of their own.
        with ms_tables.opened(path) as table:
            if "UVW" not in table.colnames():
                raise InputError(f"{path} is a table without a UVW column", "Give a Measurement Set")
            rows = table.nrows()
            if not rows:
                raise InputError(f"{path} has no rows", "Give a Measurement Set that holds data")
            self.columns = [name for name in table.colnames() if _holds_visibilities(table, name)]
            self.date = iso_date(table.getcell("TIME", 0))
        self.column = self._data_column()
        self.telescope = ms_tables.read_telescope(path)
        self.fields = ms_tables.read_fields(path)
        self.antennas = ms_tables.read_names(path, "ANTENNA")
        self.descriptions = ms_tables.read_descriptions(path)
        self.filter = RowFilter.of(selection, ms_tables.read_names(path, "FIELD"), self.antennas, self.name)
        self.windows, self.auxiliary = self._windows()
        self.spans = row_spans(rows, max(len(window.frequencies) for window in self.windows.values()))

    def _data_column(self) -> str:
        asked = self.selection.column
        names = [asked, asked.upper(), f"{asked.upper()}_DATA"] if asked else ["CORRECTED_DATA", "DATA"]
        for name in names:
            if name in self.columns:
                return name
        raise InputError(
            f"{self.path} has no visibilities in a column {asked or 'DATA'}",
            f"Give --data-column one of {listing(self.columns)}" if self.columns else "Give a file with data",
        )

    def _windows(self) -> tuple[dict[int, Window], set[int]]:
        """Those to read, and those left out because they only repeat them."""
        every, names = ms_tables.read_windows(self.path), ms_tables.read_names(self.path, "SPECTRAL_WINDOW")
        auxiliary: set[int] = set()
        if self.selection.windows is None:
            auxiliary = {key for key in every if _AUXILIARY.search(names[key])}
            auxiliary = auxiliary if len(auxiliary) < len(every) else set()
            ids = [key for key in every if key not in auxiliary]
        else:
            ids = find_ids(self.selection.windows, dict.fromkeys(every, ""), "spectral window", self.name)
        cut = {key: select_channels(every[key], self.selection) for key in ids}
        if not any(cut.values()):
            most = max((len(every[key].frequencies) for key in ids), default=0)
            raise InputError(
                f"No selected window of {self.path} has those channels", f"Give --channels within 0:{most}"
            )
        return {key: window for key, window in cut.items() if window}, auxiliary

    def read(self, rows: range) -> Reading:
        reading = Reading(notes={f"Using the column {self.column}"} if len(self.columns) > 1 else set())
        with ms_tables.opened(self._place) as table:
            ms_tables.widen_caches(table)
            description, field, time, scan, first, second = (
                table.getcol(name, rows.start, len(rows))
                for name in ("DATA_DESC_ID", "FIELD_ID", "TIME", "SCAN_NUMBER", "ANTENNA1", "ANTENNA2")
            )
            wanted = self.filter.passes(field, time, scan, first, second)
            for key in np.unique(description[wanted]):
                window_id, names = self._lookup(self.descriptions, key, "DATA_DESCRIPTION")
                if window_id in self.auxiliary:
                    reading.notes.add(
                        f"Left out window {window_id}, an average or monitor (--spw selects it)"
                    )
                if window_id not in self.windows or not parallel_hands(names, self.name, self.selection.hand):
                    continue
                window, described = self.windows[window_id], wanted & (description == key)
                for field_id in np.unique(field[described]):
                    taken = np.flatnonzero(described & (field == field_id))
                    pairs = np.column_stack([first[taken], second[taken]])
                    with _Rows(table, rows.start + taken) as part:
                        raw = self._correlations(part, window, names, time[taken], pairs)
                    add_stokes_i(reading, raw, self._field(field_id), window, self.telescope, self.selection)
        return reading

    def _lookup(self, rows: dict[int, Any], key: int, subtable: str) -> Any:
        if key not in rows:
            raise InputError(
                f"{self.path} refers to row {key} of its {subtable} table, which is missing or incomplete",
                "Export the Measurement Set again",
            )
        return rows[key]

    def _field(self, key: int) -> Field:
        field = self._lookup(self.fields, key, "FIELD")
        if isinstance(field, str):
            raise InputError(
                f"The phase centre of field {key} in {self.path} is {field}, not J2000, ICRS or B1950",
                "Rephase the data to a fixed equatorial position",
            )
        return field

    def _correlations(
        self, part: "_Rows", window: Window, names: list[str], times: Array, pairs: Array
    ) -> Correlations:
        hands = parallel_hands(names, self.name, self.selection.hand)
        whole = self.selection.channels == slice(None) and self.selection.frequencies is None

        def cube(column: str) -> Array:
            return part.get(column, None if whole else window.channels)

        values = cube(self.column)
        if values.shape[1:] != (len(window.frequencies), len(names)):
            raise InputError(
                f"{self.column} of {self.path} does not have the shape that window {window.id} describes",
                "Export the Measurement Set again",
            )
        flags = cube("FLAG") if part.filled("FLAG") else np.zeros(values.shape, bool)
        flags[part.get("FLAG_ROW")] = True
        if part.filled("WEIGHT_SPECTRUM"):
            weights = cube("WEIGHT_SPECTRUM")
        else:
            weights = np.broadcast_to(part.get("WEIGHT")[:, None], values.shape)
        by_hand = ([np.ascontiguousarray(a[..., hand]) for hand in hands] for a in (values, weights, flags))
        return Correlations(
            [names[hand] for hand in hands], times, part.get("UVW"), pairs, part.numbers, *by_hand
        )


class _Rows:
    """Some rows of the main table. A selection reads slowly, so a plain run is read in place."""

    def __init__(self, table: Any, numbers: Array) -> None:
        self.numbers = numbers
        self.is_run = numbers[-1] - numbers[0] == len(numbers) - 1
        self.table = table if self.is_run else table.selectrows(numbers)
        self.start, self.count = int(numbers[0]) if self.is_run else 0, len(numbers)

    def __enter__(self) -> "_Rows":
        return self

    def __exit__(self, *_: object) -> None:
        if not self.is_run:
            self.table.close()

    def filled(self, column: str) -> bool:
        return _filled(self.table, column, (self.start, self.start + self.count - 1))

    def get(self, column: str, channels: slice | None = None) -> Array:
        if channels is None:
            return self.table.getcol(column, self.start, self.count)
        corners = [channels.start, -1], [channels.stop - 1, -1]
        return self.table.getcolslice(column, *corners, startrow=self.start, nrow=self.count)


def _filled(table: Any, column: str, rows: tuple[int, ...]) -> bool:
    """A column may be declared and empty."""
    if column not in table.colnames():
        return False
    return all(table.iscelldefined(column, row) and np.size(table.getcell(column, row)) for row in rows)


def _holds_visibilities(table: Any, column: str) -> bool:
    return "complex" in table.coldatatype(column) and _filled(table, column, (0, table.nrows() - 1))
