"""A plot in a box of a figure."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Plot, Series
from csi_imaging.products.pictures.style import (
    Box,
    Heading,
    label_axes,
    linear_ticks,
    log_ticks,
    one_line,
    remove_marks,
    tick_labels,
)

_COLOURS = ("#2563a8", "#e0672b", "#2f9e77", "#8a56b8", "#7b8494")
_MOST_KEYS = 32  # A longer legend would hide the plot.
_LABEL_ROOM = 6  # in letters. Longer tick labels are set smaller.
_CROWD = 300  # More points than this are drawn small.


class PlotAxes:
    """They can show one plot after another, which is much faster than making new ones."""

    def __init__(self, figure: Figure, box: Box) -> None:
        self._axes, self._heading = figure.add_axes(box.within(figure)), Heading(figure, box)
        self._axes.grid()

    def show(self, plot: Plot) -> None:
        remove_marks(self._axes)
        _set_ranges(self._axes, plot)
        _draw_all_series(self._axes, plot)
        label_axes(self._axes, plot.x_label, plot.y_label)
        self._heading.show(plot.title)


def _set_ranges(axes: Axes, plot: Plot) -> None:
    xs, ys = [np.asarray(s.x, float) for s in plot.series], [np.asarray(s.y, float) for s in plot.series]
    if not plot.log_y:
        ys += [bound for series in plot.series for bound in _bounds(series, log=False)]
    x_limits, y_limits = _limits(xs, plot.log_x), _limits(ys, plot.log_y)
    if plot.square:
        y_limits = _limits(xs + ys, log=False)
        x_limits = y_limits.mean() + (y_limits - y_limits.mean()) * axes.bbox.width / axes.bbox.height
    for name, axis, limits, log in (
        ("x", axes.xaxis, x_limits, plot.log_x),
        ("y", axes.yaxis, y_limits, plot.log_y),
    ):
        axes.set(**{f"{name}lim": (1, 2)})  # The last plot's might not suit a logarithm.
        axes.set(**{f"{name}scale": "log" if log else "linear"})
        ticks = log_ticks(*limits) if log else linear_ticks(*limits)
        labels = tick_labels(ticks)
        longest = max([_LABEL_ROOM, *map(len, labels)])
        axis.set_ticks(ticks, labels, size=12 * _LABEL_ROOM / longest)
        axes.set(**{f"{name}lim": tuple(limits)})
    axes.minorticks_off()


def _draw_all_series(axes: Axes, plot: Plot) -> None:
    many, crowded = len(plot.series) > len(_COLOURS), sum(len(s.x) for s in plot.series) > _CROWD
    colours = colormaps["turbo"](np.linspace(0.05, 0.95, len(plot.series))) if many else _COLOURS
    keys = [
        (_draw_series(axes, series, colour, plot.log_y, crowded), one_line(series.label, 50))
        for series, colour in zip(plot.series, colours, strict=False)
    ]
    if 1 < len(keys := [key for key in keys if key[1]]) <= _MOST_KEYS:
        compact = {"fontsize": 9, "ncols": math.ceil(len(keys) / 7), "columnspacing": 0.8} if many else {}
        axes.legend(*zip(*keys, strict=True), loc="upper right", handlelength=1.3, **compact)


def _limits(arrays: list[Array], log: bool) -> Array:
    values = np.concatenate([np.empty(0), *arrays])
    values = np.log10(values[values > 0]) if log else values
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0, 1)
    margin = 0.05 * (high - low) if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 0.5
    limits = np.array([low - margin, high + margin])
    return 10**limits if log else limits


def _bounds(series: Series, log: bool) -> tuple[Array, Array]:
    """On a logarithmic axis an error is taken as that of the logarithm, times the value."""
    error = 0.0 if series.error is None else series.error
    if not log:
        return series.y - error, series.y + error
    with np.errstate(all="ignore"):
        factor = np.exp(np.minimum(error / series.y, 50))
    return series.y / factor, series.y * factor


def _draw_series(axes: Axes, series: Series, colour: str, log: bool, crowded: bool) -> Artist:
    if series.error is not None and series.line:
        axes.fill_between(series.x, *_bounds(series, log), color=colour, alpha=0.2, linewidth=0)
    elif series.error is not None:
        axes.vlines(series.x, *_bounds(series, log), color=colour, linewidth=1)
    if series.line and len(series.x) > 1:
        return axes.plot(series.x, series.y, color=colour, linewidth=1.2 if crowded else 2)[0]
    size, alpha = (2.2, 0.7) if crowded else (5.6, 1)
    return axes.plot(series.x, series.y, "o", color=colour, ms=size, mew=0, alpha=alpha)[0]
