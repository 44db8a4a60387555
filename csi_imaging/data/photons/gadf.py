"""The responses that a gamma-ray run brings in the GADF format. Radians, keV, cm² and seconds."""

from dataclasses import dataclass, replace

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
    alignment: str = ""
    """FOVALIGN, if the table states it."""
    up: float | None = 0.0
    """The position angle of the y axis on the sky. None if the file does not tell."""
    x_is_east: bool = False
    """When the y axis points north."""


@dataclass(frozen=True, eq=False)
class Pointing:
    direction: SkyCoord
    zenith: float | None = None
    """Its position angle at the middle of the run."""
    first_hess_release: bool = False
    """Whose backgrounds are aligned with RA and Dec, and run x the other way from the format's definition."""

    def oriented(self, model: BackgroundModel) -> BackgroundModel:
        """A table that names no alignment has the horizon's, if the run says where that lies."""
        by_default = not model.alignment and self.zenith is not None and not self.first_hess_release
        if model.y is not None and (model.alignment == "ALTAZ" or by_default):
            return replace(model, up=self.zenith, x_is_east=True)
        return replace(model, x_is_east=self.first_hess_release or model.alignment == "REVERSE_LON_RADEC")


@dataclass(frozen=True, eq=False)
class EffectiveArea:
    table: OffsetTable
    safe_energies: tuple[float, float]
    point_like: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class ResponseTables:
    """Those that one file holds. They may serve many runs."""

    area: EffectiveArea | None = None
    dispersion: OffsetTable | None = None
    psf: OffsetTable | None = None
    background: BackgroundModel | None = None

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __or__(self, other: "ResponseTables") -> "ResponseTables":
        """With the other's tables in place of these, where it has them."""
        return replace(self, **{name: table for name, table in vars(other).items() if table})

    def at(self, pointing: Pointing) -> "RunResponses":
        assert self.area is not None
        return RunResponses(
            pointing=pointing.direction,
            area=self.area.table,
            safe_energies=self.area.safe_energies,
            dispersion=self.dispersion,
            psf=self.psf,
            background=self.background and pointing.oriented(self.background),
            point_like=self.area.point_like,
        )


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
