"""An image on sky axes, or a diagram, as a panel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from string import ascii_lowercase

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Beam, Plot, Series
from csi_imaging.products.drawing.colours import MUTED, OUTSIDE, ColourScale
from csi_imaging.products.drawing.marks import (
    FAINT_INK,
    RULE,
    Box,
    Dots,
    Line,
    Mark,
    Panel,
    Raster,
    Sheet,
    Text,
    one_line,
)
from csi_imaging.products.drawing.projection import Projection
from csi_imaging.products.drawing.ticks import Axis, linear_ticks, log_ticks, numbers
from csi_imaging.wording import typeset

SQUARE = Box(70, 38, 400, 400)
WIDE = Box(70, 38, 660, 330)
# A sheet of these, printed across a journal's page, has letters of over 6 points.
_PRINTED = {SQUARE: Box(66, 28, 220, 220), WIDE: Box(66, 28, 370, 185)}
_RIGHT_MARGIN, _BOTTOM_MARGIN = 90, 56
_SERIES_COLOURS = ("#2563a8", "#e0672b", "#2f9e77", "#8a56b8", "#7b8494")


def frame_for(projection: Projection) -> Box:
    return WIDE if projection.aspect > 1.4 else SQUARE


def _panel(title: str, remark: str, frame: Box, marks: list[Mark]) -> Panel:
    printed = frame in _PRINTED.values()
    room, size = ((frame.width + 70) // 8, 13) if printed else (frame.width // 9, 15)
    heading = [
        Text(
            frame.left, frame.top - (12 if printed else 18), one_line(title, room), "start", size, bold=True
        ),
        Text(
            frame.right, 21, remark if len(title) + 0.75 * len(remark) < room else "", "end", colour=FAINT_INK
        ),
    ]
    return Panel(title, frame.right + _RIGHT_MARGIN, frame.bottom + _BOTTOM_MARGIN, (*marks, *heading))


def _outline(box: Box) -> Line:
    return Line(box.place(np.array([0, 1, 1, 0, 0]), np.array([0, 0, 1, 1, 0])))


def _uncrowded(axis: Axis, width: int) -> list[tuple[float, str]]:
    """Where the labels of a horizontal axis would touch, only every other tick keeps its own."""
    gap = width * np.abs(np.diff([share for share, _ in axis.ticks])).min(initial=1)
    if all(7.5 * len(label) + 4 < gap for _, label in axis.ticks):
        return axis.ticks
    kept = next((n % 2 for n, (_, label) in enumerate(axis.ticks) if label == "0"), 0)
    return [(share, label if n % 2 == kept else "") for n, (share, label) in enumerate(axis.ticks)]


def _axes(box: Box, x_axis: Axis, y_axis: Axis, framed: bool = True) -> Iterator[Mark]:
    if framed:
        yield _outline(box)
    for share, label in _uncrowded(x_axis, box.width):
        x = box.left + share * box.width
        yield Line(np.array([[x, box.bottom], [x, box.bottom + 4]]))
        yield Text(x, box.bottom + 15, label)
    for share, label in y_axis.ticks:
        y = box.bottom - share * box.height
        yield Line(np.array([[box.left - 4, y], [box.left, y]]))
        yield Text(box.left - 7, y, label, "end")
    yield Text(box.left + box.width / 2, box.bottom + 36, x_axis.title, size=13)
    widest = max((len(label) for _, label in y_axis.ticks), default=0)
    yield Text(
        max(box.left - 21 - 7 * widest, 8), box.top + box.height / 2, y_axis.title, size=13, upright=False
    )


def _colour_bar(beside: Box, scale: ColourScale, unit: str) -> Iterator[Mark]:
    bar = Box(beside.right + 9, beside.top, 12, beside.height)
    axis = scale.axis(typeset(one_line(unit, 40)))
    yield Raster(bar, scale.bar())
    yield _outline(bar)
    for share, label in axis.ticks:
        y = bar.bottom - share * bar.height
        yield Line(np.array([[bar.right, y], [bar.right + 3, y]]))
        yield Text(bar.right + 6, y, label, "start")
    widest = max((len(label) for _, label in axis.ticks), default=0)
    yield Text(bar.right + min(18 + 8 * widest, 60), bar.top + bar.height / 2, axis.title, upright=False)


def _beam(box: Box, beam: Beam, extent: tuple[float, float]) -> Iterator[Mark]:
    """In the bottom left corner, with north up and east to the left."""
    turn = np.linspace(0, 2 * np.pi, 49)
    ellipse = (beam.major * np.cos(turn) + 1j * beam.minor * np.sin(turn)) / 2 * np.exp(1j * beam.angle)
    x, y = -ellipse.imag / extent[0], ellipse.real / extent[1]
    if max(np.ptp(x), np.ptp(y)) < 0.5:
        points = box.place(x - x.min() + 0.03, y - y.min() + 0.03)
        yield from (Line(points, "#ffffff", width=0, opacity=0.85), Line(points, FAINT_INK))


@dataclass(frozen=True)
class Overlay:
    """What is drawn over an image."""

    muted: Array | None = None
    """The picture's pixels to grey out."""
    rings: tuple[Array, Array] | None = None
    beam: Beam | None = None
    remark: str = ""


