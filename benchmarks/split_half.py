"""Do two halves of a real observation agree within their errors? Prints a table of docs/calibration.md.

The observations are read from the folder CSI_IMAGING_TEST_DATA.
"""

import argparse
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from markdown_table import print_table

from csi_imaging import Result, image_photons, image_visibilities
from csi_imaging.arrays import Array

BLOCK = 8  # pixels along a region's side
DETECTED = (
    2.0  # standard deviations of a region's flux in the halves' sum, which their difference is independent of
)
COLUMNS = (
    "Data",
    "Converged",
    "Pixels",
    "Their rms z",
    "Over 3",
    "Regions",
    "Their rms z",
    "Largest",
    "Total's z",
    "Fluxes",
    "Above 3σ",
)


def vlba_3c111(data: Path, scratch: Path, half: int, **options: int | None) -> Result:
    """Every other integration is flagged."""
    with fits.open(data / "radio/vlba-3c111/3C111_U_2014_05_08.uvf", memmap=False) as file:
        groups = file[0].data
        integration = np.unique(groups.par("DATE"), return_inverse=True)[1]
        groups.data[integration % 2 != half, ..., 2] = 0
        file.writeto(scratch / "half.uvfits", output_verify="ignore", overwrite=True)
    return image_visibilities(scratch / "half.uvfits", size=256, scale="0.12mas", **options)


def antennae(data: Path, scratch: Path, half: int, **options: int | None) -> Result:
    """Every other integration is flagged."""
    from casacore.tables import table

    path = scratch / f"half{half}.ms"
    shutil.copytree(data / "radio/alma-antennae-mosaic/all_fields.ms", path, copy_function=shutil.copyfile)
    with table(str(path), readonly=False, ack=False) as rows:
        flags = rows.getcol("FLAG")
        flags[np.unique(rows.getcol("TIME"), return_inverse=True)[1] % 2 != half] = True
        rows.putcol("FLAG", flags)
    return image_visibilities(path, size=160, scale="0.33arcsec", **options)


def fermi_centre(data: Path, scratch: Path, half: int, **options: int | None) -> Result:
    stem = data / "photon/fermi-3fhl-gc/fermi-3fhl-gc"
    return image_photons(
        some_events(f"{stem}-events.fits.gz", scratch, half, options["seed"] - half),
        exposure=halved(f"{stem}-exposure-cube.fits.gz", scratch),
        background=halved(f"{stem}-background-cube.fits.gz", scratch),
        psf=f"{stem}-psf-cube.fits.gz",
        energy="10GeV:500GeV",
        **options,
    )


OBSERVATIONS = {"VLBA 3C 111": vlba_3c111, "ALMA Antennae": antennae, "Fermi Galactic centre": fermi_centre}


def some_events(path: str, scratch: Path, half: int, seed: int) -> Path:
    """A coin is tossed for each event, which makes the halves independent Poisson samples."""
    with fits.open(path) as file:
        events = file["EVENTS"]
        events.data = events.data[np.random.default_rng(seed).integers(2, size=len(events.data)) == half]
        file.writeto(scratch / "events.fits", output_verify="ignore", overwrite=True)
    return scratch / "events.fits"


def halved(path: str, scratch: Path) -> Path:
    with fits.open(path) as file:
        cube = next(hdu for hdu in file if hdu.is_image and hdu.data is not None)
        cube.data = cube.data / 2
        file.writeto(scratch / Path(path).stem, output_verify="ignore", overwrite=True)
    return scratch / Path(path).stem


def block_sums(images: Array) -> Array:
    for axis in (-2, -1):
        images = np.add.reduceat(images, np.arange(0, images.shape[axis], BLOCK), axis)
    return images


def cells(first: Result, second: Result) -> list[str]:
    """z is the difference of the halves over its error. What the prior alone fixes is left out."""
    pixels = ((first.model - second.model) / np.hypot(first.std, second.std))[
        ~(first.upper_limit & second.upper_limit)
    ]
    flux = np.array([block_sums(half.model) for half in (first, second)])
    error = np.sqrt([np.mean(block_sums(half.posterior.deviations) ** 2, axis=0) for half in (first, second)])
    regions = ((flux[0] - flux[1]) / np.hypot(*error))[flux.sum(axis=0) > DETECTED * np.hypot(*error)]
    return [
        f"{first.converged + second.converged} of 2",
        f"{len(pixels):,}",
        f"{np.sqrt(np.mean(pixels**2)):.2f}",
        f"{np.mean(abs(pixels) > 3):.2%}",
        f"{len(regions):,}",
        f"{np.sqrt(np.mean(regions**2)):.2f}",
        f"{abs(regions).max():.1f}",
        f"{(first.flux - second.flux) / np.hypot(first.flux_std, second.flux_std):+.2f}",
        ", ".join(f"{half.flux:.3g} ± {half.flux_std:.2g}" for half in (first, second)),
        ", ".join(f"{half.summary['detected_share']:.0%}" for half in (first, second)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--data", nargs="+", choices=OBSERVATIONS, default=list(OBSERVATIONS))
    options, data = parser.parse_args(), os.environ.get("CSI_IMAGING_TEST_DATA")
    if not data:
        parser.error("set CSI_IMAGING_TEST_DATA to the folder of public observations")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.data:
            image = OBSERVATIONS[name]
            halves = (
                image(Path(data), Path(scratch), half, seed=options.seed + half, threads=options.threads)
                for half in range(2)
            )
            rows.append([name, *cells(*halves)])
    print_table(COLUMNS, rows)


if __name__ == "__main__":
    main()
