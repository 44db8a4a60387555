"""Exposure, PSF and background for one observation: those given, else its file's own, else the defaults."""

import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import BaseCoordinateFrame

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import MapGrid, same_pixels
from csi_imaging.data.labels import Labels
from csi_imaging.data.photons.energy import EnergyBand, EnergyDispersion, format_energy
from csi_imaging.data.photons.events import EventList
from csi_imaging.data.photons.gadf import ResponseTables
from csi_imaging.data.photons.missions import exposes_in_seconds
from csi_imaging.data.psf import Psf, PsfTable
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.instruments.regrid import resampled
from csi_imaging.io.fits_input import is_fits
from csi_imaging.io.photons.gadf import read_response_file
from csi_imaging.journal import note, warn
from csi_imaging.quantities import NUMBER, parse_quantity
from csi_imaging.units import is_rate, unit_of, without
from csi_imaging.workflows.maps.inputs import Loader, check_frames, framed, is_value
from csi_imaging.workflows.photons.sources import Source

FRAME_FLAG = "--exposure-frame"
LONGEST_SECONDS = 1e8
"""An exposure without a unit that exceeds three years is taken to include the area."""
UNCOVERED = 0.02
"""The share of a band's photons that may lie beyond a cube's energies without a warning."""


@dataclass(frozen=True)
class Constant:
    value: float
    unit: str = ""


@dataclass(frozen=True, kw_only=True)
class Responses:
    """As given or found, before there is a grid. None is left to the file or the default."""

    exposure: SkyMap | Constant | None
    background: SkyMap | Constant | None
    mask: SkyMap | None
    psf: Any


class Shelf:
    """Reads each response once, however many observations share it."""

    def __init__(self, loader: Loader, frame: BaseCoordinateFrame | None) -> None:
        self._loader, self._frame = loader, frame
        self._held: dict[tuple[Any, str], SkyMap] = {}

    def equipped(self, source: Source, irf: Any, **given: Any) -> tuple[Source, dict[str, Any]]:
        """Events with the GADF tables of the files that were given, and the responses that are none.

        A file given as the exposure brings all of its tables, since they belong to its area.
        """
        if not isinstance(source, EventList):
            if irf is not None:
                raise InputError(f"{source.name} is binned already, so --irf cannot apply", "Give the events")
            return source, given
        tables = source.tables
        if irf is not None:
            tables |= (found := read_response_file(Path(irf), source.observation_id))
            if not found:
                raise InputError(
                    f"{irf} holds no GADF responses", "Give maps with --exposure or --background"
                )
        for name, part in (("exposure", "area"), ("psf", "psf"), ("background", "background")):
            path = given[name]
            if isinstance(path, str | os.PathLike) and is_fits(path):
                found = read_response_file(Path(path), source.observation_id)
                if table := getattr(found, part):
                    tables |= found if part == "area" else ResponseTables(**{part: table})
                    given[name] = None
        if tables is not source.tables and tables.area is None:
            raise InputError(
                f"GADF responses were given for {source.name}, but no effective area", "Give it with --irf"
            )
        return replace(source, tables=tables), given

    def responses(self, source: Source, exposure: Any, background: Any, mask: Any, psf: Any) -> Responses:
        def own(given: Any, part: str) -> Any:
            if given is None and isinstance(source, SkyMap) and part in source.parts:
                note(f"{source.name} brings its own {part}")
                return Path(source.name)
            return given

        if isinstance(source, SkyMap) and "EDISP" in source.parts:
            note(f"The energy dispersion in {source.name} is applied only if a spectral index is fitted")
        exposure, background, mask = (
            own(exposure, "EXPOSURE"),
            own(background, "BACKGROUND"),
            own(mask, "MASK_SAFE"),
        )
        return Responses(
            exposure=self._either(exposure, "exposure", "EXPOSURE"),
            background=self._either(background, "background", "BACKGROUND"),
            mask=None if mask is None else self._map(mask, "mask", "MASK_SAFE", "MASK"),
            psf=own(psf, "PSF"),
        )

    def _either(self, given: Any, name: str, part: str) -> SkyMap | Constant | None:
        if given is None:
            return None
        return _constant(given, name) if is_value(given) else self._map(given, name, part)

    def _map(self, given: Any, name: str, *parts: str) -> SkyMap:
        key = given if isinstance(given, str | Path) else id(given), name
        if key not in self._held:
            self._held[key] = framed(self._loader.map(given, name, *parts), self._frame)
        return self._held[key]


