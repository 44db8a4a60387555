"""What a panel is made of. Positions are in pixels from its top left corner."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from PIL import Image

from csi_imaging.arrays import Array

INK = "#1c2330"
FAINT_INK = "#667085"
RULE = "#e4e7ec"


class Box(NamedTuple):
    left: int
    top: int
    width: int
    height: int

    @property
    def right(self) -> int:
        return self.left + self.width

    @property
    def bottom(self) -> int:
        return self.top + self.height

    def place(self, x: Array | float, y: Array | float) -> Array:
        """Points from shares of the width and height, counted from the bottom left."""
        x, y = np.broadcast_arrays(x, y)
        return np.column_stack([self.left + x * self.width, self.bottom - y * self.height])


@dataclass(frozen=True)
class Raster:
    box: Box
    image: Image.Image


@dataclass(frozen=True)
class Line:
    points: Array
    colour: str = INK
    width: float = 1.0
    """0 fills the polygon."""
    opacity: float = 1.0


@dataclass(frozen=True)
class Dots:
    points: Array
    colour: str
    radius: float
    hollow: bool = False
    opacity: float = 1.0


@dataclass(frozen=True)
class Text:
    """Centred on `y`, and never read as markup."""

    x: float
    y: float
    text: str
    anchor: Literal["start", "middle", "end"] = "middle"
    size: int = 12
    colour: str = INK
    bold: bool = False
    upright: bool = True
    """Otherwise it reads upwards, centred on its position."""


Mark: TypeAlias = Raster | Line | Dots | Text


@dataclass(frozen=True)
class Panel:
    title: str
    width: int
    height: int
    marks: tuple[Mark, ...]


@dataclass(frozen=True)
class Sheet:
    """Panels of one size in rows, with an optional banner above them."""

    panels: tuple[Panel, ...]
    columns: int
    banner: tuple[Mark, ...] = ()
    banner_height: int = 0
    overlap: tuple[int, int] = (0, 0)
    """Of neighbours along x and y, whose margins are empty where they share an axis."""

    @property
    def _pitch(self) -> tuple[int, int]:
        return self.panels[0].width - self.overlap[0], self.panels[0].height - self.overlap[1]

    @property
    def size(self) -> tuple[int, int]:
        rows = -(-len(self.panels) // self.columns)
        across, down = self._pitch
        return self.columns * across + self.overlap[0], self.banner_height + rows * down + self.overlap[1]

    def placed(self) -> Iterator[tuple[Mark, Array]]:
        """Every mark, with the corner of its panel."""
        for mark in self.banner:
            yield mark, np.zeros(2)
        for number, panel in enumerate(self.panels):
            row, column = divmod(number, self.columns)
            for mark in panel.marks:
                yield mark, np.multiply((column, row), self._pitch) + np.array([0, self.banner_height])


def one_line(text: str, longest: int) -> str:
    visible = "".join(letter if letter.isprintable() else " " for letter in text)
    return visible if len(visible) <= longest else visible[: longest - 1] + "…"
