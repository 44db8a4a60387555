"""The tables of a Measurement Set: opening them, and what the small ones say."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from csi_imaging.data.directions import Direction, Equator
from csi_imaging.data.radio.visibilities import Field, Telescope, Window
from csi_imaging.errors import InputError

CORRELATIONS = dict(enumerate(["I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], start=1))
_SPECTRAL_FRAMES = dict(
    enumerate(
        ["SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL"]
    )
)
_EQUATORS = {
    "J2000": Equator("FK5"),
    "ICRS": Equator("ICRS"),
    "B1950": Equator("FK4", 1950.0),
    "B1950_VLA": Equator("FK4", 1950.0),
}
_BUCKET_CACHE = 8 * 2**20
# For a column of frame codes that comes without its own list of them.
_FRAME_CODES = {0: "J2000", 4: "B1950", 5: "B1950_VLA", 21: "ICRS"}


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


def read_telescope(path: Path) -> Telescope:
    with opened(path, "OBSERVATION") as table:
        name = table.getcell("TELESCOPE_NAME", 0) if table.nrows() else ""
    with opened(path, "ANTENNA") as table:
        if not table.nrows():
            return Telescope(name.strip())
        return Telescope.of(
            name.strip(), table.getcol("DISH_DIAMETER"), np.median(table.getcol("POSITION"), 0)
        )


def read_fields(path: Path) -> dict[int, Field | str]:
    """A field whose frame is not fixed on the sky is given by that frame's name."""
    fields: dict[int, Field | str] = {}
    with opened(path, "FIELD") as table:
        for row in range(table.nrows()):
            centre = _direction(table, "PHASE_DIR", row)
            if isinstance(centre, str):
                fields[row] = centre
                continue
            # Rephasing moves PHASE_DIR and leaves one or both of these behind. Zeros were never set.
            others = [_direction(table, column, row) for column in ("REFERENCE_DIR", "DELAY_DIR")]
            moved = [d for d in others if isinstance(d, Direction) and (d.ra or d.dec) and d != centre]
            fields[row] = Field(row, table.getcell("NAME", row), centre, moved[0] if moved else centre)
    return fields


def _direction(table: Any, column: str, row: int) -> Direction | str:
    if column not in table.colnames() or not table.iscelldefined(column, row):
        return "missing"
    info = table.getcolkeywords(column).get("MEASINFO", {})
    frame = info.get("Ref", "J2000")
    if "VarRefCol" in info:
        frame = table.getcell(info["VarRefCol"], row)
        codes = dict(zip(info.get("TabRefCodes", ()), info.get("TabRefTypes", ()), strict=True))
        frame = frame if isinstance(frame, str) else (codes or _FRAME_CODES).get(frame, f"code {frame}")
    ra, dec = np.ravel(table.getcell(column, row))[:2]
    if not (np.isfinite(ra) and abs(dec) <= np.pi / 2):
        return "not on the sky"
    return Direction(float(ra % (2 * np.pi)), float(dec), _EQUATORS[frame]) if frame in _EQUATORS else frame


def read_windows(path: Path) -> dict[int, Window]:
    rest = _rest_frequencies(path)
    with opened(path, "SPECTRAL_WINDOW") as table:
        return {
            row: Window(
                str(path),
                row,
                np.asarray(table.getcell("CHAN_FREQ", row), float),
                np.asarray(table.getcell("CHAN_WIDTH", row), float),
                _SPECTRAL_FRAMES.get(table.getcell("MEAS_FREQ_REF", row)),
                rest.get(row, rest.get(-1)),
            )
            for row in range(table.nrows())
            if table.iscelldefined("CHAN_FREQ", row)
        }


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
        }
    with opened(path, "DATA_DESCRIPTION") as table:
        pairs = [
            (table.getcell("SPECTRAL_WINDOW_ID", row), table.getcell("POLARIZATION_ID", row))
            for row in range(table.nrows())
        ]
    return {row: (window, setups[setup]) for row, (window, setup) in enumerate(pairs) if setup in setups}
