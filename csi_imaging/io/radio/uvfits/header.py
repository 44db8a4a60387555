"""What the header and the AIPS tables of a UVFITS file say about its random groups."""

import re
from typing import Any

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction, Equator
from csi_imaging.data.radio.visibilities import SUBARRAY_STEP, Field, Telescope, Window
from csi_imaging.errors import InputError

STOKES = {1: "I", 2: "Q", 3: "U", 4: "V"} | {
    -code: name for code, name in enumerate(["RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"], start=1)
}
# Metres. Most UVFITS files do not state their antennas' size.
_DISHES = {"VLA": 25, "EVLA": 25, "JVLA": 25, "VLBA": 25, "WSRT": 25, "ALMA": 12, "SMA": 6, "ATCA": 22}
_DISHES |= {"GMRT": 45, "ASKAP": 12, "NOEMA": 15, "PDBI": 15}
_VELOCITY_FRAMES = {1: "LSRK", 2: "BARYCENT", 3: "TOPOCENT"}


def axis_numbers(header: fits.Header, file: str) -> dict[str, int]:
    """FITS numbers by name. An unnamed axis is the IF axis, if there is no other."""
    names = {n: str(header.get(f"CTYPE{n}") or "").strip().upper() for n in range(2, header["NAXIS"] + 1)}
    axes = {name.split("-")[0]: n for n, name in names.items() if name}
    spare = [n for n, name in names.items() if name in ("", "BAND")]
    if spare and "IF" not in axes:
        axes["IF"] = max(spare, key=lambda n: header[f"NAXIS{n}"])
    missing = [name for name in ("COMPLEX", "STOKES", "FREQ") if name not in axes]
    known = [axes.get(name) for name in ("COMPLEX", "STOKES", "FREQ", "IF")]
    strange = [n for n in names if n not in known and header[f"NAXIS{n}"] != 1]
    if missing or strange or header[f"NAXIS{axes['COMPLEX']}"] not in (2, 3):
        fault = f"no {missing[0]} axis" if missing else "axes that are not those of UVFITS"
        raise InputError(f"{file} has {fault}", "Export the data as standard UVFITS")
    return axes


def axis_values(header: fits.Header, n: int) -> Array:
    pixels = np.arange(header[f"NAXIS{n}"]) + 1 - header.get(f"CRPIX{n}", 1.0)
    return header.get(f"CRVAL{n}", 0.0) + pixels * header.get(f"CDELT{n}", 1.0)


def aips_table(hdus: fits.HDUList, kind: str) -> Any:
    return next((hdu.data for hdu in hdus[1:] if hdu.name == f"AIPS {kind}"), None)


def _text(value: object) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).split("\0")[0].strip()


def _equator(equinox: object, system: object = None) -> Equator:
    match = re.search(r"\d{4}(\.\d*)?", str(equinox))
    year = float(match[0]) if match else 2000.0
    name = str(system).strip().upper()
    if name == "ICRS":
        return Equator()
    return Equator(name if name in ("FK4", "FK5") else "FK4" if year < 1984 else "FK5", year)


def _direction(ra: float, dec: float, equator: Equator, file: str) -> Direction:
    if not (np.isfinite(ra) and abs(dec) <= 90):
        raise InputError(f"The phase centre of {file} is not on the sky", "Correct its RA and DEC")
    return Direction(float(np.radians(ra % 360)), float(np.radians(dec)), equator)


def read_fields(hdus: fits.HDUList, axes: dict[str, int], many: bool, file: str) -> dict[int, Field]:
    """By the SOURCE parameter if there are `many`; the one field is 0 otherwise."""
    header, sources = hdus[0].header, aips_table(hdus, "SU")
    equinox = header.get("EQUINOX") or header.get("EPOCH")
    if many:
        fields = {}
        for row in sources:
            equator = _equator(row["EPOCH"] if row["EPOCH"] > 0 else equinox, header.get("RADESYS"))
            key, centre = int(row["ID. NO."]), _direction(row["RAEPO"], row["DECEPO"], equator, file)
            fields[key] = Field(key, _text(row["SOURCE"]), centre, centre)
        return fields
    equator = _equator(equinox, header.get("RADESYS"))
    observed = header.get("OBSRA", 0.0), header.get("OBSDEC", 0.0)
    if "RA" in axes and "DEC" in axes:
        place = header.get(f"CRVAL{axes['RA']}", np.nan), header.get(f"CRVAL{axes['DEC']}", np.nan)
    else:
        place = observed if any(observed) else (np.nan, np.nan)
    centre = _direction(*place, equator, file)
    pointing = _direction(*observed, equator, file) if any(observed) else centre
    return {0: Field(0, _text(header.get("OBJECT", "")), centre, pointing)}


