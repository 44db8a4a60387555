"""A mock map: a field through a beam, with white noise."""

import os
from pathlib import Path
from typing import Literal

import numpy as np

from csi_imaging.data.labels import Labels
from csi_imaging.data.psf import GaussianPsf
from csi_imaging.errors import InputError
from csi_imaging.instruments.kernels import blur_on
from csi_imaging.io.fits_images import write_image
from csi_imaging.journal import note
from csi_imaging.quantities import PlaceLike, QuantityLike, SizeLike, format_angle
from csi_imaging.simulate.scene import check_amount, drawn_field, generator, scene, write_folder
from csi_imaging.workflows.maps.inputs import pixels_or_angle


def simulate_map(
    output: str | os.PathLike[str],
    *,
    image: str | os.PathLike[str] | None = None,
    size: SizeLike | None = None,
    scale: QuantityLike | None = None,
    nside: int | None = None,
    center: PlaceLike | None = None,
    noise: float = 0.5,
    beam: QuantityLike | None = None,
    sky: Literal["normal", "lognormal"] = "normal",
    slope: float = 3.5,
    seed: int = 0,
    overwrite: bool = False,
) -> list[Path]:
    """Write a noisy, blurred image or HEALPix map, with the sky that made it.

    Parameters
    ----------
    output : path
        The folder for the files.
    image : path, optional
        A FITS image to observe. By default the sky is a Gaussian field of unit variance, or its exponential.
    sky : {'normal', 'lognormal'}, optional
        Which of those two. Default: normal.

    Returns
    -------
    list of Path
        map.fits and truth.fits.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> [path.name for path in csi.simulate_map("sim", nside=4, beam="20deg")]
    ['map.fits', 'truth.fits']
    """
    rng = generator(seed)
    check_amount(noise, "--noise")
    if sky not in ("normal", "lognormal"):
        raise InputError(f"--sky cannot be {sky!r}", "Give normal or lognormal")
    grid, truth = scene(image, size, scale, nside, center)
    if truth is None:
        field = drawn_field(grid, rng, slope)
        truth = field if sky == "normal" else np.exp(field)
    fwhm = 0.0 if beam is None else pixels_or_angle(beam, "--beam", grid)
    data = blur_on(grid, GaussianPsf(fwhm) if fwhm else None).apply(truth) + rng.normal(0, noise, grid.shape)
    unit, labels = "K" if image is None else "", Labels(source="Simulated sky", telescope="SIMULATED")
    writers = {
        "map.fits": lambda path: write_image(path, data, grid, unit, labels),
        "truth.fits": lambda path: write_image(path, truth, grid, unit, labels),
    }
    paths = write_folder(output, writers, overwrite, image)
    note(f"Noise {noise:g}, " + (f"behind a beam of FWHM {format_angle(fwhm)}" if fwhm else "and no beam"))
    return paths
