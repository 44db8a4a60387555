"""A mock photon observation, as the files that a mission would deliver."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.data.labels import Labels
from csi_imaging.data.psf import GaussianPsf
from csi_imaging.errors import InputError
from csi_imaging.instruments.kernels import blur_on
from csi_imaging.io.fits_images import write_image
from csi_imaging.journal import note
from csi_imaging.quantities import PlaceLike, QuantityLike, SizeLike, format_angle
from csi_imaging.simulate.photon_spectra import HIGH_GEV, LOW_GEV, SpectralTelescope, binary_table
from csi_imaging.simulate.scene import SkyGrid, check_amount, drawn_field, generator, scene, write_folder
from csi_imaging.workflows.maps.inputs import pixels_or_angle

PEAK_EXPOSURE, DURATION = 1e11, 1e7
MOST_EVENTS = 20_000_000
INDEX_SLOPE = 4.5
"""Of its power spectrum: the index is smoother than the brightness."""
LABELS = Labels(source="Simulated sky", telescope="SIMULATED")


def simulate_photons(
    output: str | os.PathLike[str],
    *,
    image: str | os.PathLike[str] | None = None,
    size: SizeLike | None = None,
    scale: QuantityLike | None = None,
    nside: int | None = None,
    center: PlaceLike | None = None,
    counts: float = 2.0,
    background: float = 0.2,
    psf: QuantityLike | None = None,
    points: int = 0,
    index: float | None = None,
    index_spread: float = 0.0,
    slope: float = 3.5,
    seed: int = 0,
    overwrite: bool = False,
) -> list[Path]:
    """Write a photon event list, with its responses and the sky that made it.

    Parameters
    ----------
    output : path
        The folder for the files.
    image : path, optional
        A FITS image to observe. By default the sky is log-normal.
    points : int, optional
        Point sources of 50 to 500 counts to add, on pixel centres. Default: 0.
    index : float, optional
        The mean photon index Γ, of dN/dE ∝ E^-Γ. With it or `index_spread`, the responses depend on energy.

    Returns
    -------
    list of Path
        events.fits, exposure.fits, background.fits and truth.fits. With an index, psf.fits comes before
        truth.fits, and truth-alpha.fits, which holds -Γ, after it.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> [path.name for path in csi.simulate_photons("sim", size=16, counts=5)]
    ['events.fits', 'exposure.fits', 'background.fits', 'truth.fits']
    """
    rng = generator(seed)
    for value, flag in ((counts, "--counts"), (background, "--background"), (points, "--points")):
        check_amount(value, flag)
    if not (-5 <= (index or 0) <= 10 and 0 <= index_spread <= 1):
        raise InputError("--index or --index-spread is out of range", "Give -5 to 10, and a spread of 0 to 1")
    grid, given = scene(image, size, scale, nside, center)
    sky = np.exp(drawn_field(grid, rng, slope)) if given is None else given.clip(0)
    exposure = _exposure(grid)
    response = exposure * grid.solid_angles()
    alpha, own = None, rng.spawn(1)[0]
    if index is not None or index_spread:
        alpha = index_spread * drawn_field(grid, own, INDEX_SLOPE) - (2 if index is None else index)
        response = response * SpectralTelescope.efficiency(alpha)
    if not np.any(sky * response):
        raise InputError("The sky has no positive pixel", "Check the image, --scale and --center")
    if not 0 < (counts + background) * sky.size + 500 * points <= MOST_EVENTS or points > np.sum(
        response > 0
    ):
        raise InputError(
            f"A simulation holds 1 to {MOST_EVENTS:,} events", "Change --counts, --points or the grid"
        )
    sky *= counts / np.mean(sky * response)
    pixels = rng.choice(np.flatnonzero(response), points, replace=False)
    sky.flat[pixels] += 50 * 10 ** rng.uniform(size=points) / response.flat[pixels]
    fwhm = pixels_or_angle("3pix" if psf is None else psf, "--psf", grid)
    floor = background * (response > 0)
    truths = {"truth.fits": (sky, "cm-2 s-1 sr-1")}
    if alpha is None:
        expected = blur_on(grid, GaussianPsf(fwhm) if fwhm else None).apply(sky * response).clip(0) + floor
        hit = rng.permutation(np.arange(sky.size).repeat(rng.poisson(expected * (response > 0)).ravel()))
        energies = None
        responses = _writers(
            grid, {"exposure.fits": (exposure, "cm2 s"), "background.fits": (floor, "count")}
        )
    else:
        telescope, truths["truth-alpha.fits"] = SpectralTelescope(grid, exposure, floor, fwhm), (alpha, "")
        (hit, energies), responses = telescope.photons(sky, alpha, own), telescope.writers()
    places = _scattered(hit, grid, rng)
    writers = {
        "events.fits": _event_hdus(places, energies, rng).writeto,
        **responses,
        **_writers(grid, truths),
    }
    paths = write_folder(output, writers, overwrite, image)
    note(f"{len(places):,} events, behind a PSF of FWHM {format_angle(fwhm) if fwhm else 0}")
    return paths


def _writers(grid: SkyGrid, images: dict[str, tuple[Array, str]]) -> dict[str, Callable[[Path], None]]:
    write = partial(write_image, geometry=grid, labels=LABELS)
    return {name: partial(write, data=data, unit=unit) for name, (data, unit) in images.items()}


def _exposure(grid: SkyGrid) -> Array:
    """It falls to about a half, towards the corners or from pole to pole."""
    if isinstance(grid, HealpixGeometry):
        return PEAK_EXPOSURE * np.linspace(1, 0.5, grid.shape[0])
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid.shape), indexing="ij")
    return PEAK_EXPOSURE * 0.5 ** ((x**2 + y**2) / 2)


def _scattered(pixels: Array, grid: SkyGrid, rng: np.random.Generator) -> SkyCoord:
    """A random place in each of these pixels."""
    if not len(pixels):
        raise InputError("Not one photon was drawn", "Raise --counts")
    if isinstance(grid, HealpixGeometry):
        finer = 256
        fine, cells = HealpixGeometry(grid.nside * finer, grid.frame).pixels, grid.pixels.pix2xyf(pixels)
        cells[:, :2] = cells[:, :2] * finer + rng.integers(finer, size=(len(pixels), 2))
        colatitude, lon = fine.pix2ang(fine.xyf2pix(cells)).T
        return SkyCoord(lon, np.pi / 2 - colatitude, unit="rad", frame=grid.frame).icrs
    y, x = np.unravel_index(pixels, grid.shape) + rng.uniform(-0.499, 0.499, (2, len(pixels)))
    return grid.wcs.pixel_to_world(x, y).icrs


def _event_hdus(places: SkyCoord, energies: Array | None, rng: np.random.Generator) -> fits.HDUList:
    """Without `energies`, in GeV, the photon index is 2."""

    def table(name: str, **columns: tuple[Array, str]) -> fits.BinTableHDU:
        hdu = binary_table(name, **columns)
        hdu.header.update(
            HDUCLASS="OGIP", HDUCLAS1=name, MJDREFI=60000, MJDREFF=0.0, TIMESYS="TT", TIMEUNIT="s"
        )
        return hdu

    times = np.sort(rng.uniform(0, DURATION, len(places)))
    if energies is None:
        energies = 1 / rng.uniform(1 / HIGH_GEV, 1 / LOW_GEV, len(places))
    events = table(
        "EVENTS",
        TIME=(times, "s"),
        RA=(places.ra.deg, "deg"),
        DEC=(places.dec.deg, "deg"),
        ENERGY=(energies, "GeV"),
    )
    events.header.update(RADESYS="ICRS", OBJECT=LABELS.source, TELESCOP=LABELS.telescope, LIVETIME=DURATION)
    events.header.update(DSTYP1="ENERGY", DSUNI1="GeV", DSVAL1=f"{LOW_GEV:g}:{HIGH_GEV:g}")
    good_times = table("GTI", START=(np.zeros(1), "s"), STOP=(np.full(1, DURATION), "s"))
    return fits.HDUList([fits.PrimaryHDU(), events, good_times])
