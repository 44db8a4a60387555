"""Sets of time intervals."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array


@dataclass(frozen=True, eq=False)
class Intervals:
    """Closed intervals in seconds, in order and apart. `of` makes them from any others."""

    starts: Array
    stops: Array

    @classmethod
    def of(cls, starts: Array, stops: Array) -> "Intervals":
        real = np.flatnonzero(stops >= starts)
        order = real[np.argsort(starts[real])]
        starts, stops = starts[order], np.maximum.accumulate(stops[order])
        apart = starts[1:] > stops[:-1]
        return cls(np.append(starts[:1], starts[1:][apart]), np.append(stops[:-1][apart], stops[-1:]))

    @property
    def duration(self) -> float:
        return float(np.sum(self.stops - self.starts))

    def holds(self, times: Array) -> Array:
        begun = np.searchsorted(self.starts, times, side="right")
        return times <= np.append(-np.inf, self.stops)[begun]

    def __and__(self, other: "Intervals") -> "Intervals":
        edges = np.unique(np.concatenate([self.starts, self.stops, other.starts, other.stops]))
        middles = (edges[:-1] + edges[1:]) / 2
        both = self.holds(middles) & other.holds(middles)
        return Intervals.of(edges[:-1][both], edges[1:][both])

    def __or__(self, other: "Intervals") -> "Intervals":
        return Intervals.of(np.append(self.starts, other.starts), np.append(self.stops, other.stops))