def _constant(given: Any, name: str) -> Constant:
    text, unit = str(given).strip(), ""
    if name == "exposure" and not re.fullmatch(NUMBER, text):
        unit = "cm2 s" if re.search(r"m(\^|\*\*)?2", text, re.IGNORECASE) else "s"
    example = "3e11cm2s or 50ks" if name == "exposure" else "0.2, in counts a pixel"
    value = parse_quantity(text, unit, f"--{name}", example)
    if value < 0 or (value == 0 and name == "exposure"):
        raise InputError(f"--{name} {given} is not positive", f"Write it like {example}")
    return Constant(value, unit)


def _own_band(
    found: SkyMap, band: EnergyBand | None, energies: tuple[float, float], index: float
) -> EnergyBand:
    """The energies of one observation. An end that nothing else fixes is the cube's."""
    assert found.energies is not None
    first, last = (band.low, band.high) if band else found.energies.limits
    low, high = energies[0] or first, energies[1] if energies[1] < math.inf else last
    own = EnergyBand(max(low, 1e-6), max(high, low * 1.001), index)
    if band is None:
        warn(
            f"The energies of the counts are not known, so {found.name} is taken over {own}. "
            "--energy sets them."
        )
    inside = float(own.photons(*np.clip(found.energies.limits, own.low, own.high)))
    if inside <= 0:
        reach = ":".join(map(format_energy, found.energies.limits))
        raise InputError(
            f"{found.name} covers {reach}, and the data {own}", "Give a response for the data's energies"
        )
    if inside < 1 - UNCOVERED:
        reach = ":".join(map(format_energy, found.energies.limits))
        warn(f"{found.name} covers only {reach}, and {1 - inside:.0%} of the photons in {own} lie beyond.")
    return own


@dataclass(frozen=True)
class Projector:
    """Brings responses onto the grid, for an observation that holds `energies` of the sky's `band`."""

    grid: MapGrid
    band: EnergyBand | None
    energies: tuple[float, float]
    index: float
    safe: SkyMap | None = None
    """A mask for each plane of the counts, on the pixels of the exposure and the background."""
    dispersion: EnergyDispersion | None = None

    def exposure(self, given: SkyMap | Constant) -> tuple[Array, str]:
        """The exposure, 0 where there is none, and its unit: "cm2 s", "s", or blank if that is not known."""
        if isinstance(given, Constant):
            return np.full(self.grid.shape, given.value), given.unit or _guessed_unit(given.value, Labels())
        check_frames(given, self.grid, FRAME_FLAG)
        values = given.planes[0]
        if given.energies is not None:
            own = _own_band(given, self.band, self.energies, self.index)
            values = np.zeros(given.grid.shape)
            for part, kept in self._parts(own):
                photons = (self.band or own).measured(part.low, part.high, self.dispersion)
                values += kept * _weighted(photons.node_weights(given.energies.nodes), given.planes)
            note(f"{given.name} is averaged over {own} for a spectral index of {self.index:g} (--index)")
        if np.any(values < -1e-3 * np.nanmax(values, initial=0)):
            raise InputError(
                f"{given.name} has negative values, so it is not an exposure", "Check --exposure"
            )
        factor, unit = _exposure_unit(given)
        return factor * np.nan_to_num(resampled(values.clip(0), given.grid, self.grid, given.name)), unit

    def _parts(self, own: EnergyBand) -> list[tuple[EnergyBand, Array | bool]]:
        """The stretches of the band, each with the pixels in which it was counted."""
        if self.safe is None or self.safe.energies is None:
            return [(own, True)]
        axis = self.safe.energies
        within = np.flatnonzero((own.low < axis.nodes) & (axis.nodes < own.high))
        return [(EnergyBand(axis.low[n], axis.high[n], self.index), self.safe.planes[n] > 0) for n in within]

    def background(self, given: SkyMap | Constant) -> Array:
        """Counts in each pixel, NaN where the map has none."""
        if isinstance(given, Constant):
            return np.full(self.grid.shape, given.value)
        check_frames(given, self.grid, FRAME_FLAG)
        unit = unit_of(given.unit)
        if is_rate(given.unit) or (unit and without(unit, u.ct, u.ph, u.pix, u.bin) != u.one):
            raise InputError(
                f"{given.name} is in {given.unit}", "Give the background as expected counts in each pixel"
            )
        values = given.planes[0]
        if given.energies is not None:
            if not given.energies.has_bins:
                raise InputError(
                    f"{given.name} is tabulated at single energies", "Give expected counts in bins of energy"
                )
            values = np.zeros(given.grid.shape)
            for part, kept in self._parts(_own_band(given, self.band, self.energies, self.index)):
                values += np.where(kept, _weighted(part.bin_shares(given.energies), given.planes), 0)
        if negative := int(np.sum(values < 0)):
            note(f"{given.name} has {negative:,} negative pixels, which are set to zero")
        if same_pixels(given.grid, self.grid):
            return values.clip(0).astype(float)
        areas = given.grid.solid_angles()
        density = values.clip(0) / np.where(areas > 0, areas, np.nan)
        return resampled(density, given.grid, self.grid, given.name) * self.grid.solid_angles()


