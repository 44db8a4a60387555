"""NAME-overview.png: data, sky, uncertainty, residual and spectrum at a glance."""

from collections.abc import Mapping
from typing import Any

from csi_imaging.products.drawing.marks import FAINT_INK, Sheet, Text, one_line
from csi_imaging.products.drawing.panels import SQUARE
from csi_imaging.products.views import DATA_IMAGES, Views
from csi_imaging.wording import figure_rows, typeset

_ALARM = "#c01530"


def overview_of(views: Views, summary: Mapping[str, Any]) -> Sheet:
    data = [name for name in DATA_IMAGES if name in views.maps][:1]
    names = [name for name in (*data, "sky", "std", "residual", "significance") if name in views.maps]
    panels = (*(views.maps[name] for name in names), views.spectrum)
    columns = 3 if panels[0].width < 2 * SQUARE.width and len(panels) > 4 else 2
    left, right = SQUARE.left, columns * panels[0].width - 30
    rows = figure_rows(summary)
    fit = [row for row in rows if "χ²" in row[0]]
    figures = "     ".join(f"{label} {typeset(text)}" for label, text in (rows[0], *fit))
    banner = [
        Text(left, 34, one_line(views.title, right // 32), "start", size=24, bold=True),
        Text(left, 64, one_line(views.subtitle, right // 10), "start", size=14, colour=FAINT_INK),
        Text(right, 36, figures, "end", size=17),
    ]
    if not summary["converged"]:
        banner.append(Text(right, 64, "NOT CONVERGED", "end", size=17, colour=_ALARM, bold=True))
    return Sheet(panels, columns, tuple(banner), banner_height=86)
