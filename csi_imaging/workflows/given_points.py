"""The point sources that a user lists, from --points to places on the image's grid."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.data.geometry import Geometry
from csi_imaging.errors import InputError
from csi_imaging.io.text.source_list import read_source_list
from csi_imaging.journal import warn
from csi_imaging.model.points import PointSearch
from csi_imaging.products.catalogue import positions_of
from csi_imaging.spaces.space import PointShape

_PIXELS_A_SOURCE = 4  # Each has three unknowns.


def given_places(points: Any) -> SkyCoord | None:
    if isinstance(points, SkyCoord):
        return points.reshape(-1)
    if not isinstance(points, str | os.PathLike):
        raise InputError(f"points cannot be {points!r}", 'Give "auto", "none", a file or a SkyCoord')
    return None if points in ("auto", "none") else read_source_list(Path(points))


def search_at(places: SkyCoord, names: list[str], geometry: Geometry, shape: PointShape) -> PointSearch:
    """For those that lie in the image, and no others. `names` may be empty."""
    inside = geometry.locate(places) >= 0
    if not inside.any():
        raise InputError(
            "None of the listed point sources lies in the image",
            "Check that the list holds RA and Dec in ICRS, or widen the image",
        )
    if not inside.all():
        warn(f"{np.sum(~inside)} of the {len(inside)} listed point sources lie outside the image.")
    given, rows = np.unique(positions_of(places[inside], geometry), axis=0, return_index=True)
    kept = tuple(names[i] for i in np.flatnonzero(inside)[rows] if names)
    if len(given) > np.prod(geometry.shape) / _PIXELS_A_SOURCE:
        raise InputError(
            f"The {len(given):,} listed point sources are more than the image's pixels can tell apart",
            "List only the brighter ones, or use smaller pixels",
        )
    return PointSearch(shape, given=given, detect=False, names=kept)
