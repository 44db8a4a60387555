"""Which pixels belong to a region: those whose centres lie in it, as in DS9 and CASA."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs.utils import celestial_frame_to_wcs

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry
from csi_imaging.errors import InputError

if TYPE_CHECKING:
    from regions import Region, SkyRegion


def in_circle(geometry: Geometry, centre: SkyCoord, radius: float) -> Array:
    return geometry.centres().separation(centre).rad <= radius


def in_regions(geometry: Geometry, regions: Sequence["Region"]) -> Array:
    """The union of the shapes, less those that are marked as excluded."""
    from regions import PixCoord, SkyRegion

    included, excluded = np.zeros((2, *geometry.shape), bool)
    centres = geometry.centres()
    for region in regions:
        shape = region.copy(meta={})
        if isinstance(shape, SkyRegion) and geometry.frame is not None:
            inside = _in_sky_region(centres, shape)
        elif not isinstance(shape, SkyRegion) and isinstance(geometry, FlatGeometry):
            inside = shape.contains(PixCoord(*np.indices(geometry.shape)[::-1]))
        else:
            raise InputError(
                "The region's coordinates cannot be placed on this map",
                "A HEALPix map takes only sky regions, and only if it states its frame. Try --circle",
            )
        (included if region.meta.get("include", True) else excluded)[inside] = True
    return included & ~excluded


def _in_sky_region(centres: SkyCoord, region: "SkyRegion") -> Array:
    """Judged in a projection around the region itself, so that the image's own distorts nothing.

    Distances from a shape's centre are true in ARC; a polygon's great circles are straight in TAN.
    """
    from regions import PixCoord

    if hasattr(region, "vertices"):
        mean = region.vertices.cartesian.mean().represent_as(type(region.vertices.data))
        middle, projection = SkyCoord(region.vertices.frame.realize_frame(mean)), "TAN"
    else:
        middle, projection = region.center, "ARC"
    wcs = celestial_frame_to_wcs(middle.icrs.frame, projection)
    wcs.wcs.crval, wcs.wcs.cdelt = (middle.icrs.ra.deg, middle.icrs.dec.deg), (-1 / 3600, 1 / 3600)
    x, y = wcs.world_to_pixel(centres)
    seen = np.isfinite(x) & np.isfinite(y)
    return seen & region.to_pixel(wcs).contains(PixCoord(np.where(seen, x, 0), np.where(seen, y, 0)))
