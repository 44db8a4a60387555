"""A result's two pictures, the overview and the report, from panels that are drawn once."""

from collections.abc import Mapping
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

from PIL import Image

from csi_imaging.products.overview import overview_of
from csi_imaging.products.pictures.panels import SQUARE, WIDE, Panels, frame_for, png_of
from csi_imaging.products.pictures.projections import projection_of
from csi_imaging.products.report import source_places, write_report
from csi_imaging.products.views import Views


def write_pictures(views: Views, summary: Mapping[str, Any], folder: Path, beside: Executor) -> None:
    """matplotlib draws in this thread, and `beside` compresses what it has drawn."""
    shape, geometry = views.lead.model.shape, views.lead.geometry
    projection = projection_of(geometry, shape) if geometry or len(shape) > 1 else None
    frame = frame_for(projection) if projection else WIDE
    panels = Panels(frame, projection)
    squares = panels if frame == SQUARE else Panels(SQUARE)

    def packed(picture: Image.Image) -> tuple[Image.Image, Future[bytes]]:
        return picture, beside.submit(png_of, picture)

    maps = {name: packed(panels.paint(shown)) for name, shown in views.maps.items()}
    plots = [packed(squares.paint(views.spectrum))]
    spectrum = plots[0][0] if frame == SQUARE else panels.paint(views.spectrum)
    _, overview = packed(
        overview_of(views, [*(maps[name][0] for name in views.at_a_glance), spectrum], summary)
    )
    plots += [packed(squares.paint(plot)) for plot in views.plots]
    (folder / "overview.png").write_bytes(overview.result())
    pngs = ([png.result() for _, png in group] for group in (maps.values(), plots))
    write_report(
        views, summary, *pngs, spots=panels.spots(source_places(views.lead)), path=folder / "report.html"
    )
