"""The tables of a Measurement Set: opening them, and what the small ones say."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import Window
from csi_imaging.errors import InputError
from csi_imaging.io.radio.antennas import Antennas
from csi_imaging.io.radio.ms.cells import shape_of

CORRELATIONS = dict(enumerate(["I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], start=1))
CORRELATIONS |= dict(
    enumerate(["RX", "RY", "LX", "LY", "XR", "XL", "YR", "YL", "PP", "PQ", "QP", "QQ"], start=13)
)
_SPECTRAL_FRAMES = dict(
    enumerate(
        ["SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL"]
    )
)
_BUCKET_CACHE = 8 * 2**20


def casacore_tables() -> ModuleType:
    try:
        from casacore import tables
    except ImportError:
        raise InputError(
            "Measurement Sets need python-casacore, which is not installed",
            "Install it (pip install python-casacore), or use UVFITS",
        ) from None
    return tables


@contextmanager
def opened(path: Path, subtable: str | None = None) -> Iterator[Any]:
    """Read-only and without locks, which parallel file systems and read-only archives refuse."""
    tables = casacore_tables()

    def table(name: str) -> Any:
        return tables.table(name, readonly=True, lockoptions="usernoread", ack=False)

    try:
        with table(str(path.resolve())) as main:
            if subtable is None:
                yield main
            else:
                with table(main.getkeyword(subtable)) as small:
                    yield small
    except RuntimeError as error:
        raise InputError(
            f"{path} cannot be read as a Measurement Set ({str(error).strip()})",
            "Check that it was copied whole, with all its subtables",
        ) from None


def widen_caches(table: Any) -> None:
    """The standard storage keeps a row's columns in one bucket, and by default reads it anew for each."""
    for manager in table.getdminfo().values():
        if manager["TYPE"] == "StandardStMan" and (size := manager["SPEC"].get("BUCKETSIZE")):
            table.setdmprop(manager["COLUMNS"][0], {"MaxCacheSize": max(2, _BUCKET_CACHE // size)})


def read_names(path: Path, subtable: str) -> dict[int, str]:
    with opened(path, subtable) as table:
        return dict(enumerate(table.getcol("NAME") if table.nrows() else []))


def read_arrays(path: Path) -> list[Antennas]:
    """By OBSERVATION_ID: sets of different telescopes may have been joined."""
    with opened(path, "OBSERVATION") as table:
        telescopes = [name.strip() for name in table.getcol("TELESCOPE_NAME")] if table.nrows() else [""]
    names, dishes, site = read_names(path, "ANTENNA"), {}, None
    if names:
        with opened(path, "ANTENNA") as table:
            dishes, site = (
                dict(enumerate(table.getcol("DISH_DIAMETER"))),
                np.median(table.getcol("POSITION"), 0),
            )
    arrays = {name: Antennas.of(name, names, dishes, site) for name in set(telescopes)}
    return [arrays[name] for name in telescopes]


def read_windows(path: Path) -> dict[int, Window]:
    rest = _rest_frequencies(path)
    with opened(path, "SPECTRAL_WINDOW") as table:
        return {
            row: Window(
                str(path),
                row,
                *_channels(table, row),
                _SPECTRAL_FRAMES.get(table.getcell("MEAS_FREQ_REF", row)),
                rest.get(row, rest.get(-1)),
            )
            for row in range(table.nrows())
            if table.iscelldefined("CHAN_FREQ", row)
        }


def _channels(table: Any, row: int) -> tuple[Array, Array]:
    """Frequencies and widths. Widths that do not match the channels give way to the channels' spacing."""
    frequencies = np.asarray(table.getcell("CHAN_FREQ", row), float)
    if shape_of(table, "CHAN_WIDTH", row) == frequencies.shape:
        return frequencies, np.asarray(table.getcell("CHAN_WIDTH", row), float)
    return frequencies, np.gradient(frequencies) if len(frequencies) > 1 else np.zeros_like(frequencies)


def _rest_frequencies(path: Path) -> dict[int, float]:
    """By window; -1 stands for all. The table is optional, and often left half filled."""
    try:
        with opened(path, "SOURCE") as table:
            rows = [row for row in range(table.nrows()) if table.iscelldefined("REST_FREQUENCY", row)]
            lines = {table.getcell("SPECTRAL_WINDOW_ID", r): table.getcell("REST_FREQUENCY", r) for r in rows}
    except InputError:
        return {}
    return {window: float(line[0]) for window, line in lines.items() if len(line) and line[0] > 0}


def read_descriptions(path: Path) -> dict[int, tuple[int, list[str]]]:
    """The window and the correlations of each DATA_DESC_ID."""
    with opened(path, "POLARIZATION") as table:
        setups = {
            row: [CORRELATIONS.get(code, f"type {code}") for code in table.getcell("CORR_TYPE", row)]
            for row in range(table.nrows())
            if table.iscelldefined("CORR_TYPE", row)
        }
    with opened(path, "DATA_DESCRIPTION") as table:
        pairs = [
            (table.getcell("SPECTRAL_WINDOW_ID", row), table.getcell("POLARIZATION_ID", row))
            for row in range(table.nrows())
        ]
    return {row: (window, setups[setup]) for row, (window, setup) in enumerate(pairs) if setup in setups}
