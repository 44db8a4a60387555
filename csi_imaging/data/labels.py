"""What an instrument says about its images, beyond their pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from csi_imaging.arrays import Array

Cards: TypeAlias = Mapping[str, tuple[str | bool | int | float, str]]
"""FITS keywords, each with its value and comment."""


@dataclass(frozen=True)
class SkyUnit:
    pixel: str
    flux: str
    per_steradian: bool = False
    """A flux is the sum of the pixels times their solid angles, not their plain sum."""


JY_PER_PIXEL = SkyUnit("Jy/pixel", "Jy")


@dataclass(frozen=True)
class Beam:
    """A Gaussian's full widths at half maximum, and its major axis east of north, in radians."""

    major: float
    minor: float
    angle: float


@dataclass(frozen=True)
class Band:
    """The frequencies in a radio image, in hertz."""

    frequency: float
    width: float
    frame: str | None = None
    """As FITS spells it in SPECSYS."""
    rest_frequency: float | None = None
    as_velocity: bool = False
    """The spectral axis is written as radio velocity from the rest frequency."""


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The facts in every header of a result."""

    source: str = ""
    telescope: str = ""
    instrument: str = ""
    date: str = ""
    """Of the observation, as ISO 8601."""
    band: Band | None = None
    """With a band, images get the four axes that radio software expects."""
    beam: Beam | None = None
    """Of the images that are in Jy/beam."""
    cards: Cards = field(default_factory=dict)


@dataclass(frozen=True)
class Image:
    """Pixels in the shape of a result's geometry. NaN is blank."""

    data: Array
    unit: str
    title: str
    cards: Cards = field(default_factory=dict)
    on_show: bool = True
    """False for an image that only programs need: the report leaves it out."""
    band: Band | None = None
    """If it is not the result's."""
    stokes: str = "I"


@dataclass(frozen=True)
class Series:
    label: str
    x: Array
    y: Array
    error: Array | None = None
    line: bool = False


@dataclass(frozen=True)
class Plot:
    """A diagram for the report."""

    title: str
    x_label: str
    y_label: str
    series: tuple[Series, ...]
    log_x: bool = False
    log_y: bool = False
    square: bool = False
    """Both axes have one scale."""


@dataclass(frozen=True)
class Description:
    """What `inspect` says of a file."""

    kind: str
    facts: Mapping[str, Any]
    oddities: tuple[str, ...] = ()
    command: tuple[str, ...] = ()
    """The words after ``csi-imaging`` that would image it; none if it cannot be imaged."""
