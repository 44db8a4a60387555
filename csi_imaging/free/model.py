"""The parts of a problem that no iteration changes."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.hyperprior import SpectrumModel
from csi_imaging.model.points import Points, PointSearch, point_image
from csi_imaging.parallel.team import Team
from csi_imaging.settings import Settings
from csi_imaging.spaces.space import Space

LOG_RANGE = 40.0  # of the sky around its level: beyond it, squares overflow in single precision
Map = Callable[[Callable[[int], Any], Sequence[int]], Iterator[Any]]


def threads_of(settings: Settings) -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return settings.threads or usable


@dataclass(frozen=True)
class Model:
    """sky = level × exp(field) or level × field, plus point sources. The field has no unit."""

    space: Space
    settings: Settings
    level: float
    spectrum: SpectrumModel
    fixed_power: Array | None
    search: PointSearch | None
    team: Team
    sample_map: Map | None = None
    """Takes the team's place for the posterior samples, and may copy their job to other processes."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process only draws a sample, on one thread."""
        return vars(self) | {"sample_map": None, "settings": replace(self.settings, threads=1)}

    @property
    def lognormal(self) -> bool:
        return self.settings.sky == "lognormal"

    @property
    def tightness(self) -> float:
        """The tolerance over the default one, if it is tighter."""
        return min(1, self.settings.tolerance / Settings.tolerance)

    @cached_property
    def squared_frequency(self) -> Array:
        """Of each coefficient, in radians a pixel."""
        space = self.space
        return (2 * np.pi * space.cycles / math.prod(space.shape) ** (1 / space.dimensions)) ** 2

    def power(self, log_power: Array) -> Array:
        return self.spectrum.power(log_power) if self.fixed_power is None else self.fixed_power

    def diffuse(self, field: Array) -> Array:
        pixels = self.space.crop(self.space.synthesise(field))
        return self.level * (np.exp(pixels.clip(-LOG_RANGE, LOG_RANGE)) if self.lognormal else pixels)

    def slope(self, diffuse: Array) -> Array:
        """d sky / d field."""
        return diffuse if self.lognormal else np.full(diffuse.shape, self.level)

    def with_points(self, diffuse: Array, points: Points) -> Array:
        if self.search is None or not len(points):
            return diffuse
        return diffuse + point_image(self.search.shape, points, self.space.shape)

    def points(self, positions: Array, flux: Array) -> Points:
        given = None if self.search is None else self.search.given
        return Points(positions, flux, 0 if given is None else len(given))

    def generator(self, *purpose: int) -> np.random.Generator:
        """The same numbers for the same purpose, and none that a simulator with this seed drew."""
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=(0xF4EE, *purpose)))