def image_panel(
    title: str,
    picture: Array,
    unit: str,
    scale: ColourScale,
    projection: Projection,
    overlay: Overlay | None = None,
    frame: Box | None = None,
) -> Panel:
    overlay, frame = overlay or Overlay(), frame or frame_for(projection)
    aspect = min(max(projection.aspect, 0.2), 8)
    width = min(frame.width, round(frame.height * aspect))
    box = frame._replace(width=width, height=round(width / aspect))
    levels = scale.levels(picture)
    for mask, level in ((overlay.muted, MUTED), (projection.outside, OUTSIDE)):
        if mask is not None:
            levels[mask] = level
    marks: list[Mark] = [Raster(box, scale.image(levels))]
    marks += [Line(box.place(*line), "#9aa3b2", width=0.7, opacity=0.5) for line in projection.graticule]
    if overlay.rings:
        marks.append(Dots(box.place(*overlay.rings), "#6ee7f0", radius=8, hollow=True, opacity=0.85))
    if overlay.beam and projection.extent:
        marks += _beam(box, overlay.beam, projection.extent)
    marks += _axes(box, projection.x_axis, projection.y_axis, framed=projection.outside is None)
    marks += _colour_bar(box, scale, unit)
    return _panel(title, overlay.remark, frame, marks)


@dataclass(frozen=True)
class Exhibit:
    """One image of a printed figure."""

    title: str
    values: Array
    unit: str
    scale: ColourScale
    beam: Beam | None = None


def printed_sheet(exhibits: Sequence[Exhibit], projection: Projection, heading: str) -> Sheet:
    """Lettered panels that share their axes, so that only the outer ones are labelled."""
    screen = frame_for(projection)
    columns, frame = 3 if screen == SQUARE and len(exhibits) != 4 else 2, _PRINTED[screen]
    panels = []
    for number, (letter, each) in enumerate(zip(cycle(ascii_lowercase), exhibits)):
        is_first, is_lowest = number % columns == 0, number + columns >= len(exhibits)
        shared = replace(
            projection,
            x_axis=projection.x_axis if is_lowest else projection.x_axis.unlabelled(),
            y_axis=projection.y_axis if is_first else projection.y_axis.unlabelled(),
        )
        title, picture = f"({letter}) {each.title}", projection.picture(each.values)
        panels.append(
            image_panel(title, picture, each.unit, each.scale, shared, Overlay(beam=each.beam), frame)
        )
    banner = Text(frame.left, 14, one_line(heading, 40 * columns), "start", colour=FAINT_INK)
    return Sheet(tuple(panels), columns, (banner,), 22, overlap=(frame.left + 2, _BOTTOM_MARGIN - 8))


