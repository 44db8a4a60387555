"""A panel as SVG, to stand inside a page."""

import base64
import io

from markupsafe import Markup

from csi_imaging.arrays import Array
from csi_imaging.products.drawing.marks import Dots, Line, Mark, Panel, Raster, Text

# Markup.format escapes every value that it is given.
_PANEL = Markup('<svg viewBox="0 0 {0.width} {0.height}" role="img" aria-label="{0.title}">{1}</svg>')
_RASTER = Markup(
    '<image x="{0.left}" y="{0.top}" width="{0.width}" height="{0.height}" preserveAspectRatio="none" '
    'image-rendering="{1}" href="data:image/png;base64,{2}"/>'
)
_TEXT = Markup(
    '<text transform="translate({0.x:.1f} {0.y:.1f}) rotate({1})" text-anchor="{0.anchor}" dy=".35em" '
    'font-size="{0.size}" font-weight="{2}" fill="{0.colour}">{0.text}</text>'
)
_STROKE = Markup(
    '<path d="{1}" fill="none" stroke="{0.colour}" stroke-width="{2}" opacity="{0.opacity}" '
    'stroke-linecap="round" stroke-linejoin="round"/>'
)
_FILL = Markup('<path d="{1}" fill="{0.colour}" opacity="{0.opacity}"/>')


def _pairs(points: Array) -> list[str]:
    return [f"{x:.1f} {y:.1f}" for x, y in points.tolist()]


def _raster(mark: Raster) -> Markup:
    buffer = io.BytesIO()
    mark.image.save(buffer, "PNG", compress_level=1)
    rendering = "pixelated" if mark.image.width <= mark.box.width else "auto"
    return _RASTER.format(mark.box, rendering, base64.b64encode(buffer.getvalue()).decode())


def _dots(mark: Dots) -> Markup:
    r = mark.radius
    shape = f"m{-r} 0a{r} {r} 0 1 0 {2 * r} 0a{r} {r} 0 1 0 {-2 * r} 0" if mark.hollow else "h0"
    path = "".join(f"M{pair}{shape}" for pair in _pairs(mark.points))
    return _STROKE.format(mark, path, 1 if mark.hollow else 2 * r)


def _element(mark: Mark) -> Markup:
    match mark:
        case Raster():
            return _raster(mark)
        case Dots():
            return _dots(mark)
        case Text():
            return _TEXT.format(mark, 0 if mark.upright else -90, "bold" if mark.bold else "normal")
        case Line():
            return (_STROKE if mark.width else _FILL).format(
                mark, "M" + "L".join(_pairs(mark.points)), mark.width
            )


def svg(panel: Panel) -> Markup:
    return _PANEL.format(panel, Markup().join(map(_element, panel.marks)))
