"""Measurement Sets, read by row range and never written to."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT, Reading, Remark, Selection, Window, row_spans
from csi_imaging.errors import InputError
from csi_imaging.io.radio.antennas import Antennas
from csi_imaging.io.radio.correlations import (
    NO_HANDS,
    Correlations,
    add_stokes_i,
    chosen_hands,
    parallel_hands,
)
from csi_imaging.io.radio.ms import tables as ms_tables
from csi_imaging.io.radio.ms.askap import AskapState
from csi_imaging.io.radio.ms.cells import Rows, probes, shape_of, visibility_columns
from csi_imaging.io.radio.ms.feeds import Feeds, stray_pointing
from csi_imaging.io.radio.ms.fields import FieldTable, Placement
from csi_imaging.io.radio.ms.frames import frame_of
from csi_imaging.io.radio.ms.weights import Layout, WeightColumns, read_flags
from csi_imaging.io.radio.row_selection import RowFilter, find_ids, iso_date, listing, select_channels

UNFILLED, MISSHAPEN = "empty in the data column", "of another shape than their window"
# ALMA's names for windows that repeat others' data as an average, or hold no visibilities.
_AUXILIARY = re.compile("#CH_AVG|WVR#|#SQLD")
_LABELS = ("FIELD_ID", "TIME", "SCAN_NUMBER", "ANTENNA1", "ANTENNA2")


class MeasurementSet:
    def __init__(self, path: Path, selection: Selection) -> None:
        self.path, self.name, self.selection = path, str(path), selection
        self._place = path.absolute()  # A cluster's workers have working folders of their own.
        with ms_tables.opened(path) as table:
            if "UVW" not in table.colnames():
                raise InputError(f"{path} is a table without a UVW column", "Give a Measurement Set")
            if not table.nrows():
                raise InputError(f"{path} has no rows", "Give a Measurement Set that holds data")
            self.date = iso_date(table.getcell("TIME", 0))
            self.columns, self.column = self._data_columns(table)
            self.arrays = ms_tables.read_arrays(path)
            self.telescope, self.antennas = self.arrays[0].telescope, self.arrays[0].names
            self.descriptions = ms_tables.read_descriptions(path)
            self.filter = RowFilter.of(
                selection, ms_tables.read_names(path, "FIELD"), self.antennas, self.name
            )
            self._whole_windows = ms_tables.read_windows(path)
            self.windows, self.auxiliary = self._windows()
            times = partial(self._first_times, table)
            self.fields = FieldTable(path, frame_of(table, "UVW", 0), times, selection.bodies)
            self._feeds, self._askap = Feeds.of(path), None
            if self.telescope.name.upper() == "ASKAP":
                self._askap = AskapState.of(path, table, self.column, self._feeds is not None)
                self._feeds = None if self._askap.centred else self._feeds
            usable = [window for window in self.windows.values() if isinstance(window, Window)]
            self.spans = row_spans(table.nrows(), max(len(window.frequencies) for window in usable))
        self._weights = WeightColumns(self.column)
        self._remarks = set(self._general_remarks(max(window.frequencies.max() for window in usable)))

    @property
    def is_raw_askap(self) -> bool:
        return bool(self._askap and self._askap.sums_hands)

    def _data_columns(self, table: Any) -> tuple[list[str], str]:
        """Those that hold anything, as far as a look tells, and the one to read."""
        declared, asked = visibility_columns(table), self.selection.column
        with probes(table) as some:
            filled = [name for name in declared if len(declared) == 1 or some.having(name).any()]
        names = [asked, asked.upper(), f"{asked.upper()}_DATA"] if asked else ["CORRECTED_DATA", "DATA"]
        if column := next((name for name in names if name in declared), None):
            return filled, column
        raise InputError(
            f"{self.path} has no visibilities in a column {asked or 'DATA'}",
            f"Give --data-column one of {listing(filled)}" if filled else "Give a file with data",
        )

    def _windows(self) -> tuple[dict[int, Window | InputError], set[int]]:
        """Those to read, and those that only repeat them. A faulty one is refused once rows use it."""
        every, names = self._whole_windows, ms_tables.read_names(self.path, "SPECTRAL_WINDOW")
        auxiliary: set[int] = set()
        if self.selection.windows is None:
            auxiliary = {key for key in every if _AUXILIARY.search(names[key])}
            auxiliary = auxiliary if len(auxiliary) < len(every) else set()
            ids = [key for key in every if key not in auxiliary]
        else:
            ids = find_ids(self.selection.windows, dict.fromkeys(every, ""), "spectral window", self.name)
        windows: dict[int, Window | InputError] = {}
        for key in ids:
            try:
                if cut := select_channels(every[key], self.selection):
                    windows[key] = cut
            except InputError as fault:
                windows[key] = fault
        faults = [fault for fault in windows.values() if isinstance(fault, InputError)]
        if len(faults) < len(windows):
            return windows, auxiliary
        most = max((len(every[key].frequencies) for key in ids), default=0)
        cause = f"No selected window of {self.path} has those channels"
        raise faults[0] if faults else InputError(cause, f"Give --channels within 0:{most}")

    def _first_times(self, table: Any) -> dict[int, float]:
        first: dict[int, float] = {}
        for rows in row_spans(table.nrows(), 1):
            field, time, *others = (table.getcol(name, rows.start, len(rows)) for name in _LABELS)
            wanted = self.filter.passes(field, time, *others)
            for key in np.unique(field[wanted]).tolist():
                first[key] = min(first.get(key, np.inf), float(time[wanted & (field == key)].min()))
        return first

    def _general_remarks(self, frequency: float) -> Iterator[Remark]:
        if len(self.columns) > 1 and self.column in self.columns:
            yield Remark(f"Using the column {self.column}")
        fields = [each.field for each in self.fields.placements.values() if isinstance(each, Placement)]
        if self._askap:
            yield self._askap.remark
        elif self.telescope.dish and fields and not any(field.body for field in fields):
            yield from stray_pointing(self.path, fields, LIGHT / frequency / self.telescope.dish)

    def read(self, rows: range) -> Reading:
        reading = Reading(remarks=set(self._remarks))
        with ms_tables.opened(self._place) as table:
            ms_tables.widen_caches(table)

            def column(name: str) -> Array:
                return table.getcol(name, rows.start, len(rows))

            description, field, time, scan, first, second = map(column, ("DATA_DESC_ID", *_LABELS))
            wanted = self.filter.passes(field, time, scan, first, second)
            pairs, feed = np.column_stack([first, second]), column("FEED1") if self._feeds else None
            observation = column("OBSERVATION_ID") if len(set(self.arrays)) > 1 else None
            for (key,), described in _groups(np.flatnonzero(wanted), description):
                if not (window := self._window(key, len(described), reading)):
                    continue
                beam = None
                if self._feeds and feed is not None:
                    beam = self._feeds.rows_for(feed, window.id, time)
                for (field_id, feed_row, number), taken in _groups(described, field, beam, observation):
                    place = self._placement(field_id, feed_row, reading.remarks)
                    array = self._lookup(dict(enumerate(self.arrays)), number, "OBSERVATION")
                    with Rows(table, rows.start + taken) as part:
                        self._add(reading, part, key, window, place, array, time[taken], pairs[taken])
        return reading

    def _lookup(self, rows: dict[int, Any], key: int, subtable: str) -> Any:
        if key not in rows:
            raise InputError(
                f"{self.path} refers to row {key} of its {subtable} table, which is missing or incomplete",
                "Export the Measurement Set again",
            )
        return rows[key]

    def _window(self, description: int, rows: int, reading: Reading) -> Window | None:
        """None if these rows are not to be read."""
        key, names = self._lookup(self.descriptions, description, "DATA_DESCRIPTION")
        if key in self.auxiliary:
            reading.remarks.add(Remark("Left out window {}, an average or monitor (--spw selects it)", key))
        if (window := self.windows.get(key)) is None:
            return None
        if isinstance(window, InputError):
            raise window
        if not parallel_hands(names):
            reading.dropped[NO_HANDS] += rows * len(window.frequencies)
            text = f"Left out rows of window {{}} that hold only {', '.join(names)}, which give no Stokes I"
            reading.remarks.add(Remark(text, key))
        return window if chosen_hands(names, self.selection) else None

    def _placement(self, key: int, feed_row: int, remarks: set[Remark]) -> Placement:
        place = self._lookup(self.fields.placements, key, "FIELD")
        if isinstance(place, str):
            raise InputError(
                f"The phase centre of field {key} in {self.path} {place}",
                "Rephase the data to a fixed position, restore its ephemeris, or choose others with --field",
            )
        remarks.update(place.remarks)
        if self._feeds is None:
            return place
        return replace(place, field=self._feeds.beam(place.field, feed_row, bool(self._askap), remarks))

    def _add(
        self,
        reading: Reading,
        part: Rows,
        description: int,
        window: Window,
        place: Placement,
        array: Antennas,
        times: Array,
        pairs: Array,
    ) -> None:
        """Rows that share all labels. Those that the data column lacks are never filled from another."""
        names, channels = self.descriptions[description][1], len(self._whole_windows[window.id].frequencies)
        cut = None if len(window.frequencies) == channels else window.channels
        layout = Layout(description, window.id, (channels, len(names)), cut)
        found, values = part.sound(self.column, layout.shape, cut)
        if not found.all():
            self._count_lacking(reading, part, found, window, place.field.id)
            if found.any():
                with part.only(found) as rest:
                    self._add(reading, rest, description, window, place, array, times[found], pairs[found])
            return
        if self.column == "CORRECTED_DATA" and _repeats_data(part, values, layout):
            text = "CORRECTED_DATA is a copy of DATA, with no calibration applied, for {}"
            reading.remarks.add(Remark(text, f"field {place.field.id} in window {window.id}"))
        flags = read_flags(part, layout, values.shape, reading.remarks)
        weights = self._weights.read(part, layout, values.shape, reading.remarks)
        hands = chosen_hands(names, self.selection)
        if self.is_raw_askap and names[hands[0]] != "I":
            values, weights = 2 * values, weights / 4
        uvw = part.get("UVW") if place.turn is None else part.get("UVW") @ place.turn
        by_hand = ([np.ascontiguousarray(a[..., hand]) for hand in hands] for a in (values, weights, flags))
        raw = Correlations([names[hand] for hand in hands], times, uvw, pairs, part.numbers, *by_hand)
        add_stokes_i(reading, raw, place.field, window, array, self.selection)

    def _count_lacking(self, reading: Reading, part: Rows, found: Array, window: Window, field: int) -> None:
        defined = part.having(self.column)
        cure = ". --data-column DATA images all rows without its calibration" * (
            self.column == "CORRECTED_DATA"
        )
        for cause, fault, lost in (
            (UNFILLED, "is empty", ~defined),
            (MISSHAPEN, "does not have its window's shape", defined & ~found),
        ):
            if lost.any():
                reading.dropped[cause] += int(lost.sum()) * len(window.frequencies)
                text = f"Left out rows in which {self.column} {fault} ({{}}){cure}"
                reading.remarks.add(Remark(text, f"field {field} in window {window.id}", grave=True))


def _groups(rows: Array, *labels: Array | None) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each set of labels that these rows have, with its rows. None stands for a label that is 0 in all."""
    if not labels:
        yield (), rows
        return
    own = None if labels[0] is None else labels[0][rows]
    for key in [0] if own is None else np.unique(own).tolist():
        for others, taken in _groups(rows if own is None else rows[own == key], *labels[1:]):
            yield (key, *others), taken


def _repeats_data(part: Rows, values: Array, layout: Layout) -> bool:
    """CASA makes the column as a copy, and overwrites only the rows that it calibrates. Two rows tell."""
    rows, channels = [len(part) // 3, 2 * len(part) // 3], layout.channels or slice(None)
    return "DATA" in part.main.colnames() and all(
        values[row].any()
        and shape_of(part.main, "DATA", part.numbers[row]) == layout.shape
        and np.array_equal(part.main.getcell("DATA", part.numbers[row])[channels], values[row])
        for row in rows
    )
