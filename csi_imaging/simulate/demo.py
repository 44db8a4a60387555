"""The demo's observation, and how close its reconstruction came."""

from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.io.radio.images import read_radio_image
from csi_imaging.products.result import Result
from csi_imaging.simulate.radio import simulate_radio
from csi_imaging.simulate.radio_skies import spiral_galaxy

GRID: dict[str, Any] = {"size": 192, "scale": "0.5arcsec"}


def simulate_demo(folder: Path, overwrite: bool) -> list[Path]:
    """As UVFITS, which needs no casacore."""
    sky = spiral_galaxy((GRID["size"], GRID["size"]), np.random.default_rng(51))
    return simulate_radio(
        folder,
        image=sky,
        scale=GRID["scale"],
        antennas=27,
        times=80,
        dynamic_range=4000,
        format="uvfits",
        overwrite=overwrite,
    )


def score(result: Result, truth_path: Path) -> str:
    truth = read_radio_image(truth_path).pixels
    error = np.linalg.norm(result.model - truth) / np.linalg.norm(truth)
    covered = ((result.lower <= truth) & (truth <= result.upper))[truth > 0.01 * truth.max()]
    return (
        f"Against {truth_path}: the true flux is {truth.sum():.3f} Jy, the image's error is {error:.1%}, and "
        f"the 68% intervals hold the truth in {covered.mean():.0%} of the pixels with emission."
    )
