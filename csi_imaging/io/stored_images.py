"""Finished images read back for measuring and comparing: ours, and those of other imagers."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.data.labels import Beam
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.headers import beam_of
from csi_imaging.io.sky_maps import MOST_VALUES, is_healpix, map_hdus, map_in
from csi_imaging.io.wcs_cards import celestial_wcs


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
        """The mean over the planes that are not wholly blank."""
        filled = [plane for plane in self.planes if np.isfinite(plane).any()]
        return np.mean(filled or self.planes, axis=0)


def read_stored_image(path: Path) -> StoredImage:
    with open_fits(path) as hdus:
        found = map_hdus(hdus)
        if found and not is_healpix(found[0]):
            return _flat(path, found[0], hdus)
        sphere = map_in(path, hdus)
        assert isinstance(sphere.grid, HealpixGeometry)
        planes = sphere.planes.astype(float)
        return StoredImage(path, planes, sphere.grid, sphere.unit, None, None, found[0].header.copy())


def _flat(path: Path, hdu: fits.ImageHDU, hdus: fits.HDUList) -> StoredImage:
    header, wcs = hdu.header.copy(), celestial_wcs(hdu.header, hdus)
    if wcs is None or len(hdu.shape) < 2 or math.prod(hdu.shape) > MOST_VALUES:
        raise InputError(
            f"{path} has no sky coordinates on its first two axes, or is too large",
            f"Give an image with a WCS and at most {MOST_VALUES:,} pixels",
        )
    data = np.array(hdu.data, float)
    kinds = [str(header.get(f"CTYPE{number}", "")) for number in range(1, data.ndim + 1)]
    if "STOKES" in kinds:
        data = data.take(0, axis=data.ndim - 1 - kinds.index("STOKES"))
    frequency = next(
        (header.get(f"CRVAL{n + 1}") for n, kind in enumerate(kinds) if kind[:4] == "FREQ"), None
    )
    geometry = FlatGeometry(wcs, data.shape[-2:])
    unit = str(header.get("BUNIT", "")).strip()
    planes = data.reshape(-1, *geometry.shape)
    return StoredImage(path, planes, geometry, unit, beam_of(hdus, hdu), frequency, header)
