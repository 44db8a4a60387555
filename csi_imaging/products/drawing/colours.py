"""From values to colours."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image, ImageColor

from csi_imaging.arrays import Array
from csi_imaging.products.drawing.ticks import (
    Axis,
    common_exponent,
    linear_ticks,
    log_ticks,
    number,
    scaled_title,
)

Palette = tuple[str, ...]

# Lightness rises evenly along the first two, and they stay apart for colour-blind readers.
GLOW: Palette = (
    "#03030c",
    "#1d1147",
    "#51167a",
    "#87277d",
    "#bd3a66",
    "#e85b42",
    "#fa9226",
    "#fbca50",
    "#fdfbd4",
)
DEPTH: Palette = ("#080d1c", "#17275a", "#1c4a84", "#1f7196", "#2b989e", "#55bca2", "#a3dcb4", "#f0f9dc")
SIGNED: Palette = ("#12336b", "#3a7cb8", "#a2c8e2", "#f7f6f3", "#f3b595", "#cf5843", "#700f25")

_LEVELS = 253
MUTED, BLANK, OUTSIDE = range(_LEVELS, 256)
_SPECIAL_COLOURS = ("#3b4150", "#d5d8de", "#ffffff")
_MOST_DECADES = 4  # A stretch over more would give the faintest noise most of the colours.


@cache
def _table(palette: Palette) -> bytes:
    anchors = np.array([ImageColor.getrgb(colour) for colour in palette])
    places = np.linspace(0, len(palette) - 1, _LEVELS)
    ramp = np.column_stack([np.interp(places, range(len(palette)), channel) for channel in anchors.T])
    return np.vstack([ramp.round(), [*map(ImageColor.getrgb, _SPECIAL_COLOURS)]]).astype(np.uint8).tobytes()


@dataclass(frozen=True)
class ColourScale:
    low: float
    high: float
    palette: Palette
    knee: float | None = None
    """Linear below it and logarithmic above: an asinh stretch. None is linear throughout."""

    def shares(self, values: Array) -> Array:
        def stretch(x: Array | float) -> Array:
            return np.arcsinh(x / self.knee) if self.knee else np.asarray(x)

        return (stretch(values) - stretch(self.low)) / (stretch(self.high) - stretch(self.low))

    def levels(self, values: Array) -> Array:
        shares = np.clip(self.shares(values), 0, 1)
        return np.where(np.isnan(shares), BLANK, shares * (_LEVELS - 1) + 0.5).astype(np.uint8)

    def image(self, levels: Array) -> Image.Image:
        """Row 0 is at the bottom, as in FITS."""
        image = Image.fromarray(np.ascontiguousarray(levels[::-1]))
        image.putpalette(_table(self.palette))
        return image

    def bar(self) -> Image.Image:
        return self.image(np.arange(_LEVELS, dtype=np.uint8)[:, None])

    def axis(self, unit: str) -> Axis:
        if self.knee and self.high > 8 * self.knee:
            rising = log_ticks(0.7 * self.knee, self.high)
            values = np.concatenate([-rising[::-1], [0], rising])
            values = values[values >= self.low]
        else:
            values = linear_ticks(self.low, self.high)
        exponent = common_exponent(max(abs(self.low), abs(self.high)))
        labels = [number(value / 10.0**exponent) for value in values]
        return Axis(
            scaled_title(unit, exponent), list(zip(self.shares(values).tolist(), labels, strict=True))
        )


def _finite(values: Array) -> Array:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return finite if finite.size else np.zeros(1)


def bright_scale(values: Array, palette: Palette = GLOW) -> ColourScale:
    """For images with a few bright pixels: the knee lies where the faintest quarter of the flux ends."""
    finite = _finite(values)
    high = finite.max() if finite.max() > 0 else 1.0
    rising = np.sort(np.maximum(finite[:: 1 + finite.size // 70_000], 0))
    knee = rising[np.searchsorted(np.cumsum(rising), 0.25 * rising.sum())]
    knee = min(knee, np.quantile(rising, 0.999))  # a core may hold most of the flux, and would hide its jet
    knee = max(knee, high / 10**_MOST_DECADES)
    return ColourScale(max(min(np.quantile(finite, 0.01), 0.0), -knee), high, palette, knee)


def signed_scale(values: Array) -> ColourScale:
    sizes = np.abs(_finite(values))
    high = float(np.quantile(sizes, 0.999)) or float(sizes.max()) or 1.0
    return ColourScale(-high, high, SIGNED)


def plain_scale(values: Array, palette: Palette) -> ColourScale:
    """Linear over the bulk of the values."""
    low, high = np.quantile(_finite(values), [0.001, 0.999])
    flat = high - low <= 1e-6 * abs(high)
    return ColourScale(low - (abs(low) or 1.0) if flat else low, high, palette)
