"""A copy of a UVFITS file with gains divided out. Its tables and parameters stay as they are."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.radio.corrections import Corrections
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.radio.uvfits.reader import UvfitsFile

_BLOCK = 2880


def copy_uvfits(source: UvfitsFile, target: Path, corrections: Corrections) -> int:
    """Returns how many rows had no gains. Integers become floats, since a gain could overflow them."""
    header, left = source.header.copy(), 0
    header["BITPIX"] = -64 if header["BITPIX"] in (32, 64, -64) else -32
    scale, zero = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    for key in ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
        header.remove(key, ignore_missing=True, remove_all=True)
    header.add_history("csi-imaging: divided by the gains of self-calibration")
    with target.open("wb") as file:
        file.write(header.tostring().encode("ascii", "replace"))
        for span in source.spans:
            groups = _as_floats(source.groups(span), f">f{-header['BITPIX'] // 8}")
            stored = groups[(groups.dtype.names or ())[-1]]
            stored[...] = stored * scale + zero
            gains = _gains(source, groups, corrections)
            left += int(np.isnan(gains).all(axis=(1, 2)).sum())
            _divide(stored, source.axes, np.nan_to_num(gains, nan=1))
            file.write(groups.tobytes())
        file.write(bytes(-file.tell() % _BLOCK))
        with open_fits(source.path) as hdus:
            tables = _tables(hdus)
        file.write(tables + bytes(-len(tables) % _BLOCK))
    return left


def _as_floats(groups: Array, kind: str) -> Array:
    return groups.astype([(name, kind, groups.dtype[name].shape) for name in groups.dtype.names or ()])


def _gains(source: UvfitsFile, groups: Array, corrections: Corrections) -> Array:
    """(rows, IF, correlation)."""
    times, pairs, windows = source.labels(groups)
    gains = np.empty((*windows.shape, len(source.correlations)), complex)
    for window in np.unique(windows).tolist():
        rows, places = np.nonzero(windows == window)
        gains[rows, places] = np.column_stack(
            [corrections(window, name, times[rows], pairs[rows]) for name in source.correlations]
        )
    return gains


def _divide(stored: Array, axes: dict[str, int], gains: Array) -> None:
    """In place. A weight keeps its sign, which is its flag."""
    order = [axes[name] for name in ("IF", "FREQ", "STOKES", "COMPLEX") if name in axes]
    cube = np.moveaxis(stored, [1 - n for n in order], range(-len(order), 0))
    gains = gains.reshape(*cube.shape[:-3], 1, -1)
    with np.errstate(all="ignore"):
        values = (cube[..., 0] + 1j * cube[..., 1]) / gains
        cube[..., 0], cube[..., 1] = values.real, values.imag
        cube[..., 2:] *= np.abs(gains[..., None]) ** 2


def _tables(hdus: fits.HDUList) -> bytes:
    """Byte for byte: astropy would refuse, or mend, what AIPS wrote."""
    place = hdus[0].fileinfo()
    place["file"].seek(place["datLoc"] + place["datSpan"])
    return place["file"].read()
