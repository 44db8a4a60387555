"""The responses that a gamma-ray run brings in the GADF format. Radians, keV, cm² and seconds."""

from dataclasses import dataclass

from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.photons.energy import EnergyAxis


@dataclass(frozen=True, eq=False)
class OffsetTable:
    """values[offset, true energy], with a last axis `third` if there is one."""

    offsets: Array
    energies: EnergyAxis
    values: Array
    third: Array


@dataclass(frozen=True, eq=False)
class BackgroundModel:
    """Rates per keV and steradian: [energy, y, x], or [energy, offset] with the offsets in `x`."""

    energies: EnergyAxis
    rates: Array
    x: Array
    y: Array | None = None
    up: float | None = 0.0
    """The position angle of the y axis on the sky. None if the file does not tell."""
    x_is_east: bool = False
    """When the y axis points north."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RunResponses:
    pointing: SkyCoord
    area: OffsetTable
    safe_energies: tuple[float, float]
    dispersion: OffsetTable | None = None
    """The share of photons whose measured over true energy is below `third`."""
    psf: OffsetTable | None = None
    """Per steradian, at the angles `third`."""
    background: BackgroundModel | None = None
    point_like: bool = False
    """They hold only for a source at a known place, after a cut in direction."""
