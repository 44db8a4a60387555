"""Whether to trust a PSF that the field's own sources show, and what to say of it."""

import math

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, HealpixGeometry, MapGrid
from csi_imaging.data.psf import Psf
from csi_imaging.errors import InputError
from csi_imaging.journal import note
from csi_imaging.quantities import format_angle

WITNESSES = 3
"""Fewer sources of one width may all be resolved."""


def is_auto(given: object) -> bool:
    return isinstance(given, str) and given == "auto"


def psf_of_field(name: str, grid: MapGrid, counts: Array, exposure: Array, asked: bool) -> Psf | None:
    """If it was `asked` for, one source is enough."""
    found = None
    if not isinstance(grid, HealpixGeometry) and len(grid.shape) == 2 and exposure.any():
        from csi_imaging.instruments.photons.learned_psf import learned_psf

        found = learned_psf(counts, exposure)
    if found is None or not (asked or (found.stark >= WITNESSES and 2 * found.sources >= found.peaks)):
        if asked:
            raise InputError(
                f"--psf auto needs a flat image with a clear point source, and {name} gives none",
                "Give the PSF's width or a file, or --psf 0 for none",
            )
        note("No PSF was given, so none is removed")
        return None
    if found.fwhm < 1:
        note(f"The point sources of {name} are narrower than a pixel, so no PSF is removed")
        return None
    assert not isinstance(grid, HealpixGeometry)
    pixel = math.sqrt(math.prod(grid.spacing))

    def length(pixels: float) -> str:
        return format_angle(pixels * pixel) if isinstance(grid, FlatGeometry) else f"{pixels:.3g}pix"

    growth = f",doubles={length(found.doubles)}" if found.doubles < math.inf else ""
    note(
        f"The PSF of {name} is learned from {found.sources} of its {found.peaks} clear peaks: "
        f"--psf king:{length(found.fwhm)},slope={found.slope:g}{growth}. Give --psf 0 if they are resolved"
    )
    return found.on(pixel)
