"""Point-spread functions and beams in files: images, radial tables and B_ℓ."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, HealpixGeometry
from csi_imaging.data.psf import HarmonicPsf, ImagePsf, PsfTable
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import is_fits, open_fits
from csi_imaging.io.headers import column, column_names, find_column, tables
from csi_imaging.io.sky_maps import energy_axis, map_hdus, map_in, values_at
from csi_imaging.io.text.encoding import read_text
from csi_imaging.units import unit_of

_KINDS = "Give a FWHM, an image of a point source, a gtpsf table, a gammapy PSF map, or B_ℓ"


def read_psf(path: Path, place: SkyCoord | None = None) -> ImagePsf | PsfTable | HarmonicPsf:
    """A PSF that varies over the sky is taken at `place`."""
    if path.is_file() and not is_fits(path) and path.suffix.lower() not in (".fits", ".fit", ".gz", ".bz2"):
        return _beam_text(path)
    with open_fits(path) as hdus:
        named = {hdu.name.upper(): hdu for hdu in hdus}
        if "PSF" in named and "THETA" in named:
            return _checked(path, _gtpsf(named["PSF"], named["THETA"]))
        if "PSF" in named and named["PSF"].is_image and len(named["PSF"].shape) == 4:
            return _checked(path, _psf_map(hdus, named["PSF"], place))
        if map_hdus(hdus):
            return _image(path, hdus)
        if len(found := tables(hdus)) == 1 and re.fullmatch(
            r"TEMPERATURE|T|B_?L|BEAM", column_names(found[0])[0], re.I
        ):
            return harmonic_psf(np.array(found[0].data.field(0), float).ravel(), str(path))
    raise InputError(f"{path} holds no point-spread function", _KINDS)


def _checked(path: Path, table: PsfTable) -> PsfTable:
    rising = (
        np.all(np.diff(table.angles) > 0) and np.all(np.diff(table.energies) > 0) and table.energies[0] > 0
    )
    if not (
        rising and table.density.shape == (len(table.energies), len(table.angles)) and table.density.any()
    ):
        raise InputError(f"The PSF table in {path} is empty or out of order", "Make it again")
    return table


def _gtpsf(profiles: Any, angles: Any) -> PsfTable:
    return PsfTable(
        column(profiles, "ENERGY", "keV", "MeV"),
        column(angles, "THETA", "rad", "deg"),
        np.nan_to_num(column(profiles, "PSF")).clip(0),
        column(profiles, "EXPOSURE"),
    )


def _psf_map(hdus: fits.HDUList, image: Any, place: SkyCoord | None) -> PsfTable:
    """gammapy's [energy, angle, y, x], whose table of bands has a row for each energy and angle."""
    radii, bands = image.shape[1], hdus[image.header["BANDSHDU"]]
    energies = energy_axis(hdus, image)
    if energies is None:
        raise ValueError("the PSF map has no energies")
    angles = column(bands, "THETA" if find_column(bands, "RAD") is None else "RAD", "rad", "deg")[:radii]
    return PsfTable(energies.nodes[::radii], angles, values_at(hdus, image, place).clip(0))


def _image(path: Path, hdus: fits.HDUList) -> ImagePsf:
    found = map_in(path, hdus, "PSF")
    if isinstance(found.grid, HealpixGeometry) or len(found.planes) > 1:
        raise InputError(f"{path} is a HEALPix map or a cube, not a point-spread function", _KINDS)
    if isinstance(found.grid, FlatGeometry):
        return image_psf(found.planes[0], str(path), found.grid.spacing)
    header = map_hdus(hdus)[0].header
    units = [unit_of(header.get(f"CUNIT{axis}")) for axis in (2, 1)]
    steps = [abs(header.get(f"CDELT{axis}", 0)) for axis in (2, 1)]
    spacing = [
        step * float(unit.to("rad"))
        for step, unit in zip(steps, units, strict=True)
        if step and unit and unit.is_equivalent("rad")
    ]
    return image_psf(found.planes[0], str(path), (spacing[0], spacing[1]) if len(spacing) == 2 else None)


def image_psf(image: Array, name: str, spacing: tuple[float, float] | None = None) -> ImagePsf:
    image = np.nan_to_num(np.asarray(image, float), posinf=0, neginf=0)
    if not image.sum() > 0:
        raise InputError(f"The point-spread function {name} has no positive sum", _KINDS)
    if -image.clip(max=0).sum() > 0.05 * image.sum():
        raise InputError(
            f"The point-spread function {name} has large negative parts", "Give one that is positive"
        )
    if image.size > 27 and np.median(image) > 0.5 * image.max():
        raise InputError(f"{name} has no peak, so it is not a point-spread function", _KINDS)
    return ImagePsf(image, spacing)


def harmonic_psf(beam: Array, name: str) -> HarmonicPsf:
    if not (len(beam) > 2 and np.isfinite(beam).all() and 0.9 < beam[0] < 1.1 and abs(beam).max() < 1.5):
        raise InputError(f"{name} is not a beam's B_ℓ, which starts at 1 for ℓ = 0", _KINDS)
    return HarmonicPsf(beam)


def _beam_text(path: Path) -> HarmonicPsf:
    """One column of B_ℓ from ℓ = 0 on, or ℓ and B_ℓ in the first two."""
    lines = [line.partition("#")[0] for line in read_text(path, "a table of B_ℓ").splitlines()]
    rows = [re.split(r"[\s,;]+", line.strip()) for line in lines if line.strip()]
    try:
        table = np.array([row[:2] for row in (rows[1:] if rows[0][0][:1].isalpha() else rows)], float)
        degrees, beam = table.T if table.shape[1] == 2 else (np.arange(len(table)), table[:, 0])
    except (ValueError, IndexError):
        raise InputError(f"{path} is neither FITS nor a table of ℓ and B_ℓ", _KINDS) from None
    if not (np.all(np.diff(degrees) > 0) and 0 <= degrees[0] <= 2 and degrees[-1] < 1e6):
        raise InputError(f"The first column of {path} is not ℓ, rising from 0, 1 or 2", _KINDS)
    return harmonic_psf(np.interp(np.arange(int(degrees[-1]) + 1), degrees, beam), str(path))
