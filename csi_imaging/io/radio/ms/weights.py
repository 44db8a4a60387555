"""The best weights and the flags that each row of a Measurement Set has."""

from dataclasses import dataclass, field

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import Remark
from csi_imaging.io.radio.ms.cells import Rows, probes


@dataclass(frozen=True)
class Layout:
    """What the cells of one data description should be like, and which part of them is wanted."""

    description: int
    window: int
    shape: tuple[int, int]
    """All channels and correlations."""
    channels: slice | None


@dataclass
class WeightColumns:
    data_column: str
    _filled: dict[tuple[str, int, int], bool] = field(default_factory=dict)

    @property
    def _order(self) -> list[str]:
        """The SIGMA columns go with DATA: calibration rescales the WEIGHT columns alone."""
        if self.data_column == "DATA":
            return ["WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "WEIGHT", "SIGMA"]
        return ["WEIGHT_SPECTRUM", "WEIGHT", "SIGMA_SPECTRUM", "SIGMA"]

    def read(self, rows: Rows, layout: Layout, shape: tuple[int, ...], remarks: set[Remark]) -> Array:
        """Of rows of one field, for values of this shape. Those without any get 1."""
        weights, lacking, faults = None, np.ones(len(rows), bool), []
        for column in self._order:
            found, cells = _weights_in(rows, column, layout)
            if found.any() and not np.any(cells > 0) and not self._is_filled(rows, column, layout):
                faults.append(f"{column} holds no weight")
                continue
            if np.any(found & lacking):
                remarks.update(_passed_over(faults, column, layout))
                if found.all() and weights is None:
                    return np.broadcast_to(cells, shape)
                weights = np.ones(shape, np.float32) if weights is None else weights
                weights[found & lacking] = cells[lacking[found]]
                lacking &= ~found
                if not lacking.any():
                    return weights
            if np.any(rows.having(column) & lacking):
                faults.append(f"{column} has another shape than the data")
            elif column in rows.main.colnames() and column.startswith("WEIGHT"):
                faults.append(f"{column} is empty")
        remarks.update(_passed_over(faults, "1 as the weight", layout))
        return np.ones(shape, np.float32) if weights is None else weights

    def _is_filled(self, rows: Rows, column: str, layout: Layout) -> bool:
        """Zeros flag data if the column has weights for other rows like these. If not, it was never set."""
        key = column, layout.description, int(rows.main.getcell("FIELD_ID", rows.numbers[0]))
        if key not in self._filled:
            with probes(rows.main) as some:
                alike = (some.get("DATA_DESC_ID") == key[1]) & (some.get("FIELD_ID") == key[2])
                self._filled[key] = not alike.any()  # Without evidence, a zero stays a flag.
                if alike.any():
                    with some.only(alike) as part:
                        whole = Layout(layout.description, layout.window, layout.shape, None)
                        self._filled[key] = bool(np.any(_weights_in(part, column, whole)[1] > 0))
        return self._filled[key]


def _weights_in(rows: Rows, column: str, layout: Layout) -> tuple[Array, Array]:
    if column.endswith("_SPECTRUM"):
        found, cells = rows.sound(column, layout.shape, layout.channels)
    else:
        found, cells = rows.sound(column, layout.shape[1:], None)
        cells = cells[:, None]
    if column.startswith("SIGMA"):
        with np.errstate(all="ignore"):
            cells = np.where(cells > 0, 1 / cells**2, 0)
    return found, cells


def _passed_over(faults: list[str], instead: str, layout: Layout) -> list[Remark]:
    text = f"Using {instead} where {' and '.join(faults)}, in window {{}}"
    return [Remark(text, layout.window)] if faults else []


def read_flags(rows: Rows, layout: Layout, shape: tuple[int, ...], remarks: set[Remark]) -> Array:
    found, flags = rows.sound("FLAG", layout.shape, layout.channels)
    if not found.all():
        flags, cells = np.zeros(shape, bool), flags
        if found.any():
            flags[found] = cells
        for row in np.flatnonzero(rows.having("FLAG") & ~found):
            flags[row] = np.any(rows.main.getcell("FLAG", rows.numbers[row]))
            text = "FLAG has another shape than the data in window {}, so any flag drops its whole row"
            remarks.add(Remark(text, layout.window, grave=True))
    flags[rows.get("FLAG_ROW")] = True
    return flags
