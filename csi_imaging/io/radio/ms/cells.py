"""Columns of the main table whose cells may be undefined, or of another shape than their window's."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from csi_imaging.arrays import Array

_PROBES = 2000


class Rows:
    """Some rows of the main table. A selection reads slowly, so a plain run is read in place."""

    def __init__(self, table: Any, numbers: Array) -> None:
        self.main, self.numbers = table, numbers
        self._is_run = numbers[-1] - numbers[0] == len(numbers) - 1
        self._table = table if self._is_run else table.selectrows(numbers)
        self._start = int(numbers[0]) if self._is_run else 0

    def __enter__(self) -> "Rows":
        return self

    def __exit__(self, *_: object) -> None:
        if not self._is_run:
            self._table.close()

    def __len__(self) -> int:
        return len(self.numbers)

    def only(self, taken: Array) -> "Rows":
        return Rows(self.main, self.numbers[taken])

    def get(self, column: str, channels: slice | None = None) -> Array:
        if channels is None:
            return self._table.getcol(column, self._start, len(self))
        corners = [channels.start, -1], [channels.stop - 1, -1]
        return self._table.getcolslice(column, *corners, startrow=self._start, nrow=len(self))

    def sound(self, column: str, shape: tuple[int, ...], channels: slice | None) -> tuple[Array, Array]:
        """Which rows have a cell of this shape, and those cells."""
        if column not in self.main.colnames():
            return np.zeros(len(self), bool), np.zeros(0)
        if all(shape_of(self.main, column, row) == shape for row in self.numbers[[0, len(self) // 2, -1]]):
            with suppress(RuntimeError):  # Asking each row for its shape takes longer than reading it.
                return np.ones(len(self), bool), self.get(column, channels)
        found = self.having(column, shape)
        if not found.any():
            return found, np.zeros(0)
        with self.only(found) as part:
            return found, part.get(column, channels)

    def having(self, column: str, shape: tuple[int, ...] | None = None) -> Array:
        """Which rows have a cell, of this shape if one is given."""
        if column not in self.main.colnames():
            return np.zeros(len(self), bool)
        name = re.sub(r"(^.|\W)", r"\\\1", column)  # Escaped, it is a name whatever it spells.
        test = f"isdefined({name})"
        if shape:
            test += f" && ndim({name}) == {len(shape)} && nelements({name}) == {np.prod(shape)}"
            test += f" && shape({name})[0] == {shape[0]}"
        with self.main.selectrows(self.numbers) as own, own.query(test) as found:
            return np.isin(self.numbers, found.rownumbers(self.main))


def shape_of(table: Any, column: str, row: int) -> tuple[int, ...] | None:
    return np.shape(table.getcell(column, row)) if table.iscelldefined(column, row) else None


def probes(table: Any) -> Rows:
    """Rows from all through the table, and always the same. A stride could keep to one window."""
    count = table.nrows()
    return Rows(table, np.sort(np.random.default_rng(0).choice(count, min(count, _PROBES), replace=False)))


def visibility_columns(table: Any) -> list[str]:
    """Those that are declared. They may be empty."""
    complex_ones = [name for name in table.colnames() if "complex" in table.coldatatype(name)]
    return [name for name in complex_ones if not table.isscalarcol(name)]
