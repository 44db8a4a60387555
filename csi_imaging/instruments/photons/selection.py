"""Choosing events, and counting them into pixels a chunk at a time."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, HealpixGeometry, directions
from csi_imaging.data.photons.events import Chunks, EventList, Events
from csi_imaging.data.photons.intervals import Intervals
from csi_imaging.parallel.workers import ONE_THREAD, Outcome, Workers

SURVEYED = 200_000
"""Events that are enough to choose a grid by."""
_SLACK = 1e-9  # An energy on a band's edge stays inside it through a change of unit.


@dataclass(frozen=True, kw_only=True)
class Selection:
    """Ranges include both ends. None keeps everything."""

    energy: tuple[float, float] | None = None
    channels: tuple[float, float] | None = None
    times: Intervals | None = None

    def tests(self, events: Events) -> Iterator[tuple[str, Array]]:
        """Each reason to drop an event, and which events pass."""
        yield "without a position", np.isfinite(events.places.data.lon.value)
        if events.in_good_time is not None:
            yield "outside the good times", events.in_good_time
        if self.times and events.time is not None:
            yield "outside the time range", self.times.holds(events.time)
        if self.energy and events.energy is not None:
            low, high = self.energy
            yield (
                "outside the energy range",
                (events.energy >= low * (1 - _SLACK)) & (events.energy <= high * (1 + _SLACK)),
            )
        if self.channels and events.channel is not None:
            yield (
                "outside the PI range",
                (events.channel >= self.channels[0]) & (events.channel <= self.channels[1]),
            )


def _passes(source: EventList, job: Callable[[Chunks], Outcome], workers: Workers) -> Iterator[Outcome]:
    """The job's outcome for each range of rows. Not on threads, where astropy's WCS is not safe."""
    if workers.remote and source.stretches:
        return workers.map(job, source.stretches)
    return map(job, [source.chunks])


def _selected(chunks: Chunks, selection: Selection, dropped: Counter[str]) -> Iterator[tuple[Events, Array]]:
    for events in chunks():
        kept = np.ones(len(events.places), bool)
        for reason, passed in selection.tests(events):
            dropped[reason] += int(np.sum(kept & ~passed))
            kept &= passed
        yield events, kept


def _tally_arrays(dropped: Counter[str]) -> dict[str, Array]:
    return {"reasons": np.array(list(dropped), str), "dropped": np.array(list(dropped.values()), int)}


def _tally_in(arrays: Mapping[str, Array]) -> Counter[str]:
    return Counter(dict(zip(arrays["reasons"].tolist(), arrays["dropped"].tolist(), strict=True)))


@dataclass(frozen=True)
class Binned:
    counts: Array
    dropped: Counter[str]
    """How many events, for each reason."""

    def to_arrays(self) -> dict[str, Array]:
        return {"counts": self.counts} | _tally_arrays(self.dropped)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Binned":
        return cls(arrays["counts"], _tally_in(arrays))


def binned(
    source: EventList,
    selection: Selection,
    grid: FlatGeometry | HealpixGeometry,
    workers: Workers = ONE_THREAD,
    splits: tuple[float, ...] = (),
) -> Binned:
    """With `splits`, the energies between one band and the next, the counts have a first axis of bands."""
    total = Binned(np.zeros(grid.shape), Counter())
    for part in _passes(source, partial(_binned, selection, grid, splits), workers):
        total = Binned(total.counts + part.counts, total.dropped + part.dropped)
    return total


def _binned(
    selection: Selection, grid: FlatGeometry | HealpixGeometry, splits: tuple[float, ...], chunks: Chunks
) -> Binned:
    size, bands = math.prod(grid.shape), len(splits) + 1
    counts, dropped = np.zeros(bands * size), Counter[str]()
    galactic = grid.frame is not None and grid.frame.name == "galactic"
    for events, kept in _selected(chunks, selection, dropped):
        places = events.galactic if galactic and events.galactic is not None else events.places
        pixels = grid.locate(places[kept]) if kept.any() else np.empty(0, int)
        dropped["off the grid"] += int(np.sum(pixels < 0))
        inside = pixels >= 0
        if splits and events.energy is not None:
            pixels = pixels + size * np.searchsorted(splits, events.energy[kept], "right")
            inside &= events.energy[kept] > 0
        counts += np.bincount(pixels[inside], minlength=len(counts))
    return Binned(counts.reshape((bands, *grid.shape) if splits else grid.shape), +dropped)


@dataclass(frozen=True)
class EventSurvey:
    """A first look at the selected events."""

    count: int
    directions: Array
    """Of an even sample of them, as unit vectors in ICRS."""
    energies: tuple[float, float] | None
    dropped: Counter[str]

    def to_arrays(self) -> dict[str, Array]:
        own = {"count": self.count, "directions": self.directions, "energies": self.energies or ()}
        return {name: np.asarray(value) for name, value in own.items()} | _tally_arrays(self.dropped)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "EventSurvey":
        energies = tuple(arrays["energies"].tolist()) or None
        return cls(int(arrays["count"]), arrays["directions"], energies, _tally_in(arrays))


def survey(source: EventList, selection: Selection, workers: Workers = ONE_THREAD) -> EventSurvey:
    parts = list(_passes(source, partial(_surveyed, selection, 1 + source.count // SURVEYED), workers))
    energies = [end for part in parts for end in part.energies or ()]
    return EventSurvey(
        sum(part.count for part in parts),
        np.concatenate([part.directions for part in parts]),
        (min(energies), max(energies)) if energies else None,
        sum((part.dropped for part in parts), Counter()),
    )


def _surveyed(selection: Selection, stride: int, chunks: Chunks) -> EventSurvey:
    count, samples, energies, dropped = 0, [np.empty((0, 3))], [], Counter[str]()
    for events, kept in _selected(chunks, selection, dropped):
        if not len(rows := np.flatnonzero(kept)):
            continue
        count += len(rows)
        samples.append(directions(events.places[rows[::stride]]))
        if events.energy is not None and len(
            known := events.energy[kept & (events.energy > 0) & (events.energy < np.inf)]
        ):
            energies += [float(known.min()), float(known.max())]
    return EventSurvey(
        count, np.concatenate(samples), (min(energies), max(energies)) if energies else None, +dropped
    )


def inside_cone(grid: FlatGeometry | HealpixGeometry, centre: SkyCoord, radius: float) -> Array:
    """The pixels that lie wholly within the circle."""
    margin = math.hypot(*grid.spacing) / 2
    return directions(grid.centres()) @ directions(centre) >= math.cos(min(max(radius - margin, 0), math.pi))
