"""NAME-report.html: one page that needs no network."""

import base64
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from csi_imaging.products.findings import Reconstruction
from csi_imaging.products.views import Views
from csi_imaging.wording import figure_rows, position_decimals, typeset, with_error

_MOST_SOURCES = 200  # The page is for reading; NAME-points.fits holds them all.


def _catalogue_rows(result: Reconstruction) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    for lon, lat, flux, std, *errors in result.points[:_MOST_SOURCES].iterrows():
        decimals = position_decimals(min(errors[:2]))
        place = f"{lon:.{decimals}f}", f"{lat:+.{decimals}f}"
        rows.append((*place, typeset(with_error(flux, std)), f"{3600 * max(errors[:2]):.2g}"))
    return rows


def write_report(
    views: Views, summary: Mapping[str, Any], maps: Sequence[bytes], plots: Sequence[bytes], *, path: Path
) -> None:
    """`maps` and `plots` are PNG files, in the order of the views. The spectrum is the first plot."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    settings = {key: value for key, value in summary["settings"].items() if value is not None}
    page = environment.get_template("report.html").render(
        views=views,
        summary=summary,
        figures=[(label, typeset(text)) for label, text in figure_rows(summary)],
        sources=_catalogue_rows(views.lead) if views.lead.geometry is not None else [],
        settings={key: json.dumps(value, ensure_ascii=False).strip('"') for key, value in settings.items()},
        maps=list(zip(views.maps.values(), maps, strict=True)),
        plots=list(zip((views.spectrum, *views.plots), plots, strict=True)),
        base64=lambda png: base64.b64encode(png).decode(),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
