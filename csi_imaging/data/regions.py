"""Regions that users draw, as plain data."""

from dataclasses import dataclass
from typing import Literal

from astropy.coordinates import BaseCoordinateFrame

from csi_imaging.arrays import Array


@dataclass(frozen=True, eq=False)
class Shape:
    """In degrees in a frame of the sky, or without one in pixels that are counted from 1.

    Angles are in degrees, and turn from the x axis to the y axis: on the sky, from the frame's west
    to its north.
    """

    outline: Literal["ellipse", "box", "polygon", "field"]
    frame: BaseCoordinateFrame | None
    points: Array
    """Rows of (x, y): the centre, or a polygon's corners."""
    outer: tuple[float, float] = (0.0, 0.0)
    """Half of the extent along each of its own axes."""
    inner: tuple[float, float] = (0.0, 0.0)
    """The same for its hole."""
    angle: float = 0.0
    sector: tuple[float, float] | None = None
    """The directions at which it starts and stops, from its own first axis."""


@dataclass(frozen=True)
class Region:
    """What lies in all of `within` and in none of `outside`."""

    within: tuple[Shape, ...]
    outside: tuple[Shape, ...] = ()
    is_background: bool = False