@dataclass(frozen=True)
class _Range:
    """Of a diagram's axis, in decades if it is logarithmic."""

    low: float
    high: float
    log: bool

    @classmethod
    def around(cls, arrays: list[Array], log: bool) -> "_Range":
        values = np.concatenate([np.empty(0), *arrays])
        values = np.log10(values[values > 0]) if log else values
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if values.size else (0, 1)
        margin = 0.05 * (high - low) if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 0.5
        return cls(low - margin, high + margin, log)

    def shares(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return ((np.log10(values) if self.log else values) - self.low) / (self.high - self.low)

    def axis(self, title: str) -> Axis:
        ticks = log_ticks(10**self.low, 10**self.high) if self.log else linear_ticks(self.low, self.high)
        return Axis(title, list(zip(self.shares(ticks).tolist(), numbers(ticks), strict=True)))


def _bounds(series: Series, log: bool) -> tuple[Array, Array]:
    """On a logarithmic axis an error is taken as that of the logarithm, times the value."""
    error = 0.0 if series.error is None else series.error
    if not log:
        return series.y - error, series.y + error
    with np.errstate(all="ignore"):
        factor = np.exp(np.minimum(error / series.y, 50))
    return series.y / factor, series.y * factor


def _series_marks(series: Series, colour: str, box: Box, x_range: _Range, y_range: _Range) -> Iterator[Mark]:
    x, y = x_range.shares(np.asarray(series.x)), y_range.shares(np.asarray(series.y))
    shown = np.isfinite(x) & np.isfinite(y)
    if not shown.any():
        return
    x, y = x[shown], y[shown]
    if series.error is not None:
        low, high = (np.nan_to_num(y_range.shares(b)[shown]).clip(0, 1) for b in _bounds(series, y_range.log))
        if series.line:
            yield Line(box.place(np.r_[x, x[::-1]], np.r_[low, high[::-1]]), colour, width=0, opacity=0.2)
        else:
            yield from (
                Line(box.place(at, np.array(ends)), colour) for at, *ends in zip(x, low, high, strict=True)
            )
    if series.line:
        yield Line(box.place(x, y), colour, width=2)
    else:
        crowded = len(x) > 300
        yield Dots(box.place(x, y), colour, 1.1 if crowded else 2.8, opacity=0.7 if crowded else 1)


def plot_panel(plot: Plot, frame: Box = SQUARE) -> Panel:
    box = frame._replace(width=frame.height if plot.square else frame.width + 60)
    xs, ys = [np.asarray(s.x, float) for s in plot.series], [np.asarray(s.y, float) for s in plot.series]
    if not plot.log_y:
        ys += [bound for series in plot.series for bound in _bounds(series, log=False)]
    x_range = _Range.around(xs + ys if plot.square else xs, plot.log_x)
    y_range = x_range if plot.square else _Range.around(ys, plot.log_y)
    x_axis, y_axis = x_range.axis(plot.x_label), y_range.axis(plot.y_label)
    across = np.array([0, 1])
    marks: list[Mark] = [Line(box.place(share, across), RULE) for share, _ in x_axis.ticks]
    marks += [Line(box.place(across, share), RULE) for share, _ in y_axis.ticks]
    legend: list[Mark] = []
    for index, series in enumerate(plot.series):
        colour = _SERIES_COLOURS[index % len(_SERIES_COLOURS)]
        marks += _series_marks(series, colour, box, x_range, y_range)
        if len(plot.series) > 1:
            y = box.top + 16 + 18 * index
            key = np.array([[box.right - 26, y], [box.right - 10, y]])
            legend.append(
                Line(key, colour, 2) if series.line else Dots(key.mean(0, keepdims=True), colour, 3)
            )
            legend.append(Text(box.right - 32, y, one_line(series.label, 50), "end"))
    return _panel(plot.title, "", frame, [*marks, *legend, *_axes(box, x_axis, y_axis)])
