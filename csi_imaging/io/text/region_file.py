"""DS9 region files."""

import re
import warnings
from pathlib import Path

from regions import Region, Regions

from csi_imaging.errors import InputError
from csi_imaging.io.text.encoding import read_text

_CURE = "Save circles, ellipses, boxes, annuli or polygons from DS9, in sky or image coordinates"
_ANNOTATIONS = re.compile("Point|Text|Line")


def read_regions(path: Path) -> list[Region]:
    """The shapes that enclose an area. A bad line is refused, since skipping it would change a flux."""
    text = "\n".join(line.strip() for line in read_text(path, "a DS9 region file").expandtabs(1).split("\n"))
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", UserWarning)
        try:
            regions = Regions.parse(text, format="ds9")
        except Exception as error:  # The parser raises whatever a malformed line leads it to.
            raise InputError(f"{path} is not a DS9 region file ({str(error)[:120]})", _CURE) from error
    for complaint in complaints:
        if issubclass(complaint.category, UserWarning) and "skipping" in str(complaint.message).lower():
            reason = str(complaint.message)[:160].replace(", skipping", "").rstrip(".")
            raise InputError(f"Part of the region file {path} cannot be read ({reason})", _CURE)
    areas = [region for region in regions if not _ANNOTATIONS.match(type(region).__name__)]
    if not any(region.meta.get("include", True) for region in areas):
        raise InputError(f"{path} holds no region that encloses an area", _CURE)
    return areas
