"""A copy of a Measurement Set with gains divided out."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.corrections import Corrections
from csi_imaging.data.radio.visibilities import row_spans
from csi_imaging.io.radio.ms.cells import Rows
from csi_imaging.io.radio.ms.reader import MeasurementSet
from csi_imaging.io.radio.ms.tables import casacore_tables, opened, read_windows

_PLAIN = {"StManAipsIO"} | {
    f"{kind}StMan"
    for kind in ("Standard", "Incremental", "TiledCell", "TiledColumn", "TiledShape", "TiledData")
}


def copy_measurement_set(source: MeasurementSet, target: Path, corrections: Corrections) -> int:
    """Corrects the column that was read, and its weights. Returns how many rows had no gains."""
    _copy(source.path, target.absolute())
    channels = {key: len(window.frequencies) for key, window in read_windows(source.path).items()}
    with casacore_tables().table(str(target.absolute()), readonly=False, ack=False) as table:
        left = table.nrows()
        for span in row_spans(table.nrows(), max(channels.values())):
            described = table.getcol("DATA_DESC_ID", span.start, len(span))
            for key, (window, names) in source.descriptions.items():
                if window in channels and np.any(described == key):
                    with Rows(table, span.start + np.flatnonzero(described == key)) as rows:
                        times = rows.get("TIME")
                        pairs = np.column_stack([rows.get("ANTENNA1"), rows.get("ANTENNA2")])
                        gains = np.column_stack([corrections(window, name, times, pairs) for name in names])
                        left -= int(np.isfinite(gains).any(axis=1).sum())
                        _divide(rows, source.column, np.nan_to_num(gains, nan=1), channels[window])
    return left


def _copy(path: Path, target: Path) -> None:
    """Files that only point at another table must not be copied as files: writing would change that one."""
    with opened(path) as table:
        kinds = {manager["TYPE"] for manager in table.getdminfo().values()}
        if kinds <= _PLAIN and [Path(name) for name in table.partnames()] == [path.resolve()]:
            _copy_files(path, target)
            return
        standard = {"TYPE": "StandardStMan", "NAME": "Standard", "SPEC": {}, "COLUMNS": table.colnames()}
        table.copy(str(target), deep=True, valuecopy=True, dminfo={"*1": standard}).close()


def _copy_files(folder: Path, target: Path) -> None:
    """Without their permissions, which may forbid writing, and with what links lead to."""
    target.mkdir()
    for entry in folder.iterdir():
        (_copy_files if entry.is_dir() else shutil.copyfile)(entry, target / entry.name)


def _divide(rows: Rows, column: str, gains: Array, channels: int) -> None:
    """The SIGMA columns go with DATA alone, as in CASA."""
    spectra, size = (channels, gains.shape[1]), np.abs(gains)
    factors = {"WEIGHT": size**2} | ({"SIGMA": 1 / size} if column == "DATA" else {})
    _scale(rows, column, spectra, 1 / gains[:, None])
    for name, factor in factors.items():
        _scale(rows, name, spectra[1:], factor)
        _scale(rows, f"{name}_SPECTRUM", spectra, factor[:, None])


def _scale(rows: Rows, column: str, shape: tuple[int, ...], factors: Any) -> None:
    found, cells = rows.sound(column, shape, None)
    if found.any():
        with rows.main.selectrows(rows.numbers[found]) as part, np.errstate(all="ignore"):
            part.putcol(column, (cells * factors[found]).astype(cells.dtype))
