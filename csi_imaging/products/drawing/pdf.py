"""A sheet as a vector PDF, for print."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from csi_imaging.arrays import Array
from csi_imaging.products.drawing.marks import Dots, Mark, Raster, Sheet, Text

_POINTS_AN_INCH = 72  # So one of the sheet's pixels is one point, the unit of fonts and line widths.
_ANCHORS = {"start": "left", "middle": "center", "end": "right"}


def _draw(axes: Axes, mark: Mark, corner: Array) -> None:
    if isinstance(mark, Raster):
        left, top = corner + mark.box[:2]
        extent = (left, left + mark.box.width, top + mark.box.height, top)
        axes.imshow(
            np.asarray(mark.image.convert("RGB")), extent=extent, interpolation="none", origin="upper"
        )
    elif isinstance(mark, Text):
        style = {"size": mark.size, "weight": "bold" if mark.bold else "normal", "color": mark.colour}
        place = {"ha": _ANCHORS[mark.anchor], "va": "center", "rotation": 0 if mark.upright else 90}
        axes.text(corner[0] + mark.x, corner[1] + mark.y, mark.text, style | place, parse_math=False)
    else:
        x, y = (mark.points + corner).T
        if isinstance(mark, Dots):
            face = "none" if mark.hollow else mark.colour
            axes.plot(x, y, "o", ms=2 * mark.radius, mec=mark.colour, mfc=face, alpha=mark.opacity)
        elif mark.width:
            axes.plot(x, y, color=mark.colour, linewidth=mark.width, alpha=mark.opacity)
        else:
            axes.fill(x, y, color=mark.colour, linewidth=0, alpha=mark.opacity)


def write_pdf(sheet: Sheet, path: Path) -> None:
    width, height = sheet.size
    with matplotlib.rc_context({"pdf.fonttype": 42, "text.usetex": False}):  # Journals refuse Type 3 fonts.
        figure = Figure(figsize=(width / _POINTS_AN_INCH, height / _POINTS_AN_INCH))
        axes = figure.add_axes((0, 0, 1, 1))
        for mark, corner in sheet.placed():
            _draw(axes, mark, corner)
        axes.set(xlim=(0, width), ylim=(height, 0))
        axes.set_axis_off()
        figure.savefig(path, format="pdf")
