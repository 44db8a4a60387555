"""The data of a photon run: event lists and count maps, and the energies and times chosen from them."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.data.photons.energy import EnergyBand, format_energy
from csi_imaging.data.photons.events import EventList, Events
from csi_imaging.data.photons.intervals import Intervals
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.photons.events import event_table, read_events
from csi_imaging.io.sky_maps import map_in
from csi_imaging.journal import note, warn
from csi_imaging.quantities import NUMBER, parse_range, parse_time_range
from csi_imaging.units import is_rate, unit_of
from csi_imaging.workflows.maps.inputs import Loader, framed

Source = EventList | SkyMap
EVERYTHING = (0.0, math.inf)
_SECONDS = rf"\s*({NUMBER}\s*[A-Za-z]+|0)?\s*"


def read_source(path: Path) -> Source:
    if (path / "table.dat").exists():
        raise InputError(f"{path} is a Measurement Set", "Image it with `csi-imaging radio`")
    with open_fits(path) as hdus:
        return map_in(path, hdus, "COUNTS") if event_table(hdus) is None else read_events(path, hdus)


def load_sources(given: Sequence[Any], loader: Loader) -> list[Source]:
    if not given:
        raise InputError("No data were given", "Give an event list or a count map")
    paths = [Path(each).resolve() for each in given if isinstance(each, str | os.PathLike)]
    if repeated := next((path for path in paths if paths.count(path) > 1), None):
        raise InputError(
            f"{repeated} is given twice, which would count its photons twice", "Give each file once"
        )
    return [_source(each, loader) for each in given]


def _source(given: Any, loader: Loader) -> Source:
    if isinstance(given, SkyCoord):
        events = Events(places=given.reshape(-1).icrs)
        return EventList(name="The event positions", count=given.size, chunks=lambda: [events])
    source = read_source(Path(given)) if isinstance(given, str | os.PathLike) else loader.map(given, "counts")
    if isinstance(source, EventList):
        return source
    if fault := why_not_counts(source):
        raise InputError(
            f"{source.name} does not hold counts: {fault}",
            "Give whole photon counts. A response goes with --exposure, --background or --psf, "
            "and a map of rates or temperatures into `csi-imaging map`",
        )
    return framed(source, loader.frame)


def why_not_counts(found: SkyMap) -> str:
    values, unit = found.planes[np.isfinite(found.planes)], unit_of(found.unit)
    if is_rate(found.unit):
        return f"its unit, {found.unit}, is that of a rate"
    if unit and unit.is_equivalent(("s", "cm2 s")):
        return f"its unit, {found.unit}, is that of an exposure"
    if np.any(values < 0):
        return f"{np.sum(values < 0):,} of its values are negative"
    if np.any(abs(values - np.rint(values)) > 1e-4):
        return "its values are not whole numbers"
    if values.max(initial=0) > 2.0 ** (np.finfo(values.dtype).nmant + 1):
        return f"its values reach {values.max():.2g}, as an exposure's do, past where its format can count"
    if found.energies is not None and not found.energies.has_bins:
        return "its planes are at single energies, as an exposure's are"
    return ""


@dataclass(frozen=True)
class Cut:
    """A source, with the energies taken from it, in keV. Their ends may be open."""

    source: Source
    energies: tuple[float, float]


def cut_in_energy(source: Source, wanted: tuple[float, float] | None, own_responses: bool) -> Cut:
    """What is wanted of what the source holds. A cube keeps whole planes."""
    low, high = wanted or EVERYTHING
    if isinstance(source, SkyMap):
        if source.energies is not None:
            return _cut_cube(source, low, high)
        if wanted:
            warn(f"{source.name} has no energies to select by, so it is taken to hold the range of --energy.")
        return Cut(source, (low, high))
    if wanted and "energy" not in source.columns:
        cure = (
            "Select detector channels with --pi LOW:HIGH"
            if "channel" in source.columns
            else "Leave out --energy"
        )
        raise InputError(
            f"{source.name} has no ENERGY column with a unit, nor PI channels of a known width", cure
        )
    safe = source.responses.safe_energies if source.responses and own_responses else None
    for first, last in (source.energy_limits or EVERYTHING, safe or EVERYTHING):
        low, high = max(low, first), min(high, last)
    return Cut(source, (low, high))


def _cut_cube(cube: SkyMap, low: float, high: float) -> Cut:
    assert cube.energies is not None
    middles = (
        (cube.energies.low + cube.energies.high) / 2 if cube.energies.low[0] <= 0 else cube.energies.nodes
    )
    kept = (middles >= low) & (middles <= high)
    if not kept.any():
        edges = ", ".join(format_energy(edge) or "0" for edge in (*cube.energies.low, cube.energies.high[-1]))
        raise InputError(
            f"No plane of {cube.name} lies in the range of --energy", f"Choose from its edges: {edges}"
        )
    ends = float(cube.energies.low[kept][0]), float(cube.energies.high[kept][-1])
    if any(
        0 < asked < math.inf and abs(end / asked - 1) > 0.01
        for asked, end in zip((low, high), ends, strict=True)
    ):
        warn(f"{cube.name} is binned in energy, so its nearest edges are used: {EnergyBand(*ends)}.")
    return Cut(replace(cube, planes=cube.planes[kept].sum(axis=0, dtype=float)[None], energies=None), ends)


def parse_energy(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    low, high = parse_range(
        given, "keV", "--energy", "10GeV:500GeV, 1TeV: or 0.5keV:2keV (for channels, --pi 35:137)"
    )
    if high <= 0:
        raise InputError(f"--energy {given} holds no positive energy", "Write it like 10GeV:500GeV")
    return max(low, 0.0), high


def time_window(given: Any, events: EventList) -> Intervals | None:
    """In the file's own seconds, from dates or from such seconds."""
    if given is None:
        return None
    if "time" not in events.columns:
        raise InputError(f"{events.name} has no TIME column", "Leave out --time")
    if isinstance(given, str) and re.fullmatch(rf"{_SECONDS}[:~]{_SECONDS}", given):
        ends = list(parse_range(given, "s", "--time", "2.4e8s~3e8s"))
    else:
        dates = parse_time_range(given, "--time")
        if events.epoch is None:
            raise InputError(
                f"The clock of {events.name} is not tied to dates (MJDREF, TIMESYS)",
                "Give --time in the seconds of its TIME column, like 2.4e8s~3e8s",
            )
        ends = [
            end if date is None else float((date - events.epoch).sec)
            for date, end in zip(dates, (-math.inf, math.inf), strict=True)
        ]
    return Intervals.of(*np.clip(ends, -1e18, 1e18)[:, None])


def common_band(
    ranges: Sequence[tuple[float, float]], wanted: tuple[float, float] | None, index: float
) -> EnergyBand | None:
    """The band that fluxes are quoted in: all that any observation holds. None if that is not known."""
    if not (isinstance(index, int | float) and -5 <= index <= 10):
        raise InputError(f"--index cannot be {index!r}", "Give the Γ of dN/dE ∝ E^-Γ, such as 2")
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    if not 0 < low < math.inf or not high < math.inf:
        return None
    band = EnergyBand(low, max(high, low * 1.001), index)
    if wanted and wanted[0] > 0 and low > 1.01 * wanted[0]:
        warn(
            f"The data begin at {format_energy(low)}, so fluxes hold from there on, "
            f"not from {format_energy(wanted[0])}."
        )
    note(f"Energies: {band}")
    return band
