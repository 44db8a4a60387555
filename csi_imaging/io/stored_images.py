"""Finished images read back for measuring and comparing: ours, and those of other imagers."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.coordinates import ICRS, BarycentricMeanEcliptic, Galactic
from astropy.io import fits
from astropy.wcs import WCS

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.data.labels import Beam
from csi_imaging.errors import InputError
from csi_imaging.io.fits_images import UNSEEN
from csi_imaging.io.fits_input import open_fits

_FRAMES = {"C": ICRS, "CEL": ICRS, "EQU": ICRS, "G": Galactic, "GAL": Galactic, "E": BarycentricMeanEcliptic}


@dataclass(frozen=True)
class StoredImage:
    path: Path
    planes: Array
    """One a frequency, of Stokes I. NaN is blank."""
    geometry: Geometry
    unit: str
    beam: Beam | None
    frequency: float | None
    header: fits.Header

    @property
    def data(self) -> Array:
        return self.planes.mean(axis=0)


def read_stored_image(path: Path) -> StoredImage:
    with open_fits(path) as hdus:
        for hdu in hdus:
            if isinstance(hdu, fits.BinTableHDU) and hdu.header.get("PIXTYPE") == "HEALPIX":
                return _healpix(path, hdu)
            if hdu.is_image and not isinstance(hdu, fits.GroupsHDU) and hdu.header["NAXIS"] >= 2 and hdu.size:
                return _flat(path, hdu, hdus)
    raise InputError(f"{path} holds no sky image", "Give a FITS image or a HEALPix map")


def _flat(path: Path, hdu: fits.ImageHDU, hdus: fits.HDUList) -> StoredImage:
    header, wcs = hdu.header.copy(), WCS(hdu.header, hdus)
    if {wcs.wcs.lng, wcs.wcs.lat} != {0, 1}:
        raise InputError(f"{path} has no sky coordinates on its first two axes", "Give an image with a WCS")
    data = np.array(hdu.data, float)
    kinds = [str(header.get(f"CTYPE{number}", "")) for number in range(1, data.ndim + 1)]
    if "STOKES" in kinds:
        data = data.take(0, axis=data.ndim - 1 - kinds.index("STOKES"))
    frequency = next(
        (header.get(f"CRVAL{n + 1}") for n, kind in enumerate(kinds) if kind[:4] == "FREQ"), None
    )
    geometry = FlatGeometry(wcs.celestial, data.shape[-2:])
    geometry.frame  # noqa: B018 (a frame that astropy does not know must fail while the file is named)
    unit = str(header.get("BUNIT", "")).strip()
    planes = data.reshape(-1, *geometry.shape)
    return StoredImage(path, planes, geometry, unit, _beam(header, hdus), frequency, header)


def _beam(header: fits.Header, hdus: fits.HDUList) -> Beam | None:
    if float(header.get("BMAJ", 0)) > 0:
        degrees = header["BMAJ"], header.get("BMIN") or header["BMAJ"], header.get("BPA", 0)
        return Beam(*(math.radians(float(value)) for value in degrees))
    if "BEAMS" in hdus:
        row = hdus["BEAMS"].data[len(hdus["BEAMS"].data) // 2]
        return Beam(*map(math.radians, (row["BMAJ"] / 3600, row["BMIN"] / 3600, row["BPA"])))
    return None


def _healpix(path: Path, hdu: fits.BinTableHDU) -> StoredImage:
    import healpy

    header = hdu.header.copy()
    values = np.array(hdu.data.field(0), float).ravel()
    if header.get("INDXSCHM") == "EXPLICIT" or not healpy.isnpixok(len(values)):
        raise InputError(
            f"{path} covers only part of the sphere", "Write it as a full map, with UNSEEN pixels"
        )
    if str(header["ORDERING"]).startswith("NEST"):
        values = healpy.reorder(values, n2r=True)
    values[np.isclose(values, UNSEEN)] = np.nan
    frame = _FRAMES.get(str(header.get("COORDSYS", "")).strip().upper()[:3])
    geometry = HealpixGeometry(healpy.npix2nside(len(values)), frame() if frame else None)
    return StoredImage(path, values[None], geometry, (hdu.columns[0].unit or "").strip(), None, None, header)
