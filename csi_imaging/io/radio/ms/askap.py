"""What is left to convert in an ASKAP set.

The observatory gives each beam's place in FEED and defines I = XX + YY. The `fixms` package converts
either, and leaves marks: FIELD_OLD for the place, and a second column of data for the scale.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.data.radio.visibilities import Remark
from csi_imaging.errors import InputError
from csi_imaging.io.radio.ms.cells import probes, shape_of
from csi_imaging.io.radio.ms.tables import opened

_ORIGINALS = {"DATA_ASKAP", "INSTRUMENT_DATA"}  # Where pipelines keep the delivered data.
_COMPARED_ROWS = 100


@dataclass(frozen=True)
class AskapState:
    centred: bool
    """FIELD holds the beam's centre already."""
    sums_hands: bool
    remark: Remark

    @classmethod
    def of(cls, path: Path, table: Any, column: str, has_offsets: bool) -> "AskapState":
        centred = _was_centred(path)
        columns = set(table.colnames())
        if columns & _ORIGINALS:
            sums = column in _ORIGINALS
        elif column != "DATA":
            sums = (has_offsets or centred) and _is_on_scale_of_data(table, column)
        elif "CORRECTED_DATA" not in columns and _history_tells_of_conversion(path):
            sums = False
        elif not (sums := has_offsets or centred):
            text = (
                "No beam is offset, so this ASKAP set counts as converted to I = (XX + YY)/2. "
                "If only its positions were, the fluxes are half the true ones"
            )
            return cls(centred, False, Remark(text, grave=True))
        if not sums:
            return cls(centred, False, Remark(f"{column} is converted from ASKAP's I = XX + YY already"))
        text = f"Taking I = XX + YY in {column}, as ASKAP defines it, which is twice the usual"
        doubtful = centred and column == "DATA" and "CORRECTED_DATA" not in columns
        text += ": the positions were converted, and nothing shows that the data were" * doubtful
        return cls(centred, True, Remark(text, grave=doubtful))


def _was_centred(path: Path) -> bool:
    try:
        with opened(path / "FIELD_OLD") as old, opened(path, "FIELD") as new, opened(path, "FEED") as feeds:
            moved = not np.array_equal(old.getcol("PHASE_DIR"), new.getcol("PHASE_DIR"))
            return moved or not feeds.nrows() or not feeds.getcol("BEAM_OFFSET").any()
    except InputError:
        return False


def _history_tells_of_conversion(path: Path) -> bool:
    try:
        with opened(path, "HISTORY") as table:
            names = ("MESSAGE", "ORIGIN", "APPLICATION") if table.nrows() else ()
            return any("fix_ms_corrs" in text for name in names for text in table.getcol(name))
    except InputError:
        return False


def _is_on_scale_of_data(table: Any, column: str) -> bool:
    """Conversion doubles XX + YY, and calibration against the set's own image does not."""
    ratios = []
    with probes(table) as some:
        for row in some.numbers[:: -(-len(some) // _COMPARED_ROWS)]:
            if (shape := shape_of(table, column, row)) and shape == shape_of(table, "DATA", row):
                ours, delivered = (
                    table.getcell(name, row)[:, [0, -1]].sum(axis=1) for name in (column, "DATA")
                )
                with np.errstate(all="ignore"):
                    ratios.append(np.abs(ours / delivered))
    found = np.concatenate([[], *ratios])
    found = found[np.isfinite(found) & (found > 0)]
    return bool(len(found)) and abs(np.log2(np.median(found))) < 0.5
