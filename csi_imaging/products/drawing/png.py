"""A sheet as a PNG file."""

import struct
import zlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from csi_imaging.arrays import Array
from csi_imaging.products.drawing.marks import Dots, Line, Raster, Sheet, Text

_FINE = 3  # Pillow draws without antialiasing, so curves are drawn this much larger and reduced.
_ANCHORS = {"start": "lm", "middle": "mm", "end": "rm"}


@cache
def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """DejaVu Sans, which comes with matplotlib or else with the system, has the symbols that labels need."""
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    matplotlib = find_spec("matplotlib")
    bundled = Path((matplotlib and matplotlib.origin) or "").parent / "mpl-data" / "fonts" / "ttf" / name
    try:
        return ImageFont.truetype(bundled, size, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size)


def _raster(canvas: Image.Image, mark: Raster, corner: Array, zoom: int) -> None:
    size = (mark.box.width * zoom, mark.box.height * zoom)
    if mark.image.width > size[0] or mark.image.height > size[1]:
        image = mark.image.convert("RGB").resize(size, Image.Resampling.HAMMING)
    else:
        image = mark.image.resize(size, Image.Resampling.NEAREST)
    left, top = (corner + mark.box[:2]) * zoom
    canvas.paste(image, (int(left), int(top)))


def _text(canvas: Image.Image, mark: Text, corner: Array, zoom: int) -> None:
    font = _font(mark.size * zoom, mark.bold)
    x, y = (int(value) for value in np.round(np.add(corner, (mark.x, mark.y)) * zoom))
    if mark.upright:
        ImageDraw.Draw(canvas).text((x, y), mark.text, mark.colour, font, _ANCHORS[mark.anchor])
        return
    reach, height = int(font.getlength(mark.text)) // 2 + 2, mark.size * zoom
    mask = Image.new("L", (2 * reach, 2 * height))
    ImageDraw.Draw(mask).text((reach, height), mark.text, 255, font, "mm")
    canvas.paste(mark.colour, (x - height, y - reach), mask.transpose(Image.Transpose.ROTATE_90))


def _is_ruled(mark: Line | Dots) -> bool:
    """Thin, opaque and along the axes: such a line is sharpest without antialiasing."""
    plain = isinstance(mark, Line) and mark.width == 1 and mark.opacity == 1
    return plain and not np.diff(mark.points, axis=0).all(axis=1).any()


def _shape(canvas: Image.Image, mark: Line | Dots, corner: Array, zoom: int) -> None:
    points = (mark.points + corner) * zoom
    if _is_ruled(mark):
        ImageDraw.Draw(canvas).line(points.round().ravel().tolist(), mark.colour, zoom)
        return
    reach = (mark.width if isinstance(mark, Line) else mark.radius) * zoom
    origin = np.floor(points.min(axis=0) - reach - 1).astype(int)
    width, height = np.ceil(points.max(axis=0) + reach + 1).astype(int) - origin
    mask = Image.new("L", (width * _FINE, height * _FINE))
    draw, ink = ImageDraw.Draw(mask), round(255 * mark.opacity)
    fine, size = (points - origin) * _FINE, reach * _FINE
    if isinstance(mark, Dots):
        for x, y in fine:
            draw.ellipse(
                (x - size, y - size, x + size, y + size), None if mark.hollow else ink, ink, _FINE * zoom
            )
    elif mark.width:
        draw.line(fine.ravel().tolist(), ink, round(size))
    elif len(fine) > 2:
        draw.polygon(fine.ravel().tolist(), ink)
    canvas.paste(mark.colour, (int(origin[0]), int(origin[1])), mask.reduce(_FINE))


def paint(sheet: Sheet, zoom: int = 1) -> Image.Image:
    canvas = Image.new("RGB", (sheet.size[0] * zoom, sheet.size[1] * zoom), "white")
    for mark, corner in sheet.placed():
        if isinstance(mark, Raster):
            _raster(canvas, mark, corner, zoom)
        elif isinstance(mark, Text):
            _text(canvas, mark, corner, zoom)
        elif len(mark.points):
            _shape(canvas, mark, corner, zoom)
    return canvas


def write_png(canvas: Image.Image, path: Path) -> None:
    """With unfiltered rows. Pillow's writer takes twice the time, and holds the interpreter's lock."""
    rows = np.pad(np.asarray(canvas).reshape(canvas.height, -1), [(0, 0), (1, 0)])
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", *canvas.size, 8, 2, 0, 0, 0),  # 8 bits each of red, green and blue
        b"IDAT": zlib.compress(rows.data, level=1),
        b"IEND": b"",
    }
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        for kind, data in chunks.items():
            file.write(
                struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
            )
