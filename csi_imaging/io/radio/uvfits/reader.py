"""UVFITS files (random groups), read by row range."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT, SUBARRAY_STEP, Reading, Selection, Window, row_spans
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.radio.correlations import Correlations, add_stokes_i, parallel_hands
from csi_imaging.io.radio.row_selection import RowFilter, find_ids, iso_date, select_channels
from csi_imaging.io.radio.uvfits import header as uvfits_header

MJD_ZERO = 2_400_000.5
_DAY = 86_400.0
_SCAN_SLACK = 0.5 / _DAY  # The index table's times are single precision.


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
            self.hands = parallel_hands(self.correlations, self.name, selection.hand)
            self.many = "SOURCE" in self.parameters and uvfits_header.aips_table(hdus, "SU") is not None
            self.fields = uvfits_header.read_fields(hdus, self.axes, self.many, self.name)
            self.antennas = uvfits_header.read_antennas(hdus)
            self.telescope = uvfits_header.read_telescope(hdus)
            self.scan_starts = uvfits_header.read_scan_starts(hdus)
            setups = uvfits_header.read_windows(hdus, self.axes, self.name)
        if selection.scans is not None and self.scan_starts is None:
            raise InputError(f"{path} has no index (NX) table of scans", "Select by --time instead of --scan")
        start = (first["DATE"][0] - MJD_ZERO) * _DAY if "DATE" in first else np.nan
        self.date, self.midnight = iso_date(start), start // _DAY * _DAY
        names = {key: field.name for key, field in self.fields.items()}
        self.filter = RowFilter.of(selection, names, self.antennas, self.name)
        self.setups = self._select_windows(setups)
        any_setup = next(iter(setups.values()))
        self.spans = row_spans(header["GCOUNT"], len(any_setup) * len(any_setup[0].frequencies))

    def _require_parameters(self) -> None:
        antennas = ("BASELINE",) if "BASELINE" in self.parameters else ("ANTENNA1", "ANTENNA2")
        for name in ("UU", "VV", "WW", *antennas):
            if name not in self.parameters:
                raise InputError(f"{self.path} has no parameter {name}", "Export the data as standard UVFITS")

    def _select_windows(self, setups: dict[int, list[Window]]) -> dict[int, dict[int, Window]]:
        """By frequency setup and by place on the IF axis."""
        every = {window.id: "" for windows in setups.values() for window in windows}
        ids = find_ids(self.selection.windows or every, every, "spectral window", self.name)
        chosen = {
            setup: {
                i: cut
                for i, w in enumerate(windows)
                if w.id in ids and (cut := select_channels(w, self.selection))
            }
            for setup, windows in setups.items()
        }
        if not any(chosen.values()):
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

    def read(self, rows: range) -> Reading:
        with open_fits(self._place) as hdus:
            groups = np.array(hdus[0].data.view(np.ndarray)[rows.start : rows.stop])
        values, cube, reading = self._parameters(groups), self._cube(groups), Reading()
        uvw = LIGHT * np.stack([values["UU"], values["VV"], values["WW"]], axis=1)
        pairs, numbers = _antenna_pairs(values), np.arange(rows.start, rows.stop)
        field = np.rint(values["SOURCE"]).astype(int) if self.many else np.zeros(len(rows), int)
        time = (values.get("DATE", np.full(len(rows), np.nan)) - MJD_ZERO) * _DAY
        starts = np.zeros(0) if self.scan_starts is None else self.scan_starts
        scan = np.searchsorted(starts, (time - self.midnight) / _DAY + _SCAN_SLACK)
        # A subarray without an AN table of its own is taken to share the first one's.
        named = np.where(np.isin(pairs, list(self.antennas)), pairs, pairs % SUBARRAY_STEP)
        wanted = self.filter.passes(field, time, scan, *named.T) & bool(self.hands)
        names = [self.correlations[hand] for hand in self.hands]
        for key in np.unique(field[wanted]):
            if key not in self.fields:
                raise InputError(
                    f"Source {key} is missing from the SU table of {self.path}", "Export it again"
                )
            for setup, windows in self.setups.items():
                taken = wanted & (field == key)
                if len(self.setups) > 1:
                    taken &= np.rint(values.get("FREQSEL", 1)) == setup
                for place, window in windows.items():
                    by_hand = _split(cube[taken, place, window.channels], self.hands)
                    raw = Correlations(names, time[taken], uvw[taken], pairs[taken], numbers[taken], *by_hand)
                    add_stokes_i(reading, raw, self.fields[key], window, self.telescope, self.selection)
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


def _split(block: Array, hands: tuple[int, ...]) -> tuple[list[Array], list[Array], list[Array]]:
    """Values, weights and flags of each hand. A negative weight is a flag."""
    parts = [block[:, :, hand].astype(block.dtype.newbyteorder("=")) for hand in hands]
    with np.errstate(invalid="ignore"):
        values = [part[..., 0] + 1j * part[..., 1] for part in parts]
    weights = [part[..., 2] if part.shape[-1] == 3 else np.ones_like(part[..., 0]) for part in parts]
    return values, weights, [weight < 0 for weight in weights]
