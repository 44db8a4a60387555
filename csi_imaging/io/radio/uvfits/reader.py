"""UVFITS files (random groups), read by row range."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT, SUBARRAY_STEP, Reading, Selection, row_spans
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.radio.correlations import (
    Correlations,
    add_stokes_i,
    chosen_hands,
    no_stokes_i,
    parallel_hands,
)
from csi_imaging.io.radio.row_selection import RowFilter, find_ids, iso_date, select_channels
from csi_imaging.io.radio.uvfits import header as uvfits_header
from csi_imaging.io.radio.uvfits.flags import FlagTable, RowLabels
from csi_imaging.io.radio.uvfits.frequencies import Tuning, read_tunings
from csi_imaging.io.radio.uvfits.header import DAY

MJD_ZERO = 2_400_000.5
_SCAN_SLACK = 0.5 / DAY  # The index table's times are single precision.


class UvfitsFile:
    def __init__(self, path: Path, selection: Selection) -> None:
        self.path, self.name, self.selection = path, str(path), selection
        self._place = path.absolute()  # A cluster's workers have working folders of their own.
        if selection.column and selection.column.upper() != "DATA":
            raise InputError(f"{path} is UVFITS and has no column {selection.column}", "Omit --data-column")
        with open_fits(path) as hdus:
            self.header = header = hdus[0].header
            if not isinstance(hdus[0], fits.GroupsHDU) or not header["GCOUNT"]:
                raise InputError(
                    f"{path} is a FITS file without random groups of visibilities",
                    "Give a Measurement Set or UVFITS; convert FITS-IDI to one of them first",
                )
            self.parameters = [
                str(header.get(f"PTYPE{n + 1}", "")).strip().strip("_").upper().split("-")[0]
                for n in range(header["PCOUNT"])
            ]
            self._require_parameters()
            first = self._parameters(hdus[0].data.view(np.ndarray)[:1])
            self.axes = uvfits_header.axis_numbers(header, self.name)
            codes = np.rint(uvfits_header.axis_values(header, self.axes["STOKES"])).astype(int)
            self.correlations = [uvfits_header.STOKES.get(code, f"type {code}") for code in codes]
            if not parallel_hands(self.correlations):
                raise no_stokes_i(self.correlations, self.name)
            self.many = "SOURCE" in self.parameters and uvfits_header.aips_table(hdus, "SU") is not None
            self.fields = uvfits_header.read_fields(hdus, self.axes, self.many, self.name)
            self.array = uvfits_header.read_antennas(hdus)
            self.telescope, self.antennas = self.array.telescope, self.array.names
            self.scan_starts = uvfits_header.read_scan_starts(hdus)
            self._remarks = set(uvfits_header.unapplied_tables(hdus))
            tunings = read_tunings(hdus, self.axes, self.many, self.name, self._remarks)
            self._flags = FlagTable.of(hdus, codes, self.name, self._remarks)
            start = (first["DATE"][0] - MJD_ZERO) * DAY if "DATE" in first else np.nan
            self.date, self.midnight = iso_date(start), uvfits_header.reference_midnight(hdus, start)
        if selection.scans is not None and self.scan_starts is None:
            raise InputError(f"{path} has no index (NX) table of scans", "Select by --time instead of --scan")
        names = {key: field.name for key, field in self.fields.items()}
        self.filter = RowFilter.of(selection, names, self.antennas, self.name)
        self._tunings, self._several_setups = self._select(tunings), len({t.setup for t in tunings}) > 1
        channels = (1 + max(t.place for t in tunings)) * len(tunings[0].window.frequencies)
        self.spans = row_spans(header["GCOUNT"], channels)

    @property
    def hands(self) -> tuple[int, ...]:
        return chosen_hands(self.correlations, self.selection)

    def _require_parameters(self) -> None:
        antennas = ("BASELINE",) if "BASELINE" in self.parameters else ("ANTENNA1", "ANTENNA2")
        for name in ("UU", "VV", "WW", *antennas):
            if name not in self.parameters:
                raise InputError(f"{self.path} has no parameter {name}", "Export the data as standard UVFITS")

    def _select(self, tunings: list[Tuning]) -> list[Tuning]:
        every = {tuning.window.id: "" for tuning in tunings}
        ids = find_ids(self.selection.windows or every, every, "spectral window", self.name)
        chosen = [
            replace(tuning, window=cut)
            for tuning in tunings
            if tuning.window.id in ids and (cut := select_channels(tuning.window, self.selection))
        ]
        if not chosen:
            most = self.header[f"NAXIS{self.axes['FREQ']}"]
            raise InputError(f"{self.path} does not have those channels", f"Give --channels within 0:{most}")
        return chosen

    def _parameters(self, groups: Array) -> dict[str, Array]:
        """Scaled in double precision. Parameters of one name are parts of a sum."""
        values: dict[str, Array] = {}
        for n, (name, key) in enumerate(
            zip(self.parameters, groups.dtype.names or (), strict=False), start=1
        ):
            scale, zero = self.header.get(f"PSCAL{n}", 1.0), self.header.get(f"PZERO{n}", 0.0)
            values[name] = values.get(name, 0.0) + groups[key].astype(float) * scale + zero
        return values

    def _cube(self, groups: Array) -> Array:
        """(rows, IF, channel, correlation, real-imaginary-weight)."""
        stored = groups[(groups.dtype.names or ())[-1]]
        order = [self.axes[name] for name in ("IF", "FREQ", "STOKES", "COMPLEX") if name in self.axes]
        cube = np.moveaxis(stored, [1 - n for n in order], range(-len(order), 0))
        cube = cube.reshape(len(stored), -1, *cube.shape[-3:])
        scale, zero = self.header.get("BSCALE", 1), self.header.get("BZERO", 0)
        return cube if (scale, zero) == (1, 0) and cube.dtype.kind == "f" else cube * float(scale) + zero

    def groups(self, rows: range) -> Array:
        """As they are stored."""
        with open_fits(self._place) as hdus:
            return np.array(hdus[0].data.view(np.ndarray)[rows.start : rows.stop])

    def labels(self, groups: Array) -> tuple[Array, Array, Array]:
        """Their times, their antennas, and the window of each IF, which is −1 unless it was selected."""
        values = self._parameters(groups)
        windows = np.full((len(groups), self._cube(groups[:1]).shape[1]), -1)
        setup = np.rint(values.get("FREQSEL", np.ones(len(groups))))
        for tuning in self._tunings:
            windows[(setup == tuning.setup) | (not self._several_setups), tuning.place] = tuning.window.id
        time = (values.get("DATE", np.full(len(groups), np.nan)) - MJD_ZERO) * DAY
        return time, _antenna_pairs(values), windows

    def read(self, rows: range) -> Reading:
        groups = self.groups(rows)
        values, cube, reading = (
            self._parameters(groups),
            self._cube(groups),
            Reading(remarks=set(self._remarks)),
        )
        uvw = LIGHT * np.stack([values["UU"], values["VV"], values["WW"]], axis=1)
        pairs, numbers = _antenna_pairs(values), np.arange(rows.start, rows.stop)
        field = np.rint(values["SOURCE"]).astype(int) if self.many else np.zeros(len(rows), int)
        time = (values.get("DATE", np.full(len(rows), np.nan)) - MJD_ZERO) * DAY
        starts = np.zeros(0) if self.scan_starts is None else self.scan_starts
        days = (time - self.midnight) / DAY
        scan = np.searchsorted(starts, days + _SCAN_SLACK)
        wanted = self.filter.passes(field, time, scan, *self.array.listed(pairs).T) & bool(self.hands)
        setup = np.rint(values.get("FREQSEL", np.ones(len(rows))))
        flagged = None
        if self._flags:
            labels = RowLabels(
                days, pairs, field if self.many else None, setup if "FREQSEL" in values else None
            )
            flagged = self._flags.flags(labels, cube.shape[1:4])
        names = [self.correlations[hand] for hand in self.hands]
        for key in np.unique(field[wanted]):
            if key not in self.fields:
                raise InputError(
                    f"Source {key} is missing from the SU table of {self.path}", "Export it again"
                )
            for tuning in (tuning for tuning in self._tunings if tuning.source == key):
                taken = wanted & (field == key) & (setup == tuning.setup if self._several_setups else True)
                cells = taken, tuning.place, tuning.window.channels
                by_hand = _split(cube[cells], None if flagged is None else flagged[cells], self.hands)
                baselines = uvw[taken] / tuning.doppler  # Then they keep their length in wavelengths.
                raw = Correlations(names, time[taken], baselines, pairs[taken], numbers[taken], *by_hand)
                add_stokes_i(reading, raw, self.fields[key], tuning.window, self.array, self.selection)
        return reading


def _antenna_pairs(values: dict[str, Array]) -> Array:
    """(rows, 2), numbered through all subarrays."""
    # 256 a + b + (subarray − 1)/100, or 2048 a + b + 65536 in arrays of more than 255 antennas.
    baseline = np.nan_to_num(values.get("BASELINE", np.zeros(len(values["UU"]))))
    code = np.floor(baseline + 1e-3)
    subarray = np.fmax(values["SUBARRAY"] - 1, 0) if "SUBARRAY" in values else 100 * (baseline - code)
    if "ANTENNA1" in values and "ANTENNA2" in values:
        pair = values["ANTENNA1"], values["ANTENNA2"]
    else:
        large = code > 65536
        pair = np.divmod(code - 65536 * large, np.where(large, 2048, 256))
    return (np.rint(np.column_stack(pair)) + SUBARRAY_STEP * np.rint(subarray)[:, None]).astype(np.int32)


def _split(
    block: Array, flagged: Array | None, hands: tuple[int, ...]
) -> tuple[list[Array], list[Array], list[Array]]:
    """Values, weights and flags of each hand. A negative weight is a flag."""
    parts = [block[:, :, hand].astype(block.dtype.newbyteorder("=")) for hand in hands]
    with np.errstate(invalid="ignore"):
        values = [part[..., 0] + 1j * part[..., 1] for part in parts]
    weights = [part[..., 2] if part.shape[-1] == 3 else np.ones_like(part[..., 0]) for part in parts]
    flags = [weight < 0 for weight in weights]
    if flagged is not None:
        flags = [own | flagged[:, :, hand] for own, hand in zip(flags, hands, strict=True)]
    return values, weights, flags
