"""What `photons` and `map` both take: maps, masks and PSFs, as files, arrays or numbers."""

import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.wcs import WCS

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FRAMES, BareGrid, FlatGeometry, HealpixGeometry, MapGrid
from csi_imaging.data.psf import GaussianPsf, Psf, PsfTable
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.instruments.regrid import resampled
from csi_imaging.io.psf import harmonic_psf, image_psf, read_psf
from csi_imaging.io.sky_maps import blanked, read_map
from csi_imaging.io.text.psf_formula import is_formula, parse_psf
from csi_imaging.quantities import NUMBER, parse_angle, parse_quantity

PathLike: TypeAlias = str | os.PathLike[str]
MapLike: TypeAlias = PathLike | Array
ValueOrMap: TypeAlias = MapLike | float | u.Quantity


def parse_frame(name: str | None, flag: str) -> BaseCoordinateFrame | None:
    if name is None:
        return None
    spelled = {"equatorial": "icrs", "fk5": "icrs", "c": "icrs", "g": "galactic", "e": "ecliptic"}
    if (kind := FRAMES.get(spelled.get(str(name).lower(), str(name).lower()))) is None:
        raise InputError(f"{flag} {name!r} is not a frame", "Give icrs, galactic or ecliptic")
    return kind()


def check_nside(nside: int | None) -> None:
    if nside is not None and not (
        isinstance(nside, int | np.integer) and nside >= 2 and nside & (nside - 1) == 0
    ):
        raise InputError(f"--nside cannot be {nside!r}", "Give a power of 2, such as 64")


def is_value(given: Any) -> bool:
    """Whether it is one number, with or without a unit, and not a file or an array."""
    if isinstance(given, str):
        looks_like_one = re.fullmatch(
            rf"\s*{NUMBER}[^./\\]*(\.s|/(beam|sr|pix|pixel))?", given, re.IGNORECASE
        )
        return bool(looks_like_one) and not os.path.isfile(given)  # noqa: PTH113
    return not isinstance(given, os.PathLike) and np.ndim(given) == 0


def pixels_or_angle(given: Any, flag: str, grid: MapGrid | None) -> float:
    """A width in radians, or on a bare grid in pixels. Zero is allowed."""
    if re.search(r"(pix(els?)?|px)\s*$", str(given), re.IGNORECASE):
        width = parse_quantity(given, "pix", flag, "3pix")
        if width < 0:
            raise InputError(f"{flag} {given} is negative", "Give a full width at half maximum")
        return width * (math.sqrt(math.prod(grid.spacing) ** (2 / len(grid.spacing))) if grid else 0.0)
    if re.fullmatch(r"0+\.?0*", str(given)):
        return 0.0
    angle = parse_angle(given, flag, allow_zero=True)
    if isinstance(grid, BareGrid):
        raise InputError(
            f"{flag} {given} is an angle, but the image has no sky coordinates", "Write it like 3pix"
        )
    if angle > math.pi:
        raise InputError(f"{flag} {given} is wider than the sky", "Check its unit")
    return angle


@dataclass(frozen=True, kw_only=True)
class Loader:
    """Makes maps of files and arrays. The fields place arrays on the sky."""

    wcs: WCS | None = None
    nside: int | None = None
    frame: BaseCoordinateFrame | None = None

    def map(self, given: Any, name: str, *preferred: str) -> SkyMap:
        if isinstance(given, str | os.PathLike):
            return read_map(Path(given), *preferred)
        try:
            values: Array = np.ma.filled(np.ma.asarray(getattr(given, "value", given), float), np.nan)
        except (TypeError, ValueError):
            raise InputError(
                f"The {name} is a {type(given).__name__}", "Give a file or an array of numbers"
            ) from None
        unit = str(getattr(given, "unit", None) or "")
        return SkyMap(
            name=f"The {name} array", planes=blanked(values)[None], grid=self._grid(values, name), unit=unit
        )

    def _grid(self, values: Array, name: str) -> MapGrid:
        if self.wcs is not None:
            if values.ndim != 2 or not self.wcs.has_celestial:
                raise InputError(
                    f"The {name} array cannot take this wcs", "Give an image and a celestial WCS"
                )
            return FlatGeometry(self.wcs.celestial, (values.shape[0], values.shape[1]))
        if self.nside is not None:
            if values.shape != (12 * self.nside**2,):
                raise InputError(
                    f"The {name} array has shape {values.shape}",
                    f"nside {self.nside} needs {12 * self.nside**2} values",
                )
            return HealpixGeometry(self.nside, self.frame)
        if not 1 <= values.ndim <= 3 or not values.size:
            raise InputError(f"The {name} array has shape {values.shape}", "Give 1 to 3 axes")
        return BareGrid(values.shape)


def framed(found: SkyMap, frame: BaseCoordinateFrame | None) -> SkyMap:
    """With this frame, if it is a HEALPix map that names none."""
    if isinstance(found.grid, HealpixGeometry) and found.grid.frame is None:
        return replace(found, grid=HealpixGeometry(found.grid.nside, frame))
    return found


def check_frames(found: SkyMap, grid: MapGrid, flag: str) -> None:
    """Two maps without a frame are taken to share one. One alone is never guessed."""
    if isinstance(found.grid, BareGrid) or isinstance(grid, BareGrid):
        return
    if found.grid.frame is None and grid.frame is not None:
        raise InputError(
            f"{found.name} does not say which frame its pixels are in (it has no COORDSYS)",
            f"Give {flag} galactic, icrs or ecliptic. Files of one mission differ in this, "
            "so it is not guessed",
        )
    if grid.frame is None and found.grid.frame is not None:
        raise InputError(
            f"The data do not say which frame they are in (no COORDSYS), so {found.name} cannot be laid "
            "on them",
            "Give the data's frame with --frame galactic, icrs or ecliptic",
        )


def mask_on(grid: MapGrid, found: SkyMap, flag: str) -> Array:
    """True where at least half of a pixel is kept, in every plane."""
    check_frames(found, grid, flag)
    values = np.nan_to_num(found.planes)
    if values.min() < 0 or (values.max() > 1 and len(np.unique(values)) > 2):
        raise InputError(
            f"{found.name} is not a mask: it runs from {values.min():g} to {values.max():g}",
            "Give 1 to keep and 0 to drop",
        )
    return resampled(values.min(axis=0).clip(0, 1), found.grid, grid, found.name, smooth=False) >= 0.5


def load_psf(
    given: Any, flag: str, grid: MapGrid | None, place: SkyCoord | None = None
) -> Psf | PsfTable | None:
    """Before the grid is chosen, a width in pixels counts as none."""
    if given is None:
        return None
    if is_formula(given):
        return parse_psf(given, flag, grid, lambda text: pixels_or_angle(text, flag, grid))
    if is_value(given):
        width = pixels_or_angle(given, flag, grid)
        return GaussianPsf(width) if width else None
    if isinstance(given, str | os.PathLike):
        return read_psf(Path(given), place)
    if isinstance(grid, HealpixGeometry):
        return harmonic_psf(np.asarray(given, float).ravel(), f"The {flag[2:]} array")
    return image_psf(given, "array")
