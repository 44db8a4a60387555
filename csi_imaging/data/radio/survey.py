"""What one pass over the visibilities tells: enough to choose a grid and to report on the data."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Band
from csi_imaging.data.radio.doppler import STEP
from csi_imaging.data.radio.visibilities import LIGHT, Chunk, Field, Telescope, Window

# Baselines are tallied in logarithmic rings, from 1 to 10¹² wavelengths.
_RINGS_PER_DECADE = 20
RING_EDGES = 10 ** (np.arange(12 * _RINGS_PER_DECADE + 1) / _RINGS_PER_DECADE)
# Arrays with twin stations have a few baselines this much shorter than all others. Those
# measure the total flux and say nothing about the field.
_TWIN_GAP = 20


def _rings() -> Array:
    return np.zeros(len(RING_EDGES) - 1)


def _extreme_scales(scales: Array, used: Array) -> tuple[Array, Array]:
    """The least and the greatest among each row's used channels."""
    if used.all():
        return scales.min(), scales.max()
    up = np.argsort(scales)
    down = up[::-1]
    return scales[up[used[:, up].argmax(axis=1)]], scales[down[used[:, down].argmax(axis=1)]]


@dataclass
class Tally:
    """Sums over a part of the data."""

    count: int = 0
    weight: float = 0.0
    weighted_frequency: float = 0.0

    @property
    def frequency(self) -> float:
        return self.weighted_frequency / self.weight

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.count + other.count,
            self.weight + other.weight,
            self.weighted_frequency + other.weighted_frequency,
        )


@dataclass
class Survey:
    total: Tally = field(default_factory=Tally)
    fields: dict[tuple[Field, Telescope], Tally] = field(default_factory=dict)
    windows: dict[Window, Tally] = field(default_factory=dict)
    channel_weights: dict[Window, Array] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)
    times: dict[tuple[Field, tuple[float, ...] | None], set[float]] = field(default_factory=dict)
    """When each field was seen from each site, in the steps that Doppler factors are found for."""
    shortest: float = np.inf
    longest: float = 0.0
    """Projected baselines in wavelengths."""
    reach: float = 0.0
    """The largest |u| or |v|."""
    wildest: float = 0.0
    """The largest weight · |V|² over the median one near it."""
    has_signal: bool = False
    """Not every value is zero."""
    moments: Array = field(default_factory=lambda: np.zeros(3))
    """Σ weight · (u², v², w²)."""
    ring_weight: Array = field(default_factory=_rings)
    """By each row's baseline at its window's mean frequency."""

    def add(self, chunk: Chunk) -> None:
        """The chunk must have no row without weight."""
        scales = chunk.window.frequencies / LIGHT
        used = chunk.weights > 0
        weights = chunk.weights.astype(float)
        by_channel = np.ones(len(weights)) @ weights  # Many times faster than a sum along a short axis.
        tally = Tally(
            int(np.count_nonzero(used)), float(by_channel.sum()), float(by_channel @ chunk.window.frequencies)
        )
        self.total += tally
        self.windows[chunk.window] = self.windows.get(chunk.window, Tally()) + tally
        self.channel_weights[chunk.window] = self.channel_weights.get(chunk.window, 0) + by_channel
        key = (chunk.field, chunk.telescope)
        self.fields[key] = self.fields.get(key, Tally()) + tally

        steps = np.unique(np.rint(chunk.times / STEP))
        self.times.setdefault((chunk.field, chunk.telescope.site), set()).update(steps[np.isfinite(steps)])

        metres = np.hypot(chunk.uvw[:, 0], chunk.uvw[:, 1])
        lowest, highest = _extreme_scales(scales, used)
        self.shortest = min(self.shortest, float(np.min(metres * lowest, initial=np.inf, where=metres > 0)))
        self.longest = max(self.longest, float(np.max(metres * highest)))
        self.reach = max(self.reach, float(np.max(np.maximum(*np.abs(chunk.uvw.T[:2])) * highest)))
        self.moments += (weights @ scales**2) @ chunk.uvw**2

        sizes = np.abs(chunk.values) * np.sqrt(chunk.weights)
        sizes = sizes.ravel() if tally.count == used.size else sizes[used]
        self.has_signal |= bool(sizes.max())
        if typical := float(np.median(sizes[:: len(sizes) // 2000 | 1])):
            self.wildest = max(self.wildest, min(float(sizes.max()) / typical, 1e30) ** 2)

        size = len(self.ring_weight)
        ring = (np.searchsorted(RING_EDGES, metres * scales.mean()) - 1).clip(0, size - 1)
        self.ring_weight += np.bincount(ring, weights @ np.ones(len(scales)), size)

    def merge(self, other: "Survey") -> None:
        self.total += other.total
        for key, tally in other.fields.items():
            self.fields[key] = self.fields.get(key, Tally()) + tally
        for window, tally in other.windows.items():
            self.windows[window] = self.windows.get(window, Tally()) + tally
            self.channel_weights[window] = self.channel_weights.get(window, 0) + other.channel_weights[window]
        for view, steps in other.times.items():
            self.times.setdefault(view, set()).update(steps)
        self.dropped.update(other.dropped)
        self.shortest, self.longest = min(self.shortest, other.shortest), max(self.longest, other.longest)
        self.reach, self.wildest = max(self.reach, other.reach), max(self.wildest, other.wildest)
        self.has_signal |= other.has_signal
        self.moments += other.moments
        self.ring_weight += other.ring_weight

    def files_within(self, low: float, high: float) -> set[str]:
        """Those with data in a channel whose centre lies in this range, without its upper end."""
        return {
            window.file
            for window, weights in self.channel_weights.items()
            if weights[(window.frequencies >= low) & (window.frequencies < high)].any()
        }

    @property
    def shortest_imaging(self) -> float:
        """The shortest baseline, leaving out those between twin stations."""
        rings = RING_EDGES[np.flatnonzero(self.ring_weight)]
        gaps = np.flatnonzero(rings[1:] > _TWIN_GAP * rings[:-1])
        return float(rings[gaps[-1] + 1]) if len(gaps) else self.shortest

    @property
    def band(self) -> Band:
        """From the lowest selected channel's lower edge to the highest one's upper edge."""
        low = min(np.min(window.frequencies - window.widths / 2) for window in self.windows)
        high = max(np.max(window.frequencies + window.widths / 2) for window in self.windows)
        frames = {window.frame for window in self.windows}
        rests = {window.rest_frequency for window in self.windows}
        return Band(
            frequency=float(low + high) / 2,
            width=float(high - low) or 1.0,
            frame=frames.pop() if len(frames) == 1 else None,
            rest_frequency=rests.pop() if len(rests) == 1 else None,
        )
