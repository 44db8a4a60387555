"""Point-spread functions and beams, as plain data. Angles are in radians."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.photons.energy import EnergyBand

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


@dataclass(frozen=True)
class GaussianPsf:
    fwhm: float

    @property
    def sigma(self) -> float:
        return self.fwhm / FWHM_PER_SIGMA


@dataclass(frozen=True)
class RadialPsf:
    """A density per steradian, of any normalisation, at rising angles. It is zero past the last."""

    angles: Array
    density: Array

    def at(self, angles: Array) -> Array:
        return np.interp(angles, self.angles, self.density, right=0)

    def rings(self) -> tuple[Array, Array]:
        """The angles of thin rings, and the share of the flux in each."""
        edges = min(self.angles[-1], np.pi) * np.linspace(0, 1, 2001) ** 2
        middles = (edges[1:] + edges[:-1]) / 2
        flux = self.at(middles) * np.sin(middles) * np.diff(edges)
        return middles, flux / flux.sum()

    def radius(self, share: float) -> float:
        """The angle within which this share of the flux lies."""
        angles, flux = self.rings()
        return float(np.interp(share, np.cumsum(flux), angles))


def king_core(fwhm: Any, slope: Any) -> Any:
    """The core radius of the profile (1 + (r / core)²)^-slope."""
    return fwhm / 2 / np.sqrt(2 ** (1 / slope) - 1)


def king(fwhm: float, slope: float) -> RadialPsf:
    """It ends at 30 FWHM. At a slope of 1.5, 2% of the flux would lie further out."""
    angles = 30 * fwhm * np.linspace(0, 1, 1000) ** 2
    return RadialPsf(angles, (1 + (angles / king_core(fwhm, slope)) ** 2) ** -slope)


@dataclass(frozen=True)
class OffAxisPsf:
    """At an offset θ from the axis, the profile is 1 + (θ / doubles)² times as wide."""

    profile: GaussianPsf | RadialPsf
    doubles: float
    axis: tuple[float, float] | None = None
    """Its y and x, in pixels. None: the middle."""

    def widened(self, factor: float) -> GaussianPsf | RadialPsf:
        if isinstance(self.profile, GaussianPsf):
            return GaussianPsf(factor * self.profile.fwhm)
        return RadialPsf(factor * self.profile.angles, self.profile.density)


@dataclass(frozen=True)
class PsfTable:
    """A radial profile [energy, angle] at each of some rising energies, in keV."""

    energies: Array
    angles: Array
    density: Array
    exposure: Array | float = 1.0
    """At each energy, in any unit."""

    def averaged(self, band: EnergyBand) -> RadialPsf:
        """Over the photons that are detected in the band."""
        return RadialPsf(self.angles, (band.node_weights(self.energies) * self.exposure) @ self.density)


@dataclass(frozen=True)
class ImagePsf:
    """An image of a point source, of any normalisation, anywhere in the array."""

    image: Array
    spacing: tuple[float, float] | None = None
    """Along y and x. None: the same as the sky's."""


@dataclass(frozen=True)
class HarmonicPsf:
    """B_ℓ, from ℓ = 0 on."""

    beam: Array


Psf: TypeAlias = GaussianPsf | RadialPsf | ImagePsf | HarmonicPsf | OffAxisPsf