def _weighted(weights: Array, planes: Array) -> Array:
    """A plane without weight may be blank. Edges in single precision leave their neighbours a trace."""
    used = abs(weights) > 1e-5 * abs(weights).max()
    return np.tensordot(weights[used], planes[used], 1)


def _guessed_unit(largest: float, labels: Labels) -> str:
    if largest > LONGEST_SECONDS or labels.telescope.upper() == "GLAST":
        return "cm2 s"
    return "s" if exposes_in_seconds(labels) else ""


def _exposure_unit(found: SkyMap) -> tuple[float, str]:
    """Chandra's "cm**2 s count/photon" and its like are read without the counts and photons."""
    stated = unit_of(found.unit)
    stated = stated and without(stated, u.ct, u.ph, u.pix)
    if stated in (None, u.one) and not is_rate(found.unit):
        unit = _guessed_unit(float(np.nanmax(found.planes, initial=0)), found.labels)
        note(
            f"{found.name} states no unit of exposure, "
            + (f"and is taken to be in {unit}" if unit else "so fluxes are per unit of it")
        )
        return 1.0, unit
    for unit in ("cm2 s", "s"):
        if stated and stated.is_equivalent(unit):
            return float(stated.to(unit)), unit
    raise InputError(
        f"{found.name} is in {found.unit}, which is not an exposure's unit", "Give one in cm2 s or in s"
    )


def averaged_psf(
    psf: Psf | PsfTable | None, given: Any, energies: tuple[float, float], index: float
) -> Psf | None:
    """A table is averaged over the energies. An open end is the table's."""
    if not isinstance(psf, PsfTable):
        return psf
    low = energies[0] or float(psf.energies[0])
    high = energies[1] if energies[1] < math.inf else float(psf.energies[-1])
    band = EnergyBand(low, max(high, low * 1.001), index)
    profile = psf.averaged(band)
    if not profile.density.any():
        raise InputError(f"The PSF in {given} is empty in {band}", "Give one for the data's energies")
    if not energies[0]:
        warn(
            f"The energies of the counts are not known, so the PSF is taken over {band}. --energy sets them."
        )
    elif low < 0.7 * psf.energies[0]:
        warn(
            f"The PSF in {given} begins at {format_energy(psf.energies[0])}, "
            "and is too narrow for the data below."
        )
    note(
        f"The PSF in {given} is averaged over {band}: "
        f"68% lies within {math.degrees(profile.radius(0.68)):.3g}deg"
    )
    return profile
