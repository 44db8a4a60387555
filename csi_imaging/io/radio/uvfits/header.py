"""What the header and the AIPS tables of a UVFITS file say about its random groups."""

import re
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction, Equator
from csi_imaging.data.radio.visibilities import SUBARRAY_STEP, Field, Remark
from csi_imaging.errors import InputError
from csi_imaging.io.radio.antennas import Antennas

STOKES = {1: "I", 2: "Q", 3: "U", 4: "V"} | {
    -code: name for code, name in enumerate(["RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"], start=1)
}
DAY = 86_400.0
_LONGEST_RUN = 3650 * DAY  # A reference date that lies further back was never set.
_CALIBRATIONS = {
    "SN": "gain solutions",
    "CL": "gains",
    "BP": "bandpasses",
    "BL": "baseline corrections",
    "PD": "leakages",
    "TY": "system temperatures",
    "SY": "switched power",
    "GC": "gain curves",
    "PC": "pulse calibration",
    "CD": "noise diodes",
    "PO": "positions of moving sources",
}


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


def newest_table(hdus: fits.HDUList, kind: str) -> Any:
    """The HDU of the highest version, which is the one that AIPS uses. None if there is none."""
    return max((hdu for hdu in hdus[1:] if hdu.name == f"AIPS {kind}"), key=lambda hdu: hdu.ver, default=None)


def aips_table(hdus: fits.HDUList, kind: str) -> Any:
    hdu = newest_table(hdus, kind)
    return None if hdu is None else hdu.data


def plain_text(value: object) -> str:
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
            aim = [row[name] if name in sources.names else 0.0 for name in ("RAOBS", "DECOBS")]
            pointing = _direction(aim[0], aim[1], equator, file) if any(np.nan_to_num(aim)) else centre
            fields[key] = Field(key, plain_text(row["SOURCE"]), centre, pointing)
        return fields
    equator = _equator(equinox, header.get("RADESYS"))
    observed = header.get("OBSRA", 0.0), header.get("OBSDEC", 0.0)
    if "RA" in axes and "DEC" in axes:
        place = header.get(f"CRVAL{axes['RA']}", np.nan), header.get(f"CRVAL{axes['DEC']}", np.nan)
    else:
        place = observed if any(observed) else (np.nan, np.nan)
    centre = _direction(*place, equator, file)
    pointing = _direction(*observed, equator, file) if any(observed) else centre
    return {0: Field(0, plain_text(header.get("OBJECT", "")), centre, pointing)}


def read_antennas(hdus: fits.HDUList) -> Antennas:
    """Each subarray has an AN table, in their order."""
    tables = sorted((hdu for hdu in hdus[1:] if hdu.name == "AIPS AN"), key=lambda hdu: hdu.ver)
    names: dict[int, str] = {}
    dishes: dict[int, float] = {}
    site = None
    for subarray, hdu in enumerate(tables):
        numbers = (hdu.data["NOSTA"].astype(int) + SUBARRAY_STEP * subarray).tolist()
        names |= dict(zip(numbers, map(plain_text, hdu.data["ANNAME"]), strict=True))
        if "DIAMETER" in hdu.data.names:
            dishes |= dict(zip(numbers, hdu.data["DIAMETER"], strict=True))
    if tables and len(first := tables[0].data):
        site = np.array([float(tables[0].header.get(f"ARRAY{axis}") or 0) for axis in "XYZ"])
        if not site.any() and "STABXYZ" in first.names:  # Without an origin, the positions are geocentric.
            site = first["STABXYZ"].mean(axis=0)
    return Antennas.of(plain_text(hdus[0].header.get("TELESCOP", "")), names, dishes, site)


def reference_midnight(hdus: fits.HDUList, start: float) -> float:
    """What the tables' times count from, in seconds since MJD 0, for data that begin at `start`."""
    dates = [hdus[0].header.get("DATE-OBS"), *(hdu.header.get("RDATE") for hdu in hdus[1:])]
    for text in map(plain_text, dates):
        if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
            text = f"{19 if old[3] >= '50' else 20}{old[3]}-{old[2]}-{old[1]}"
        with suppress(ValueError):
            midnight = (date.fromisoformat(text[:10]) - date(1858, 11, 17)).days * DAY
            if -DAY < start - midnight < _LONGEST_RUN:
                return midnight
    return start // DAY * DAY


def unapplied_tables(hdus: fits.HDUList) -> list[Remark]:
    kinds = {hdu.name.removeprefix("AIPS ") for hdu in hdus[1:] if hdu.header.get("NAXIS2")}
    text = (
        "These AIPS tables are not applied: {}. "
        "If the data still need them, apply them with SPLIT and export the result"
    )
    return [
        Remark(text, f"{kind} ({_CALIBRATIONS[kind]})", grave=True) for kind in kinds & _CALIBRATIONS.keys()
    ]


def read_scan_starts(hdus: fits.HDUList) -> Array | None:
    """In days from the reference date, from the index table."""
    table = aips_table(hdus, "NX")
    return None if table is None else np.asarray(table["TIME"] - table["TIME INTERVAL"] / 2, float)
