"""The observations again, split into bands of energy that each have their own responses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import BareGrid
from csi_imaging.data.photons.energy import EnergyAxis, PhotonSpectrum
from csi_imaging.data.photons.events import EventList
from csi_imaging.instruments.photons.hardness import background_shares
from csi_imaging.instruments.photons.likelihood import CountsObservation
from csi_imaging.instruments.photons.off_source import anchored_together
from csi_imaging.instruments.regrid import rebinned
from csi_imaging.io.photons.dispersion import read_dispersion
from csi_imaging.journal import held_back
from csi_imaging.workflows.photons.observations import Assembly
from csi_imaging.workflows.photons.plan import Plan
from csi_imaging.workflows.photons.response_maps import ResponseMaps

NARROWEST = 1.2
"""The ratio of energies across which an index cannot matter."""
FIRST_WIDTH, WIDENING = 0.35, 1.3
"""In ln E. Most photons are soft, and a steep spectrum has all of its own in the first bands."""


@dataclass(frozen=True, eq=False)
class BandCounts:
    """One observation in one band."""

    owner: int
    """Its place in the assembly."""
    energies: tuple[float, float]
    observation: CountsObservation
    spectrum: PhotonSpectrum
    """Of the counts that the sky would give, with the assumed index."""


def why_no_bands(assembly: Assembly) -> str:
    for maps in assembly.responses:
        source = maps.plan.source
        if not ("energy" in source.columns if isinstance(source, EventList) else maps.plan.cube):
            return f"{source.name} has no energies"
    band = assembly.band
    if band is None:
        return "The energies have no lower or no upper end"
    if band.high < NARROWEST * band.low or len(edges_of(assembly)) < 3:
        return f"The energies, {band}, make only one band"
    return ""


def edges_of(assembly: Assembly) -> Array:
    """In keV. With a cube of counts, they are some of its own."""
    assert assembly.band
    low, high = assembly.band.low, assembly.band.high
    span = math.log(high / low)
    count = max(round(math.log(1 + span * (WIDENING - 1) / FIRST_WIDTH, WIDENING)), 3)
    steps = WIDENING ** np.arange(count + 1) - 1
    inner = low * np.exp(span * steps[1:-1] / steps[-1])
    if cube := next((maps.plan.cube for maps in assembly.responses if maps.plan.cube), None):
        assert cube.energies is not None
        own = cube.energies.high[(cube.energies.high > 1.001 * low) & (cube.energies.high < high / 1.001)]
        inner = np.unique([own[abs(np.log(own / edge)).argmin()] for edge in inner if len(own)])
    return np.array([low, *inner, high])


def split(assembly: Assembly, sky: Array, scales: Array) -> list[list[BandCounts]]:
    """Each band's observations. `sky` and the backgrounds' `scales` fit all bands."""
    edges = edges_of(assembly)
    bands: list[list[BandCounts]] = [[] for _ in edges[1:]]
    with held_back():
        for owner, scale in enumerate(scales * assembly.scales):
            for number, part in _in_bands(assembly, owner, edges, sky, scale).items():
                bands[number].append(part)
    return [_anchored(band, assembly) for band in bands if band]


def _in_bands(
    assembly: Assembly, owner: int, edges: Array, sky: Array, scale: float
) -> dict[int, BandCounts]:
    maps, whole = assembly.responses[owner], assembly.observations[owner]
    cube, parts = maps.plan.cube, {}
    if cube and "EDISP" in cube.parts:
        maps = replace(maps, dispersion=read_dispersion(Path(cube.name), maps.pixels.middle))
    for number, within, counts in _counts(maps, edges):
        own = replace(maps, within=within)
        mask = whole.used & np.isfinite(own.background) & (own.exposure[0] > 0)
        energies, photons = own.spectrum() if mask.any() else (edges, 0 * edges)
        if photons.any():
            seen = own.observation(counts, mask)
            seen = replace(seen, background=seen.background * scale)
            total = np.sum(own.exposure[0] * sky.clip(0), where=mask)
            parts[number] = BandCounts(
                owner, within, seen, PhotonSpectrum(energies, photons * total / photons.sum())
            )
    return _sharing_background(parts, sky) if parts and maps.background_lacks_energies else parts


def _counts(maps: ResponseMaps, edges: Array) -> Iterator[tuple[int, tuple[float, float], Array]]:
    """The number of each band that the observation reaches, the energies that it holds there, and counts."""
    plan, grid = maps.plan, maps.pixels.grid
    if plan.cube is None:
        assert not isinstance(grid, BareGrid)
        counts = plan.binned_on(grid, tuple(edges[1:-1].tolist())).counts
        for number, (low, high) in enumerate(pairwise(edges.clip(*plan.energies).tolist())):
            if low < high:
                yield number, (low, high), counts[number]
        return
    cube, axis = plan.cube, plan.cube.energies
    assert axis is not None
    for number, (low, high) in enumerate(pairwise(edges)):
        if (kept := _planes_in(axis, plan, low, high)).any():
            summed = np.rint(cube.planes[kept].sum(axis=0, dtype=float))
            within = float(axis.low[kept][0]), float(axis.high[kept][-1])
            yield number, within, np.nan_to_num(rebinned(summed, cube.grid, grid, cube.name))


def _planes_in(axis: EnergyAxis, plan: Plan, low: float, high: float) -> Array:
    return (axis.nodes >= max(low, plan.cut[0])) & (axis.nodes < min(high, plan.cut[1]))


def _sharing_background(parts: dict[int, BandCounts], sky: Array) -> dict[int, BandCounts]:
    """Each of the parts holds the whole background, and keeps only its share."""
    own = [part.observation for part in parts.values()]
    counts = np.array([each.counts * each.used for each in own])
    sources = np.array([each.source_counts(sky).clip(0) for each in own])
    whole = np.asarray(own[0].background)
    shares = background_shares(counts, sources, whole)
    return {
        number: replace(part, observation=replace(part.observation, background=share * whole))
        for (number, part), share in zip(parts.items(), shares, strict=True)
    }


def _anchored(band: list[BandCounts], assembly: Assembly) -> list[BandCounts]:
    """A GADF background is scaled in each band, since its spectrum is no better known than its level."""
    runs = [part for part in band if part.owner in assembly.runs]
    if assembly.off_source is None or not runs:
        return band
    scaled = anchored_together([run.observation for run in runs], assembly.off_source)
    others = [part for part in band if part not in runs]
    return [replace(run, observation=each) for run, each in zip(runs, scaled, strict=True)] + others
