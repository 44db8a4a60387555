"""What all pictures share: sizes, colours, letters and the look of numbers. Lengths are in points."""

import math
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, font_manager, rc_context, rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from PIL import Image

from csi_imaging.arrays import Array
from csi_imaging.wording import raised

INK, FAINT_INK, ALARM = "#1c2330", "#667085", "#c01530"
_DEPTH = ("#080d1c", "#17275a", "#1c4a84", "#1f7196", "#2b989e", "#55bca2", "#a3dcb4", "#f0f9dc")
_POINTS_AN_INCH = 72
_FONT = "DejaVu Sans"  # It comes with matplotlib, and has the symbols that labels need.
_SETTINGS: dict[Any, Any] = {
    "font.family": _FONT,
    "font.size": 12,
    "text.parse_math": False,  # Names come from users' files.
    "text.color": INK,
    "axes.edgecolor": INK,
    "axes.labelcolor": INK,
    "axes.labelsize": 13,
    "axes.labelpad": 6,
    "axes.axisbelow": True,
    "axes.titley": 1.0,  # Left open, every draw measures the axes to place a title that they do not have.
    "xtick.color": INK,
    "ytick.color": INK,
    "grid.color": "#e4e7ec",
    "legend.edgecolor": "none",
    "lines.linewidth": 2,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
}


class Box(NamedTuple):
    """Counted from the top left corner of a figure."""

    left: float
    top: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.left + self.width

    def within(self, figure: Figure) -> tuple[float, float, float, float]:
        """As matplotlib places axes. Fixed boxes spare the second draw that a layout engine takes."""
        width, height = figure.get_size_inches() * _POINTS_AN_INCH
        bottom = height - self.top - self.height
        return self.left / width, bottom / height, self.width / width, self.height / height


def house_style() -> AbstractContextManager[Any]:
    """Figures are made and drawn within it, so that a user's matplotlibrc changes nothing."""
    changed = [key for key in rcParamsDefault if key != "backend" and rcParams[key] != rcParamsDefault[key]]
    defaults: dict[Any, Any] = {key: rcParamsDefault[key] for key in changed}
    return rc_context(defaults | _SETTINGS)


@cache
def colour_map(name: str) -> Colormap:
    """One of matplotlib's, or "depth", which starts as dark as an empty sky."""
    return LinearSegmentedColormap.from_list(name, _DEPTH) if name == "depth" else colormaps[name]


def new_figure(width: float, height: float, zoom: float) -> Figure:
    """`zoom` is the number of pixels to a point."""
    figure = Figure(figsize=(width / _POINTS_AN_INCH, height / _POINTS_AN_INCH), dpi=zoom * _POINTS_AN_INCH)
    FigureCanvasAgg(figure)
    return figure


def painted(figure: Figure) -> Image.Image:
    """In RGBA."""
    figure.canvas.draw()
    assert isinstance(figure.canvas, FigureCanvasAgg)
    return Image.fromarray(np.array(figure.canvas.buffer_rgba()))


def write_text(figure: Figure, x: float, y: float, text: str, longest: float = math.inf, **how: Any) -> Text:
    """At a baseline of `y` from the top."""
    return figure.text(*Box(x, y, 0, 0).within(figure)[:2], one_line(text, longest), **how)


class Heading:
    """A title above a box, and a remark on the right if there is room for it."""

    def __init__(self, figure: Figure, box: Box, size: int = 15) -> None:
        self._size = size
        self._room = (box.width + 60) / (0.64 * size)  # in letters
        self._title = write_text(figure, box.left, box.top - 0.7 * size, "", size=size, weight="bold")
        self._remark = write_text(figure, box.right, box.top - 0.7 * size, "", ha="right", color=FAINT_INK)

    def show(self, title: str, remark: str = "") -> None:
        title = one_line(title, 1.3 * self._room)  # A long one first gets smaller letters, and then is cut.
        self._title.set(text=title, size=self._size * self._room / max(len(title), self._room))
        self._remark.set_text(one_line(remark) if len(title) + 0.75 * len(remark) + 6 < self._room else "")


def remove_marks(axes: Axes) -> None:
    """`axes.clear` would make the ticks anew, which takes longer than drawing them."""
    for mark in (*axes.lines, *axes.patches, *axes.collections, *filter(None, [axes.get_legend()])):
        mark.remove()


@cache
def _letters() -> set[int]:
    fonts = (font_manager.FontProperties(family=[_FONT], weight=weight) for weight in ("normal", "bold"))
    return set.intersection(
        *(set(font_manager.get_font(font_manager.findfont(f)).get_charmap()) for f in fonts)
    )


def one_line(text: str, longest: float = math.inf) -> str:
    """Of the letters that the font has."""
    line = "".join(" " if not c.isprintable() else c if ord(c) in _letters() else "□" for c in text)
    return line if len(line) <= longest else line[: int(longest) - 1] + "…"


def label_axes(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xlabel=one_line(x_label), ylabel=one_line(y_label))


def linear_ticks(low: float, high: float) -> Array:
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    slack = 1e-9 * (high - low)
    return ticks[(ticks >= low - slack) & (ticks <= high + slack)]


def log_ticks(low: float, high: float, most: int = 7) -> Array:
    """As many of 1, 2, 5 times a power of ten as there is room for."""
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    stride = max(1, math.ceil(math.log10(high / low) / most))
    decades = 10.0 ** np.arange(first - first % stride, last + 1, stride)
    for factors in ([1, 2, 5], [1, 3], [1]) if stride == 1 else ([1],):
        values = np.outer(decades, factors).ravel()
        values = values[(values >= low) & (values <= high)]
        if len(values) <= most:
            break
    return values if len(values) > 1 else linear_ticks(low, high)


def tick_labels(values: Array) -> list[str]:
    """All written the same way, with exponents in plain letters: mathtext is off."""
    plain = all(value == 0 or 1e-3 <= abs(value) < 1e5 for value in values)
    return [(f"{v + 0.0:.9g}" if plain or v == 0 else _scientific(v)).replace("-", "−") for v in values]


def _scientific(value: float) -> str:
    mantissa, exponent = f"{value:.7e}".split("e")
    factor = f"{float(mantissa):.8g}×"
    return {"1×": "", "-1×": "-"}.get(factor, factor) + f"10{raised(int(exponent))}"
