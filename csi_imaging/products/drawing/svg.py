"""A panel as SVG, to stand inside a page. Its title and texts are escaped."""

import base64
import io

from markupsafe import Markup, escape

from csi_imaging.arrays import Array
from csi_imaging.products.drawing.marks import Dots, Line, Mark, Panel, Raster, Text


def _raster(mark: Raster) -> str:
    buffer, box = io.BytesIO(), mark.box
    mark.image.save(buffer, "PNG", compress_level=1)
    rendering = "pixelated" if mark.image.width <= box.width else "auto"
    return (
        f'<image x="{box.left}" y="{box.top}" width="{box.width}" height="{box.height}" '
        f'preserveAspectRatio="none" image-rendering="{rendering}" '
        f'href="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
    )


def _text(mark: Text) -> str:
    return (
        f'<text transform="translate({mark.x:.1f} {mark.y:.1f}) rotate({0 if mark.upright else -90})" '
        f'text-anchor="{mark.anchor}" dy=".35em" font-size="{mark.size}" fill="{mark.colour}" '
        f'font-weight="{"bold" if mark.bold else "normal"}">{escape(mark.text)}</text>'
    )


def _pairs(points: Array) -> list[str]:
    return [f"{x:.1f} {y:.1f}" for x, y in points.tolist()]


def _path(mark: Line | Dots) -> str:
    if isinstance(mark, Line):
        path, width = "M" + "L".join(_pairs(mark.points)), mark.width
    else:
        r = mark.radius  # A solid dot is a line of no length with round ends.
        shape = f"m{-r} 0a{r} {r} 0 1 0 {2 * r} 0a{r} {r} 0 1 0 {-2 * r} 0" if mark.hollow else "h0"
        path, width = "".join(f"M{pair}{shape}" for pair in _pairs(mark.points)), 1 if mark.hollow else 2 * r
    paint = f'fill="none" stroke="{mark.colour}" stroke-width="{width}"' if width else f'fill="{mark.colour}"'
    return f'<path d="{path}" {paint} opacity="{mark.opacity}"/>'


def _element(mark: Mark) -> str:
    if isinstance(mark, Raster):
        return _raster(mark)
    return _text(mark) if isinstance(mark, Text) else _path(mark)


def svg(panel: Panel) -> Markup:
    return Markup(
        f'<svg viewBox="0 0 {panel.width} {panel.height}" role="img" aria-label="{escape(panel.title)}" '
        f'stroke-linecap="round" stroke-linejoin="round">{"".join(map(_element, panel.marks))}</svg>'
    )