def read_windows(hdus: fits.HDUList, axes: dict[str, int], file: str) -> dict[int, list[Window]]:
    """The IFs of each frequency setup, numbered from 0 through all setups."""
    header, setups = hdus[0].header, aips_table(hdus, "FQ")
    count = header[f"NAXIS{axes['IF']}"] if "IF" in axes else 1
    n = axes["FREQ"]
    step = header.get(f"CDELT{n}", 0.0)
    pixels = np.arange(header[f"NAXIS{n}"]) + 1 - header.get(f"CRPIX{n}", 1.0)
    frame = header.get("SPECSYS") or _VELOCITY_FRAMES.get(int(header.get("VELREF") or 0) % 256, "TOPOCENT")
    rest = header.get("RESTFREQ") or header.get("RESTFRQ") or None

    def window(key: int, offset: float, width: float) -> Window:
        frequencies = header.get(f"CRVAL{n}", 0.0) + offset + pixels * width
        return Window(file, key, frequencies, np.full(len(pixels), width), _text(frame), rest)

    if setups is None and count == 1:
        return {1: [window(0, 0.0, step)]}
    if setups is None or np.size(setups["IF FREQ"][0]) != count:
        raise InputError(
            f"{file} has {count} IFs and no FQ table that gives their frequencies",
            "Export it again with its tables",
        )
    windows = {}
    for index, row in enumerate(setups):
        offsets, widths = np.ravel(row["IF FREQ"]).astype(float), np.ravel(row["CH WIDTH"]).astype(float)
        if np.all(widths >= 0):  # Some writers leave the direction to SIDEBAND or to the header.
            lower = np.ravel(row["SIDEBAND"]) < 0 if "SIDEBAND" in setups.names else np.zeros(count, bool)
            widths = np.where(lower != lower[0], -1, 1) * np.copysign(widths, step)
        if count == 1 and len(setups) == 1 and step:
            widths = np.array([step])  # The header has more digits than the table.
        windows[int(row["FRQSEL"])] = [
            window(index * count + i, offsets[i], widths[i] or step) for i in range(count)
        ]
    return windows


def read_antennas(hdus: fits.HDUList) -> dict[int, str]:
    """Each subarray has an AN table, in their order."""
    tables = sorted((hdu for hdu in hdus[1:] if hdu.name == "AIPS AN"), key=lambda hdu: hdu.ver)
    return {
        int(row["NOSTA"]) + SUBARRAY_STEP * subarray: _text(row["ANNAME"])
        for subarray, hdu in enumerate(tables)
        for row in hdu.data
    }


def read_telescope(hdus: fits.HDUList) -> Telescope:
    name, table = _text(hdus[0].header.get("TELESCOP", "")), aips_table(hdus, "AN")
    diameters = np.array([_DISHES.get(name.upper(), 0)])
    if table is None or not len(table):
        return Telescope.of(name, diameters, None)
    if "DIAMETER" in table.names and np.any(table["DIAMETER"] > 0):
        diameters = table["DIAMETER"]
    site = np.array([float(hdus["AIPS AN"].header.get(f"ARRAY{axis}") or 0) for axis in "XYZ"])
    if not site.any() and "STABXYZ" in table.names:  # Without an origin, the positions are geocentric.
        site = table["STABXYZ"].mean(axis=0)
    return Telescope.of(name, diameters, site)


def read_scan_starts(hdus: fits.HDUList) -> Array | None:
    """In days from the start of the first day, from the index table."""
    table = aips_table(hdus, "NX")
    return None if table is None else np.asarray(table["TIME"] - table["TIME INTERVAL"] / 2, float)
