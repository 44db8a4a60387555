"""The demo's observation, and how close its reconstruction came."""

from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.io.radio.images import read_radio_image
from csi_imaging.products.result import Result
from csi_imaging.simulate.radio import simulate_radio
from csi_imaging.simulate.radio_skies import spiral_galaxy

GRID: dict[str, Any] = {"size": 112, "scale": "0.5arcsec"}


def simulate_demo(folder: Path, overwrite: bool) -> Path:
    """As UVFITS, which needs no casacore."""
    sky = spiral_galaxy((GRID["size"], GRID["size"]), np.random.default_rng(51))
    observation, *_ = simulate_radio(
        folder,
        image=sky,
        scale=GRID["scale"],
        points=4,
        seed=34,  # Its points lie beside the galaxy, where they are easy to see.
        index=-0.7,
        index_spread=0.3,
        band=0.5,
        channels=2,  # The fewest that give an index, and so the quickest.
        gain_phase=10,
        gain_amplitude=0.05,
        times=80,
        dynamic_range=1200,
        format="uvfits",
        overwrite=overwrite,
    )
    return observation


def score(result: Result, folder: Path) -> list[str]:
    truth, index = (read_radio_image(folder / name).pixels for name in ("truth.fits", "truth-alpha.fits"))
    fluxes = np.loadtxt(folder / "points.txt")[:, 2]
    error = np.linalg.norm(result.diffuse - truth) / np.linalg.norm(truth)
    lines = [
        f"The true sky in {folder} has {truth.sum() + fluxes.sum():.3f} Jy and {len(fluxes)} point sources.",
        f"The galaxy's image is off by {error:.0%}.",
    ]
    if fitted := result.posterior.fields.get("alpha"):
        misses = (fitted.mean - index)[truth > 0.05 * truth.max()]
        lines.append(f"Where it is bright, its spectral index is off by {np.sqrt(np.mean(misses**2)):.2f}.")
    return lines
