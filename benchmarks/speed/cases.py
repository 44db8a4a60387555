"""The observations that are timed: a folder each, which also holds the true sky as truth.fits."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array

EMISSION = 0.01  # of the true peak
PSF_PIXELS = 3  # the FWHM of a flat case without psf.fits
PSF_NSIDE_DEGREES = 128  # the FWHM on the sphere, times nside


def pixels_in(path: Path) -> Array:
    """Of an image or a HEALPix table."""
    data = fits.getdata(path)
    return np.array(data.field(0).ravel() if data.dtype.names else data.squeeze(), float)


@dataclass(frozen=True)
class Case:
    folder: Path

    @property
    def truth(self) -> Array:
        return pixels_in(self.folder / "truth.fits")

    @property
    def visibilities(self) -> Path:
        return self.folder / "obs.ms"

    @property
    def pixel(self) -> float:
        """Of a flat case, in degrees."""
        return abs(fits.getval(self.folder / "truth.fits", "CDELT2"))

    @property
    def scale(self) -> str:
        return f"{3600 * self.pixel:.9g}asec"

    def words(self) -> list[str]:
        """The command line that images it, after `csi-imaging`."""
        truth = self.truth
        if self.visibilities.exists():
            grid = ["--size", str(len(truth)), "--scale", self.scale]
            return ["radio", str(self.visibilities), *grid, "--primary-beam", "none"]
        width = PSF_PIXELS * self.pixel if truth.ndim == 2 else PSF_NSIDE_DEGREES / (truth.size / 12) ** 0.5
        words = ["photons", str(self.folder / "events.fits")]
        for name, default in (("exposure", "1"), ("psf", f"{width:.9g}deg"), ("background", "0")):
            path = self.folder / f"{name}.fits"
            words += [f"--{name}", str(path) if path.exists() else default]
        return words

    def score(self, model: Array, interval: tuple[Array, Array] | None = None) -> dict[str, float]:
        truth = self.truth
        scores = {
            "error": np.linalg.norm(model - truth) / np.linalg.norm(truth),
            "flux": model.sum() / truth.sum(),
        }
        if interval:
            held = (interval[0] <= truth) & (truth <= interval[1])
            scores |= {
                "coverage": held.mean(),
                "bright_coverage": held[truth > EMISSION * truth.max()].mean(),
            }
        return {name: float(value) for name, value in scores.items()}
