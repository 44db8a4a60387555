"""Maps and plots as panels for the screen, all of one of two sizes, and as a sheet for print."""

import io
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from string import ascii_lowercase

import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from PIL import Image

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Plot
from csi_imaging.products.pictures.map_axes import MapAxes
from csi_imaging.products.pictures.maps import Map
from csi_imaging.products.pictures.plot_axes import PlotAxes
from csi_imaging.products.pictures.projections import Projection
from csi_imaging.products.pictures.style import (
    FAINT_INK,
    Box,
    house_style,
    new_figure,
    painted,
    write_text,
)

SQUARE = Box(76, 38, 400, 400)
WIDE = Box(76, 38, 660, 330)
ZOOM = 1.5
# A sheet of these, printed across a journal's page, has letters of over 6 points.
_PRINTED = {SQUARE: Box(66, 50, 220, 220), WIDE: Box(66, 50, 370, 185)}
_RIGHT_MARGIN, _BOTTOM_MARGIN = 90, 56


def frame_for(projection: Projection) -> Box:
    return WIDE if projection.aspect > 1.4 else SQUARE


class Panels:
    """Paints panels of one size. The figures are kept from one to the next, and the sky's axes drawn once."""

    def __init__(self, frame: Box, projection: Projection | None = None) -> None:
        self._frame, self._projection = frame, projection

    def paint(self, shown: Map | Plot) -> Image.Image:
        with house_style():
            if isinstance(shown, Plot):
                figure, plot_axes = self._for_plots
                plot_axes.show(shown)
                return painted(figure).convert("RGB")
            figure, map_axes, coordinates = self._for_maps
            map_axes.show(shown)
            return Image.alpha_composite(painted(figure), coordinates).convert("RGB")

    def spots(self, places: SkyCoord | None) -> Array:
        """Where they lie on a map's panel, as shares of its width and height from the top left."""
        if places is None or (projection := self._projection) is None:
            return np.zeros((0, 2))
        left, bottom, width, height = projection.box_in(self._frame).within(self._for_maps[0])
        (x, y), (x0, x1, y0, y1) = projection.locate(places), projection.extent
        return np.c_[left + width * (x - x0) / (x1 - x0), 1 - bottom - height * (y - y0) / (y1 - y0)]

    def _figure(self) -> Figure:
        frame = self._frame
        return new_figure(frame.right + _RIGHT_MARGIN, frame.top + frame.height + _BOTTOM_MARGIN, ZOOM)

    @cached_property
    def _for_plots(self) -> tuple[Figure, PlotAxes]:
        figure = self._figure()
        return figure, PlotAxes(figure, self._frame._replace(width=self._frame.width + 60))  # no colour bar

    @cached_property
    def _for_maps(self) -> tuple[Figure, MapAxes, Image.Image]:
        assert self._projection is not None
        figure, overlay = self._figure(), self._figure()
        overlay.set_facecolor("none")
        self._projection.draw_axes(overlay, self._frame)
        return figure, MapAxes(figure, self._frame, self._projection), painted(overlay)


def png_of(picture: Image.Image) -> bytes:
    file = io.BytesIO()
    picture.save(file, "png", compress_type=zlib.Z_RLE)  # the fastest, and no larger
    return file.getvalue()


def write_sheet(maps: Sequence[Map], projection: Projection, heading: str, paths: Sequence[Path]) -> None:
    """Lettered maps that share their axes, in the format of each path's suffix."""
    screen = frame_for(projection)
    columns, frame = 3 if screen == SQUARE and len(maps) != 4 else 2, _PRINTED[screen]
    across, down, rows = frame.width + _RIGHT_MARGIN, frame.height + 36, -(-len(maps) // columns)
    with house_style():
        figure = new_figure(frame.left + columns * across, frame.top + rows * down + 20, zoom=3)
        write_text(figure, frame.left, 18, heading, columns * across / 7, color=FAINT_INK)
        for number, (letter, shown) in enumerate(zip(cycle(ascii_lowercase), maps)):
            row, column = divmod(number, columns)
            box = frame._replace(left=frame.left + column * across, top=frame.top + row * down)
            MapAxes(figure, box, projection, 13).show(replace(shown, title=f"({letter}) {shown.title}"))
            projection.draw_axes(figure, box, labelled=(number + columns >= len(maps), column == 0))
        for path in paths:
            figure.savefig(path)
