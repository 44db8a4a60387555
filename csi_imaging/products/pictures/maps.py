"""An image as it is to be shown."""

import math
from dataclasses import dataclass

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import Geometry, HealpixGeometry
from csi_imaging.data.labels import Beam
from csi_imaging.products.pictures.scales import ColourScale

LONGEST_SIDE = 800  # More pixels than this cannot be seen, and only slow the pictures down.
_FINEST_NSIDE = 128


@dataclass(frozen=True)
class Map:
    """Its arrays are as `binned` returns them. NaN is blank."""

    title: str
    values: Array
    unit: str
    scale: ColourScale
    remark: str = ""
    beam: Beam | None = None
    rings: SkyCoord | None = None
    """Places to mark."""
    opacity: Array | None = None
    """From 0 to 1 for each pixel. At 0 its colour has faded to grey, as for a value that is not measured."""
    vectors: tuple[SkyCoord, SkyCoord] | None = None
    """The two ends of lines to draw."""


def binned(values: Array, geometry: Geometry | None) -> Array:
    """Averaged over blocks, so that no source falls between a picture's pixels. Of a volume, its middle."""
    if isinstance(geometry, HealpixGeometry):
        if geometry.nside <= _FINEST_NSIDE:
            return np.asarray(values, float)
        # healpy's ud_grade takes only powers of two.
        coarse = HealpixGeometry(_FINEST_NSIDE, None).pixels
        owners = coarse.ang2pix(geometry.pixels.pix2ang(np.arange(len(values))))
        return np.bincount(owners, values) / np.bincount(owners)
    plane = np.asarray(values[len(values) // 2] if values.ndim == 3 else values, float)
    factor = math.ceil(max(plane.shape) / LONGEST_SIDE)
    for axis, length in enumerate(plane.shape if factor > 1 else ()):
        starts = np.arange(0, length, factor)
        widths = np.expand_dims(np.diff(starts, append=length), 1 - axis)
        plane = np.add.reduceat(plane, starts, axis) / widths
    return plane
