"""A map in a box of a figure, with its colour bar."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from csi_imaging.arrays import Array
from csi_imaging.products.pictures.maps import Map
from csi_imaging.products.pictures.projections import Projection
from csi_imaging.products.pictures.scales import ColourScale
from csi_imaging.products.pictures.style import (
    FAINT_INK,
    Box,
    Heading,
    colour_map,
    linear_ticks,
    log_ticks,
    one_line,
    remove_marks,
    tick_labels,
)
from csi_imaging.wording import raised, typeset

_BLANK, _FADED, _RING = "#d5d8de", "#3b4150", "#6ee7f0"


class MapAxes:
    """They can show one map after another, which is much faster than making new ones."""

    def __init__(self, figure: Figure, frame: Box, projection: Projection, heading_size: int = 15) -> None:
        box, self._projection = projection.box_in(frame), projection
        self._axes = figure.add_axes(box.within(figure))
        self._axes.set_axis_off()  # The projection draws the coordinates.
        self._image = _image_in(self._axes, projection.extent)
        self._bar = figure.add_axes(box._replace(left=box.right + 9, width=12).within(figure))
        self._ramp = _image_in(self._bar, (0, 1, 0, 1))
        self._bar.xaxis.set_visible(False)
        self._bar.yaxis.tick_right()
        self._bar.yaxis.set_label_position("right")
        self._heading = Heading(figure, frame, heading_size)

    def show(self, shown: Map) -> None:
        axes, projection = self._axes, self._projection
        remove_marks(axes)
        raster = projection.raster(_colours(shown))
        self._image.set(
            data=raster, interpolation="antialiased" if raster.shape[1] > axes.bbox.width else "none"
        )
        if shown.rings is not None:
            axes.plot(*projection.locate(shown.rings), "o", ms=16, mfc="none", mec=_RING, alpha=0.85)
        if shown.vectors is not None:
            ends = np.array([projection.locate(each) for each in shown.vectors])
            ends = ends[
                ..., abs(ends[0, 0] - ends[1, 0]) < np.ptp(projection.extent[:2]) / 4
            ]  # Not across a seam.
            x, y = np.insert(ends, 2, np.nan, axis=0).transpose(1, 2, 0).reshape(2, -1)
            axes.plot(x, y, color="black", lw=2.2, alpha=0.6)
            axes.plot(x, y, color="white", lw=1)
        if shown.beam and (outline := projection.outline(shown.beam)) is not None:
            shares = outline / np.diff(np.reshape(projection.extent, (2, 2)))
            if np.ptp(shares, axis=1).max() < 0.5:
                corner = shares - shares.min(axis=1, keepdims=True) + 0.03
                axes.fill(*corner, transform=axes.transAxes, facecolor=("white", 0.85), edgecolor=FAINT_INK)
        self._show_scale(shown.scale, shown.unit)
        self._heading.show(shown.title, shown.remark)

    def _show_scale(self, scale: ColourScale, unit: str) -> None:
        if scale.knee and scale.high > 8 * scale.knee:
            rising = log_ticks(0.7 * scale.knee, scale.high)
            ticks = np.concatenate([-rising[::-1], [0], rising])
            ticks = ticks[ticks >= scale.low]
        else:
            ticks = linear_ticks(scale.low, scale.high)
        # A common power of ten keeps the labels short.
        largest = max(abs(scale.low), abs(scale.high))
        exponent = 0 if 0.05 <= largest < 1e4 else 3 * math.floor(math.log10(largest) / 3)
        self._ramp.set_data(colour_map(scale.colour_map)(np.linspace(0, 1, 256)[:, None], bytes=True))
        self._bar.set_yticks(_shares(scale, ticks), tick_labels(ticks / 10.0**exponent))
        factor = f"10{raised(exponent)} " if exponent else ""
        self._bar.set_ylabel(factor + typeset(one_line(unit, 40)), size=12, labelpad=4)


def _image_in(axes: Axes, extent: tuple[float, float, float, float]) -> AxesImage:
    image = axes.imshow([[0]], origin="lower", extent=extent, aspect="auto", interpolation="none")
    axes.set_autoscale_on(False)
    return image


def _shares(scale: ColourScale, values: Array) -> Array:
    norm = AsinhNorm(scale.knee, scale.low, scale.high) if scale.knee else Normalize(scale.low, scale.high)
    return np.ma.filled(norm(np.clip(values, scale.low, scale.high)), np.nan)


def _colours(shown: Map) -> Array:
    colours = colour_map(shown.scale.colour_map)(_shares(shown.scale, shown.values))
    if shown.opacity is not None:
        colours += (1 - np.nan_to_num(shown.opacity))[..., None] * (to_rgba(_FADED) - colours)
    colours[np.isnan(shown.values)] = to_rgba(_BLANK)
    return (255 * colours + 0.5).astype(np.uint8)
