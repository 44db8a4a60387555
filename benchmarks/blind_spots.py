"""Do the errors hold where the data are blind or faulty? Prints a table of docs/calibration.md."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from markdown_table import print_table
from scipy.ndimage import gaussian_filter

from csi_imaging import Result, image_photons, image_visibilities, simulate_radio
from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.restoration.restoring_beam import restore
from csi_imaging.solver.resolution import at_resolution

PIXEL = np.radians(1 / 3600)
Trial = tuple[Result, Array, Array]
"""A result, the true sky, and the pulls at the instrument's resolution."""


def radio(folder: Path, seed: int, size: int, hole: float = 0.0, **simulated: Any) -> Trial:
    """`hole` is the shortest baseline that is kept, in fringes across the image."""
    grid = {"size": size, "scale": "1arcsec"}
    layout = {"antennas": 16, "times": 30, "channels": 4, "dynamic_range": 300} | simulated
    vis, truth = simulate_radio(folder, format="uvfits", seed=seed, overwrite=True, **grid, **layout)[:2]
    shortest = f"{hole / (size * PIXEL)}lambda:" if hole else None
    result = image_visibilities(vis, uv_range=shortest, seed=seed, threads=1, **grid)
    sky, images = fits.getdata(truth).squeeze().astype(float), result.images
    miss = restore((result.model - sky) * images["beam"].data, result.labels.beam, PIXEL)
    return result, sky, miss / images["image-std"].data


def flat_level(folder: Path, seed: int, size: int) -> Trial:
    """Photons of an even sky: the field has no mode to measure."""
    sky, wcs = np.full((size, size), 0.3), WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-0.01, 0.01]
    counts = np.random.default_rng(seed).poisson(sky).astype("i4")
    fits.writeto(folder / "counts.fits", counts, wcs.to_header(), overwrite=True)
    result = image_photons(folder / "counts.fits", seed=seed, threads=1)
    smooth = partial(gaussian_filter, sigma=1.5)
    found, std = at_resolution(result.posterior, smooth)
    return result, sky, (found - smooth(sky)) / std


CASES: dict[str, Callable[[Path, int, int], Trial]] = {
    "All baselines": radio,
    "None under 3 fringes": partial(radio, hole=3.0),
    "Few modes, radio": partial(radio, dynamic_range=8),
    "Few modes, photons": flat_level,
    "60% band, index −0.7 ± 0.4": partial(radio, band=0.6, index=-0.7, index_spread=0.4),
    "Gains of 10° and 5%": partial(radio, gain_phase=10, gain_amplitude=0.05),
}


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def scores(case: str, seeds: range, size: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        trials = [CASES[case](Path(scratch), seed, size) for seed in seeds]
    flux, error = np.transpose([(r.flux, r.flux_std) / sky.sum() for r, sky, _ in trials])
    coverage = [np.mean((r.lower <= sky) & (sky <= r.upper)) for r, sky, _ in trials]
    return {
        "Converged": sum(result.converged for result, *_ in trials),
        "Measured modes": float(np.median([r.posterior.history[-1].measured_modes for r, *_ in trials])),
        "Flux": float(flux.mean()),
        "Its error": float(np.median(error)),
        "Its pull": rms((flux - 1) / error),
        "Pixels in the 68% interval": float(np.mean(coverage)),
        "In the worst sky": float(min(coverage)),
        "Pull at the beam": rms([pulls for *_, pulls in trials]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=12)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--seed", type=int, default=0, help="the first sky's")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.skies)
    found = {case: scores(case, seeds, options.size) for case in CASES}
    formats = (
        "{:.0f} of " + str(len(seeds)),
        "{:.0f}",
        "{:.3f}",
        "{:.1%}",
        "{:.2f}",
        "{:.0%}",
        "{:.0%}",
        "{:.2f}",
    )
    rows = [[case, *map(str.format, formats, row.values())] for case, row in found.items()]
    print_table(["Data", *next(iter(found.values()))], rows)


if __name__ == "__main__":
    main()
