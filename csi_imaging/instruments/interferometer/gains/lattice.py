"""Where gains are defined: for each track, time slot and antenna.

A *track* is the data that share their gains: all of them, a window's, or one hand's of a window. A slot is
one integration, unless memory forbids. A *cell* is one baseline in one slot of one track.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.visibilities import Chunk, Window
from csi_imaging.instruments.interferometer.samples import Origin, Samples

_MOST_CELLS = 4_000_000
_CADENCE_ROWS = 300_000
_SAME_INTEGRATION = 0.75  # Of a baseline's cadence. Averaging leaves each row a time stamp of its own.


class Sharing(IntEnum):
    """Which data have the same gains."""

    ALL = 0
    WINDOW = 1
    HAND = 2


Track = tuple[Window | None, str | None]


def _track(rows: Chunk | Origin, sharing: Sharing) -> Track:
    hand = "+".join(rows.correlations)
    return rows.window if sharing >= Sharing.WINDOW else None, hand if sharing == Sharing.HAND else None


def has_antennas(observation: Observation) -> bool:
    """And times. A source tells them for all its rows, or for none."""
    firsts = {part[0]: part for part in reversed(list(observation.parts))}
    chunks = (chunk for part in firsts.values() for chunk in observation.read(part))
    return all(chunk.antennas is not None and np.isfinite(chunk.times).all() for chunk in chunks)


@dataclass(frozen=True, eq=False)
class Lattice:
    sharing: Sharing
    tracks: Mapping[Track, int]
    starts: Array
    stops: Array
    times: Array
    """The slots' first, last and mean times, in seconds since MJD 0."""
    names: tuple[str, ...]
    places: Mapping[str, Array]
    """For each file, the place in `names` of each antenna's number. Files share antennas by name."""

    @classmethod
    def of(
        cls, observation: Observation, sharing: Sharing, chunks: Iterable[Chunk] | None = None
    ) -> "Lattice":
        """For all the data, or for these chunks of them."""
        tracks: dict[Track, int] = {}
        numbers: dict[str, Array] = {}
        moments = np.zeros(0)
        firsts_read: dict[
            Track, list[Array]
        ] = {}  # Of all fields: a mosaic may move on after each integration.
        for chunk in observation if chunks is None else chunks:
            assert chunk.antennas is not None
            tracks.setdefault(_track(chunk, sharing), len(tracks))
            used = np.flatnonzero(np.bincount(chunk.antennas.ravel()))
            numbers[chunk.window.file] = np.union1d(numbers.get(chunk.window.file, used), used)
            moments = np.union1d(moments, chunk.times)
            rows = firsts_read.setdefault(_track(chunk, Sharing.HAND), [])
            if sum(map(len, rows)) < _CADENCE_ROWS:
                rows.append(np.column_stack([chunk.times, chunk.antennas]))
        cadences = [step for rows in firsts_read.values() for step in _cadence(np.vstack(rows))]
        names, places = _named(numbers, {source.name: source.antennas for source in observation.sources})
        length = _SAME_INTEGRATION * float(np.median(cadences)) if cadences else 1.0
        most = max(_MOST_CELLS // (len(tracks) * len(names) ** 2), 1)
        while len(firsts := _slots(moments, length)) > most:
            length *= 1.2
        times = np.add.reduceat(moments, firsts) / np.diff(firsts, append=len(moments))
        return cls(sharing, tracks, moments[firsts], moments[np.roll(firsts - 1, -1)], times, names, places)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the gains: the slots of one track after those of another, and the antennas."""
        return len(self.tracks) * len(self.times), len(self.names)

    @cached_property
    def numbers(self) -> Array:
        """Of each antenna, in the first file that has it."""
        numbers = np.zeros(len(self.names), int)
        for places in reversed(list(self.places.values())):
            numbers[places[places >= 0]] = np.flatnonzero(places >= 0)
        return numbers

    @cached_property
    def gaps(self) -> Array:
        """Seconds since the slot before. Infinite where a track begins."""
        return np.tile(np.diff(self.times, prepend=-np.inf), len(self.tracks))

    def cells(self, rows: Chunk | Origin) -> Array:
        """Each row's flat index in an array of (slot, first antenna, second antenna)."""
        slots = (np.searchsorted(self.starts, rows.times, "right") - 1).clip(0)
        slots += self.tracks[_track(rows, self.sharing)] * len(self.times)
        first, second = self.places[rows.window.file][rows.antennas].T
        return (slots * len(self.names) + first) * len(self.names) + second

    def find(self, file: str, window: int, feed: str, times: Array, numbers: Array) -> Array:
        """Flat indices in an array of (slot, antenna), for any rows of a file. −1 where there is none."""
        tracks = [
            number
            for (own, hand), number in self.tracks.items()
            if (own is None or (own.file, own.id) == (file, window)) and (hand is None or hand[0] == feed)
        ]
        if not tracks or file not in self.places:
            return np.full(len(times), -1)
        slots = (np.searchsorted(self.starts, times, "right") - 1).clip(0)
        places = np.r_[self.places[file], -1][numbers.clip(-1, len(self.places[file]))]
        found = (self.starts[slots] <= times) & (times <= self.stops[slots]) & (places >= 0)
        return np.where(found, (tracks[0] * len(self.times) + slots) * len(self.names) + places, -1)

    def ends(self, cells: Array) -> tuple[Array, Array]:
        """The flat indices, in an array of (slot, antenna), of the cells' two antennas."""
        count = len(self.names)
        return cells // count, cells // count**2 * count + cells % count

    def cells_of(self, samples: Samples) -> Array:
        return np.concatenate([np.repeat(self.cells(rows), rows.counts) for rows in samples.origins])


def _cadence(rows: Array) -> list[float]:
    """The typical time between a baseline's rows, if any has two. A row is a time and two antennas."""
    times, antennas = rows[:, 0], rows[:, 1:]
    order = np.lexsort((times, *antennas.T))
    steps = np.diff(times[order])[~np.diff(antennas[order], axis=0).any(axis=1)]
    return [float(np.median(steps[steps > 0]))] if np.any(steps > 0) else []


def _slots(moments: Array, length: float) -> Array:
    """The indices of the moments that begin one."""
    firsts, following = [0], np.searchsorted(moments, moments + length, "right")
    while following[firsts[-1]] < len(moments):
        firsts.append(following[firsts[-1]])
    return np.array(firsts)


def _named(
    numbers: Mapping[str, Array], known: Mapping[str, Mapping[int, str]]
) -> tuple[tuple[str, ...], dict[str, Array]]:
    names: dict[str, int] = {}
    places = {}
    for file, used in numbers.items():
        given = [known[file].get(number, "") for number in used.tolist()]
        repeats, places[file] = Counter(given), np.full(used.max() + 1, -1)
        for number, name in zip(used, given, strict=True):
            unique = name if name and repeats[name] == 1 else f"{name}#{number}"
            places[file][number] = names.setdefault(unique, len(names))
    return tuple(names), places
