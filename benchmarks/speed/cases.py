"""The observations that are timed: a folder each, which also holds the true sky as truth.fits."""

import sys
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

import csi_imaging as csi
from csi_imaging.arrays import Array

PSF_PIXELS = 3  # the FWHM of a flat case without psf.fits
PSF_NSIDE_DEGREES = 128  # the FWHM on the sphere, times nside
_DEFINITIONS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def pixels_in(path: Path) -> Array:
    """Of an image or a HEALPix table."""
    data = fits.getdata(path)
    return np.array(data.field(0).ravel() if data.dtype.names else data.squeeze(), float)


def _definition(name: str) -> dict[str, Any]:
    own = dict(_DEFINITIONS[name])
    inherited = _definition(own.pop("like")) if "like" in own else {"simulate": {}}
    return inherited | own | {"simulate": inherited["simulate"] | own["simulate"]}


@dataclass(frozen=True)
class Case:
    """Its other fields are those of cases.toml."""

    folder: Path
    simulate: Mapping[str, Any] = field(default_factory=dict)
    photons: bool = False
    ours: str = ""
    wsclean: str = ""

    @classmethod
    def named(cls, name: str, parent: Path, shrink: int = 1) -> "Case":
        """A shrunken case has a folder of its own, so that it is never taken for the whole one."""
        definition = _definition(name)
        divisors = {"size": shrink, "nside": shrink, "times": 2 * shrink - 1, "sources": shrink**2}
        for option in divisors.keys() & definition["simulate"].keys():
            definition["simulate"][option] = max(definition["simulate"][option] // divisors[option], 1)
        return cls(parent / (name if shrink == 1 else f"{name}-shrunk-{shrink}"), **definition)

    def prepare(self) -> None:
        """A folder that is there already is used as it is. It gets its name only once it is complete."""
        if not self.folder.exists():
            print(f"Simulating {self.folder}", file=sys.stderr)
            unfinished = self.folder.with_name(f"{self.folder.name}-unfinished")
            unfinished.mkdir(parents=True, exist_ok=True)
            simulator = csi.simulate_photons if self.photons else csi.simulate_radio
            simulator(unfinished, overwrite=True, **self.simulate)
            unfinished.rename(self.folder)

    def image(self, name: str) -> Array:
        return pixels_in(self.folder / f"{name}.fits")

    @property
    def truth(self) -> Array:
        return self.image("truth")

    @property
    def header(self) -> fits.Header:
        return fits.getheader(self.folder / "truth.fits")

    @property
    def has_sources(self) -> bool:
        return (self.folder / "points.txt").exists()

    @property
    def points(self) -> Array:
        """Rows of RA, Dec, flux and perhaps the index. truth.fits lacks them."""
        return np.loadtxt(self.folder / "points.txt", ndmin=2)

    @property
    def visibilities(self) -> Path:
        return self.folder / "obs.ms"

    @property
    def channels(self) -> Array:
        """Their frequencies."""
        from casacore import tables

        with tables.table(str(self.visibilities / "SPECTRAL_WINDOW"), ack=False) as table:
            return table.getcell("CHAN_FREQ", 0)

    @property
    def frequency(self) -> float:
        """Of the truth: the middle of the band."""
        return float(self.channels[[0, -1]].mean())

    @property
    def pixel(self) -> float:
        """Of a flat case, in degrees."""
        return abs(self.header["CDELT2"])

    @property
    def scale(self) -> str:
        return f"{3600 * self.pixel:.9g}asec"

    def words(self) -> list[str]:
        """The command line that images it, after `csi-imaging`."""
        truth = self.truth
        if self.visibilities.exists():
            grid = ["--size", str(len(truth)), "--scale", self.scale]
            return ["radio", str(self.visibilities), *grid, *self.ours.split()]
        width = PSF_PIXELS * self.pixel if truth.ndim == 2 else PSF_NSIDE_DEGREES / (truth.size / 12) ** 0.5
        words = ["photons", str(self.folder / "events.fits")]
        for name, default in (("exposure", "1"), ("psf", f"{width:.9g}deg"), ("background", "0")):
            path = self.folder / f"{name}.fits"
            words += [f"--{name}", str(path) if path.exists() else default]
        return [*words, *self.ours.split()]
