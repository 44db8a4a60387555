"""NAME-report.html: one page that needs no network."""

import base64
import json
import math
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.products.findings import Reconstruction
from csi_imaging.products.views import Views
from csi_imaging.wording import figure_rows, position_decimals, typeset, with_error

_MOST_SOURCES = 1000  # The page is for reading; NAME-sources.fits holds them all.
Cell = tuple[str, float | str]
"""What it shows, and what it is sorted by."""


def _catalogue(result: Reconstruction) -> tuple[list[str], list[list[Cell]]]:
    """The headings and the rows."""
    table = result.sources[:_MOST_SOURCES]
    lon, lat = table.colnames[1:3]
    unit, factor = ("pixels", 1) if result.geometry is None else ("arcsec", 3600)
    indexed = [name for name in ("ALPHA",) if name in table.colnames]
    headings = [
        "Name",
        *(f"{name} ({table[name].unit})" for name in (lon, lat)),
        f"Flux ({result.unit.flux})",
    ]
    headings += ["σ", f"Size ({unit})", f"Position error ({unit})", *["α"] * len(indexed)]
    rows = []
    for row in table:
        errors, limit = [row[f"{name}_ERR"] for name in (lon, lat)], row["UPPER_LIMIT"]
        decimals = 2 if result.geometry is None else position_decimals(min(errors))
        flux = with_error(row["FLUX"], row["FLUX_ERR"]) if math.isnan(limit) else f"< {limit:.2g}"
        size = " × ".join(f"{factor * row[name]:.3g}" for name in ("MAJOR", "MINOR"))
        rows.append(
            [
                (row["NAME"], row["NAME"]),
                (f"{row[lon]:.{decimals}f}", row[lon]),
                (f"{row[lat]:+.{decimals}f}", row[lat]),
                (typeset(flux), row["FLUX"]),
                (f"{row['SIGNIFICANCE']:.1f}", row["SIGNIFICANCE"]),
                (size, row["MAJOR"]) if row["EXTENDED"] else ("unresolved", 0),
                (f"{factor * max(errors):.2g}", max(errors)),
                *((typeset(with_error(row[name], row[f"{name}_ERR"])), row[name]) for name in indexed),
            ]
        )
    return headings, rows


def source_places(result: Reconstruction) -> SkyCoord | None:
    """Of the rows that the report shows."""
    table = result.sources[:_MOST_SOURCES]
    if result.geometry is None or not len(table):
        return None
    return SkyCoord(*(table[name].data for name in table.colnames[1:3]), unit="deg")


def write_report(
    views: Views,
    summary: Mapping[str, Any],
    maps: Sequence[bytes],
    plots: Sequence[bytes],
    *,
    spots: Array,
    path: Path,
) -> None:
    """`maps` and `plots` are PNG files, in the order of the views. The spectrum is the first plot.

    `spots` are the x and y of `source_places` on a map, as shares of its width and height.
    """
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    settings = {key: value for key, value in summary["settings"].items() if value is not None}
    headings, rows = _catalogue(views.lead)
    page = environment.get_template("report.html").render(
        views=views,
        summary=summary,
        figures=[(label, typeset(text)) for label, text in figure_rows(summary)],
        headings=headings,
        sources=list(zip_longest(rows, np.round(100 * spots, 2).tolist())),
        source_count=len(views.lead.sources),
        settings={key: json.dumps(value, ensure_ascii=False).strip('"') for key, value in settings.items()},
        maps=list(zip(views.maps.values(), maps, strict=True)),
        plots=list(zip((views.spectrum, *views.plots), plots, strict=True)),
        base64=lambda png: base64.b64encode(png).decode(),
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
