"""The FG table, in which AIPS keeps the flags that it has not applied to the weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import SUBARRAY_STEP, Remark
from csi_imaging.errors import InputError
from csi_imaging.io.radio.uvfits.header import newest_table
from csi_imaging.wording import count

_ROUNDING = 2 * float(np.finfo("f4").eps)  # Both the table's times and the data's are single precision.


@dataclass(frozen=True, eq=False)
class RowLabels:
    days: Array
    """Since the reference date."""
    pairs: Array
    sources: Array | None
    setups: Array | None
    """None where the file has only one."""


@dataclass(frozen=True, eq=False)
class FlagTable:
    """One row an entry. Numbers count from 1, and 0 or less stands for all."""

    sources: Array
    subarrays: Array
    setups: Array
    antennas: Array
    days: Array
    ifs: Array
    channels: Array
    correlations: Array
    """True for those that are flagged, along the STOKES axis."""

    @classmethod
    def of(cls, hdus: fits.HDUList, codes: Array, file: str, remarks: set[Remark]) -> "FlagTable | None":
        """Each version holds the flags of the one before, less those that were taken back."""
        hdu = newest_table(hdus, "FG")
        if hdu is None or not hdu.header["NAXIS2"]:
            return None
        columns = {
            name.upper().replace(" ", "").replace("_", "")[:8]: hdu.data[name] for name in hdu.data.names
        }
        rows = len(hdu.data)

        def numbers(name: str, width: int, kind: type = int) -> Array:
            cells: Array = np.array(columns.get(name, np.zeros((rows, width))), kind).reshape(rows, -1)
            if cells.shape[1] != width:
                raise InputError(f"{name} in the FG table of {file} is not standard", "Export it again")
            return cells

        if not columns.keys() & {"ANTS", "TIMERANG", "CHANS", "IFS"}:
            raise InputError(f"The FG table of {file} does not say what it flags", "Export it again")
        days = numbers("TIMERANG", 2, float)
        days[~days.any(axis=1)] = -np.inf, np.inf
        days += _ROUNDING * np.maximum(np.abs(days), 1) * [-1, 1]
        remarks.add(Remark(f"Applied FG table {hdu.ver}, with {count(rows, 'flag')}"))
        sources, subarrays, setups = (numbers(name, 1)[:, 0] for name in ("SOURCE", "SUBARRAY", "FREQID"))
        antennas, ifs, channels = (numbers(name, 2) for name in ("ANTS", "IFS", "CHANS"))
        hands = _flagged_correlations(columns.get("PFLAGS", np.ones((rows, 4), bool)), codes)
        return cls(sources, subarrays, setups, antennas, days, ifs, channels, hands)

    def flags(self, rows: RowLabels, shape: tuple[int, ...]) -> Array:
        """(rows, IF, channel, correlation)."""
        flagged = np.zeros((len(rows.days), *shape), bool)
        days = np.nan_to_num(rows.days)
        order = np.argsort(days, kind="stable")
        starts = np.searchsorted(days[order], self.days[:, 0])
        stops = np.searchsorted(days[order], self.days[:, 1], "right")
        subarrays, pairs = np.divmod(rows.pairs, SUBARRAY_STEP)
        labels = (
            (self.sources, rows.sources),
            (self.setups, rows.setups),
            (self.subarrays, subarrays[:, 0] + 1),
        )
        for entry in np.flatnonzero(stops > starts):
            hit = order[starts[entry] : stops[entry]]
            for wanted, own in labels:
                if wanted[entry] > 0 and own is not None:
                    hit = hit[own[hit] == wanted[entry]]
            for antenna in self.antennas[entry]:
                if antenna > 0:  # An antenna that is named twice means its autocorrelation.
                    ends = pairs[hit] == antenna
                    hit = hit[ends.all(axis=1) if np.ptp(self.antennas[entry]) == 0 else ends.any(axis=1)]
            flagged[hit, _span(self.ifs[entry]), _span(self.channels[entry])] |= self.correlations[entry]
        return flagged


def _span(ends: Array) -> slice:
    return slice(max(ends[0] - 1, 0), ends[1] if ends[1] > 0 else None)


def _flagged_correlations(cells: Any, codes: Array) -> Array:
    """AIPS counts the four flags from RR, XX or I, and others along the STOKES axis. Either one holds."""
    bits = np.array(cells).reshape(len(cells), -1)
    if bits.shape[1] == 1 and bits.dtype.kind in "iu":  # Packed in one number, the first in the lowest bit.
        bits = bits >> np.arange(4) & 1
    bits = np.pad(bits != 0, ((0, 0), (0, max(4, len(codes)))))
    return bits[:, (np.abs(codes) - 1) % 4] | bits[:, : len(codes)]
