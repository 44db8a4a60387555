"""A PSF that is written out, as in king:6arcsec,slope=1.5,doubles=12arcmin."""

import math
import re
from collections.abc import Callable

from csi_imaging.data.geometry import FlatGeometry, MapGrid
from csi_imaging.data.psf import GaussianPsf, OffAxisPsf, Psf, king
from csi_imaging.errors import InputError
from csi_imaging.quantities import parse_coordinates, parse_quantity

_EXAMPLE = "Write it like king:6arcsec,slope=1.5,doubles=12arcmin,axis=150.1,2.2 or gauss:3pix"
_KEYS = {"king": {"slope", "doubles", "axis"}, "gauss": {"doubles", "axis"}}
_USUAL_SLOPE = "1.5"  # of XMM-Newton's and ROSAT's mirrors


def is_formula(given: object) -> bool:
    return isinstance(given, str) and given.lower().startswith(tuple(f"{name}:" for name in _KEYS))


def parse_psf(text: str, flag: str, grid: MapGrid | None, angle: Callable[[str], float | None]) -> Psf | None:
    """`angle` reads a width. It gives None for one in pixels before the grid is chosen, and so does this."""
    name, _, rest = text.partition(":")
    width, *pairs = re.split(r"\s*,\s*(?=\w+\s*=)", rest.strip())
    terms = {key.strip().lower(): value.strip() for key, _, value in (pair.partition("=") for pair in pairs)}
    if len(terms) < len(pairs) or not terms.keys() <= _KEYS[name.lower()]:
        known = ", ".join(sorted(_KEYS[name.lower()]))
        raise InputError(f"In {flag} {text!r}, only these may follow the FWHM, each once: {known}", _EXAMPLE)
    slope = parse_quantity(terms.get("slope", _USUAL_SLOPE), "", f"The slope in {flag}", _USUAL_SLOPE)
    if not 1 < slope < 1000:
        raise InputError(
            f"A King profile's slope lies between 1 and 1000, and {flag} has {slope:g}", _EXAMPLE
        )
    if "axis" in terms and "doubles" not in terms:
        raise InputError(f"{flag} has an axis, but no offset at which its width doubles", _EXAMPLE)
    fwhm, doubles = angle(width), angle(terms["doubles"]) if "doubles" in terms else math.inf
    if grid is not None and not (fwhm and doubles):
        raise InputError(f"{flag} {text!r} has a length of zero", _EXAMPLE)
    if not fwhm:
        return None
    profile = king(fwhm, slope) if name.lower() == "king" else GaussianPsf(fwhm)
    if grid is None or not doubles or doubles == math.inf:
        return profile
    if "axis" not in terms:
        return OffAxisPsf(profile, doubles)
    if not isinstance(grid, FlatGeometry):
        raise InputError(f"The axis in {flag} needs a flat image that is on the sky", "Leave it out")
    x, y = grid.wcs.world_to_pixel(parse_coordinates(terms["axis"], "icrs", f"The axis in {flag}"))
    if not math.isfinite(x + y):
        raise InputError(f"The axis in {flag} lies far from the image", "Give its RA and Dec in ICRS")
    return OffAxisPsf(profile, doubles, (float(y), float(x)))
