"""NAME-overview.png: data, sky, uncertainty, residual and spectrum at a glance."""

from collections.abc import Mapping, Sequence
from typing import Any

from PIL import Image

from csi_imaging.products.pictures.panels import SQUARE, ZOOM
from csi_imaging.products.pictures.style import ALARM, FAINT_INK, house_style, new_figure, painted, write_text
from csi_imaging.products.views import Views
from csi_imaging.wording import figure_rows, typeset

BANNER_HEIGHT = 86


def overview_of(views: Views, panels: Sequence[Image.Image], summary: Mapping[str, Any]) -> Image.Image:
    """The panels, which are of one size, in rows under a banner."""
    width, height = panels[0].size
    columns = 3 if width < 1.4 * height and len(panels) > 4 else 2
    banner = _banner(views, summary, columns * width / ZOOM)
    sheet = Image.new("RGB", (columns * width, banner.height + height * -(-len(panels) // columns)), "white")
    sheet.paste(banner)
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        sheet.paste(panel, (column * width, banner.height + row * height))
    return sheet


def _banner(views: Views, summary: Mapping[str, Any], width: float) -> Image.Image:
    left, right = SQUARE.left, width - 30
    rows = figure_rows(summary)
    fit = [row for row in rows if "χ²" in row[0]]
    figures = "     ".join(f"{label} {typeset(text)}" for label, text in (rows[0], *fit))
    with house_style():
        figure = new_figure(width, BANNER_HEIGHT, ZOOM)
        write_text(figure, left, 42, views.title, right / 32, size=24, weight="bold")
        write_text(figure, left, 69, views.subtitle, right / 10, size=14, color=FAINT_INK)
        write_text(figure, right, 42, figures, ha="right", size=17)
        if not summary["converged"]:
            write_text(figure, right, 69, "NOT CONVERGED", ha="right", size=17, color=ALARM, weight="bold")
        return painted(figure)
