"""One plane of a radio FITS image: a primary beam, a single-dish map or a model sky."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry
from csi_imaging.data.labels import Beam
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.sky_maps import map_hdus, map_in


@dataclass(frozen=True, eq=False)
class RadioImage:
    name: str
    pixels: Array
    geometry: FlatGeometry
    unit: str
    beam: Beam | None


def read_radio_image(path: Path) -> RadioImage:
    with open_fits(path) as hdus:
        found = map_hdus(hdus)
        if found and found[0].is_image and math.prod(found[0].shape[:-2]) > 1:
            raise InputError(f"{path} is a cube", "Give the one plane that matches the visibilities")
        image, header = map_in(path, hdus), found[0].header
        major = float(header.get("BMAJ", 0))
        sizes = np.radians([major, float(header.get("BMIN", major)), float(header.get("BPA", 0))])
    if not isinstance(image.grid, FlatGeometry):
        raise InputError(f"{path} has no celestial coordinates", "Give an image with a WCS in RA and Dec")
    beam = Beam(*sizes.tolist()) if sizes[0] > 0 and sizes[1] > 0 else None
    return RadioImage(str(path), image.planes[0].astype(float), image.grid, image.unit, beam)
