"""Write a new UVFITS file."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from csi_imaging.data.radio.correlator import Correlated
from csi_imaging.data.radio.visibilities import LIGHT
from csi_imaging.io.radio.row_selection import iso_date
from csi_imaging.io.radio.uvfits.reader import MJD_ZERO

_MOST_SHORT_CODED = 255  # antennas that BASELINE = 256 a + b can number


def write_uvfits(path: Path, data: Correlated) -> None:
    hdus = [_groups(data), _antennas(data)]
    fits.HDUList([*hdus, _sources(data)] if len(data.fields) > 1 else hdus).writeto(path)


def _groups(data: Correlated) -> fits.GroupsHDU:
    """In double precision, which keeps long baselines' phases and needs no second DATE."""
    cube = np.stack([data.values.real, data.values.imag, np.full(data.values.shape, data.weight)], axis=-1)
    factor, offset = (256, 0) if len(data.positions) <= _MOST_SHORT_CODED else (2048, 65536)
    parameters = dict(zip(("UU", "VV", "WW"), data.uvw.T / LIGHT, strict=True)) | {
        "BASELINE": factor * (data.first + 1.0) + data.second + 1 + offset,
        "DATE": MJD_ZERO + data.times / 86_400,
        "INTTIM": np.full(len(cube), data.interval),
    }
    if len(data.fields) > 1:
        parameters["SOURCE"] = data.field_ids + 1.0
    names, columns = list(parameters), list(parameters.values())
    hdu = fits.GroupsHDU(
        fits.GroupData(cube[:, None, None, None], parnames=names, pardata=columns, bitpix=-64)
    )
    field = data.fields[0]
    axes = {
        "": (0.0, 1.0),  # the empty first axis of random groups
        "COMPLEX": (1.0, 1.0),
        "STOKES": (-1.0 if data.feeds[0] == "R" else -5.0, -1.0),
        "FREQ": (data.frequencies[0], data.channel_width),
        "IF": (1.0, 1.0),
        "RA": (np.degrees(field.centre.ra), 1.0),
        "DEC": (np.degrees(field.centre.dec), 1.0),
    }
    for n, (name, (value, step)) in enumerate(axes.items(), start=1):
        hdu.header.update({f"CTYPE{n}": name, f"CRVAL{n}": value, f"CDELT{n}": step, f"CRPIX{n}": 1.0})
    hdu.header.update(
        OBJECT=field.name, TELESCOP=data.telescope.name, BUNIT="Jy", RADESYS="ICRS", EQUINOX=2000.0
    )
    hdu.header["DATE-OBS"] = iso_date(data.times[0])[:10]
    return hdu


def _table(kind: str, columns: dict[str, tuple[str, Any]], **cards: Any) -> fits.BinTableHDU:
    made = [fits.Column(name, form, array=values) for name, (form, values) in columns.items()]
    table = fits.BinTableHDU.from_columns(made, name=f"AIPS {kind}", ver=1)
    table.header.update(cards)
    return table


def _antennas(data: Correlated) -> fits.BinTableHDU:
    count = len(data.positions)
    columns = {
        "ANNAME": ("8A", data.antenna_names),
        "STABXYZ": ("3D", data.positions),
        "NOSTA": ("J", np.arange(count) + 1),
        "MNTSTA": ("J", np.zeros(count)),
        "STAXOF": ("E", np.zeros(count)),
        "DIAMETER": ("E", np.full(count, data.telescope.dish or 0.0)),
        "POLTYA": ("A", [data.feeds[0]] * count),
        "POLAA": ("E", np.zeros(count)),
        "POLTYB": ("A", [data.feeds[1]] * count),
        "POLAB": ("E", np.zeros(count)),
    }
    cards = {"ARRAYX": 0.0, "ARRAYY": 0.0, "ARRAYZ": 0.0, "FRAME": "ITRF", "TIMSYS": "UTC", "NO_IF": 1}
    date = iso_date(data.times[0])[:10]
    return _table("AN", columns, ARRNAM=data.telescope.name, FREQ=data.frequencies[0], RDATE=date, **cards)


def _sources(data: Correlated) -> fits.BinTableHDU:
    columns = {
        "ID. NO.": ("J", np.arange(len(data.fields)) + 1),
        "SOURCE": ("16A", [field.name for field in data.fields]),
        "RAEPO": ("D", np.degrees([field.centre.ra for field in data.fields])),
        "DECEPO": ("D", np.degrees([field.centre.dec for field in data.fields])),
        "EPOCH": ("D", np.full(len(data.fields), 2000.0)),
    }
    return _table("SU", columns, NO_IF=1)
