"""Do the error bars hold skies that are not log-normal? Prints a table of docs/calibration.md.

Each folder given holds a radio observation, obs.ms or obs.uvfits, without a primary beam, and truth.fits.
With none, the images in CSI_IMAGING_TEST_DATA are observed by the simulator, which has a beam.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from markdown_table import print_table

from csi_imaging import image_visibilities, simulate_radio

IMAGES = {"nebula": "radio/sky-images/M31.fits", "galaxy": "radio/sky-images/3c353_gdth.fits"}
EMISSION = 0.01  # of the true peak
COLUMNS = (
    "Sky",
    "Converged",
    "Error",
    "Flux",
    "Emission: in the 68% interval",
    "Elsewhere: under `upper`",
    "Elsewhere: marked as limits",
    "Limits that hold",
)


def cells(folder: Path, primary_beam: str, threads: int | None) -> list[str]:
    truth, header = fits.getdata(folder / "truth.fits", header=True)
    truth = truth.squeeze().astype(float)
    result = image_visibilities(
        next(folder.glob("obs.*")),
        size=truth.shape[::-1],
        scale=f"{abs(header['CDELT2'])}deg",
        primary_beam=primary_beam,
        threads=threads,
    )
    emission, under = truth > EMISSION * truth.max(), truth <= result.upper
    shares = (
        (under & (result.lower <= truth))[emission],
        under[~emission],
        result.upper_limit[~emission],
        under[result.upper_limit],
    )
    return [
        folder.name,
        "yes" if result.converged else "no",
        f"{np.linalg.norm(result.model - truth) / np.linalg.norm(truth):.3f}",
        f"{result.flux / truth.sum():.3f} ± {result.flux_std / truth.sum():.3f}",
        *(f"{share.mean():.1%}" if share.size else "none" for share in shares),
    ]


def simulated(name: str, data: Path, scratch: Path) -> Path:
    simulate_radio(scratch / name, image=fits.getdata(data / IMAGES[name]).clip(0), format="uvfits")
    return scratch / name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--threads", type=int)
    options, data = parser.parse_args(), os.environ.get("CSI_IMAGING_TEST_DATA")
    if not (options.folders or data):
        parser.error("give folders, or set CSI_IMAGING_TEST_DATA")
    with tempfile.TemporaryDirectory() as scratch:
        folders = options.folders or [simulated(name, Path(data), Path(scratch)) for name in IMAGES]
        beam = "none" if options.folders else "auto"
        print_table(COLUMNS, [cells(folder, beam, options.threads) for folder in folders])


if __name__ == "__main__":
    main()
