"""A mock photon observation, as the files that a mission would deliver."""

import os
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
from csi_imaging.simulate.scene import SkyGrid, check_amount, drawn_field, generator, scene, write_folder
from csi_imaging.workflows.maps.inputs import pixels_or_angle

PEAK_EXPOSURE, DURATION, LOW_GEV, HIGH_GEV = 1e11, 1e7, 1.0, 100.0
MOST_EVENTS = 20_000_000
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

    Returns
    -------
    list of Path
        events.fits, exposure.fits, background.fits and truth.fits.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> [path.name for path in csi.simulate_photons("sim", size=16, counts=5)]
    ['events.fits', 'exposure.fits', 'background.fits', 'truth.fits']
    """
    rng = generator(seed)
    for value, flag in ((counts, "--counts"), (background, "--background"), (points, "--points")):
        check_amount(value, flag)
    grid, given = scene(image, size, scale, nside, center)
    sky = np.exp(drawn_field(grid, rng, slope)) if given is None else given.clip(0)
    exposure = _exposure(grid)
    response = exposure * grid.solid_angles()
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
    expected = blur_on(grid, GaussianPsf(fwhm) if fwhm else None).apply(sky * response).clip(0) + floor
    places = _scattered(rng.poisson(expected * (response > 0)), grid, rng)
    writers = {
        "events.fits": lambda path: _event_hdus(places, rng).writeto(path),
        "exposure.fits": lambda path: write_image(path, exposure, grid, "cm2 s", LABELS),
        "background.fits": lambda path: write_image(path, floor, grid, "count", LABELS),
        "truth.fits": lambda path: write_image(path, sky, grid, "cm-2 s-1 sr-1", LABELS),
    }
    paths = write_folder(output, writers, overwrite, image)
    note(f"{len(places):,} events, behind a PSF of FWHM {format_angle(fwhm) if fwhm else 0}")
    return paths


def _exposure(grid: SkyGrid) -> Array:
    """It falls to about a half, towards the corners or from pole to pole."""
    if isinstance(grid, HealpixGeometry):
        return PEAK_EXPOSURE * np.linspace(1, 0.5, grid.shape[0])
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid.shape), indexing="ij")
    return PEAK_EXPOSURE * 0.5 ** ((x**2 + y**2) / 2)


def _scattered(counts: Array, grid: SkyGrid, rng: np.random.Generator) -> SkyCoord:
    """Each count at a random place in its pixel."""
    pixels = rng.permutation(np.arange(counts.size).repeat(counts.ravel()))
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


def _event_hdus(places: SkyCoord, rng: np.random.Generator) -> fits.HDUList:
    def table(name: str, **columns: tuple[Array, str]) -> fits.BinTableHDU:
        made = [fits.Column(title, "D", unit, array=values) for title, (values, unit) in columns.items()]
        hdu = fits.BinTableHDU.from_columns(made, name=name)
        hdu.header.update(
            HDUCLASS="OGIP", HDUCLAS1=name, MJDREFI=60000, MJDREFF=0.0, TIMESYS="TT", TIMEUNIT="s"
        )
        return hdu

    events = table(
        "EVENTS",
        TIME=(np.sort(rng.uniform(0, DURATION, len(places))), "s"),
        RA=(places.ra.deg, "deg"),
        DEC=(places.dec.deg, "deg"),
        ENERGY=(1 / rng.uniform(1 / HIGH_GEV, 1 / LOW_GEV, len(places)), "GeV"),
    )
    events.header.update(RADESYS="ICRS", OBJECT=LABELS.source, TELESCOP=LABELS.telescope, LIVETIME=DURATION)
    events.header.update(DSTYP1="ENERGY", DSUNI1="GeV", DSVAL1=f"{LOW_GEV:g}:{HIGH_GEV:g}")
    good_times = table("GTI", START=(np.zeros(1), "s"), STOP=(np.full(1, DURATION), "s"))
    return fits.HDUList([fits.PrimaryHDU(), events, good_times])
