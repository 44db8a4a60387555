"""The parts of a problem that no iteration changes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.brightness import LogNormalBrightness, NormalBrightness
from csi_imaging.model.hyperprior import SpectrumModel
from csi_imaging.model.points import PointSearch
from csi_imaging.model.sky import Field, SkyModel
from csi_imaging.parallel.team import Team
from csi_imaging.settings import Settings
from csi_imaging.spaces.bands import Bands
from csi_imaging.spaces.space import Space

Map = Callable[[Callable[[int], Any], Sequence[int]], Iterator[Any]]


class Stream(IntEnum):
    """What a generator of random numbers is for."""

    PRIOR = 0
    NOISE = 1
    POINTS = 2
    SPECTRUM = 3
    TRACES = 100


@dataclass(frozen=True)
class Model:
    """sky = (diffuse brightness + point sources) × the sky model's factors, if there is one."""

    space: Space
    settings: Settings
    level: float
    sky: SkyModel | None = None
    search: PointSearch | None = None
    fixed_power: Array | None = None
    """Of the brightness's field, for each coefficient, if it is not learned."""
    team: Team = field(default_factory=Team)
    sample_map: Map | None = None
    """Takes the team's place for the posterior samples, and may copy their job to other processes."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"sample_map": None}

    @cached_property
    def brightness(self) -> NormalBrightness:
        return (LogNormalBrightness if self.settings.sky == "lognormal" else NormalBrightness)(self.level)

    @property
    def further(self) -> Sequence[Field]:
        """The fields beside the brightness's, which comes first wherever fields are listed."""
        return () if self.sky is None else self.sky.fields

    @cached_property
    def bands(self) -> Bands:
        return Bands(self.space)

    @cached_property
    def spectra(self) -> tuple[SpectrumModel, ...]:
        space, volume = self.space, self.space.pixel_volume
        unit = volume * (1 if self.brightness.positive else self.level**2)
        further = (SpectrumModel(space, self.bands, self.settings, volume, each) for each in self.further)
        return SpectrumModel(space, self.bands, self.settings, unit), *further

    def is_learned(self, field: int) -> bool:
        return field > 0 or self.fixed_power is None

    def power(self, field: int, log_power: Array) -> Array:
        """Φ, for each coefficient."""
        if field == 0 and self.fixed_power is not None:
            return self.fixed_power
        return self.spectra[field].power(log_power)

    @property
    def tightness(self) -> float:
        """The tolerance over the default one, if it is tighter."""
        return min(1, self.settings.tolerance / Settings.tolerance)

    @cached_property
    def squared_frequency(self) -> Array:
        """Of each coefficient, in radians a pixel."""
        space = self.space
        return (2 * np.pi * space.cycles / math.prod(space.shape) ** (1 / space.dimensions)).astype(
            np.float32
        ) ** 2

    def pixels(self, coefficients: Array) -> Array:
        """Of the sky."""
        return self.space.crop(self.space.synthesise(coefficients))

    def diffuse(self, coefficients: Array) -> Array:
        return self.brightness(self.pixels(coefficients))

    def generator(self, stream: Stream, *index: int) -> np.random.Generator:
        """The same numbers for the same purpose, and none that a simulator with this seed drew."""
        key = (0xF4EE, int(stream), *index)
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=key))

    def white(self, stream: Stream, index: int) -> Array:
        """Coefficients of unit variance, a row for each field."""
        rng = self.generator(stream, index)
        return np.array([self.space.white(rng) for _ in self.spectra])
