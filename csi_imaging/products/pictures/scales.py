"""Which range of an image gets the colours."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array

# Names for `style.colour_map`. Lightness rises steadily along the first two, also for colour-blind readers.
BRIGHTNESS, UNCERTAINTY, SIGNED = "inferno", "depth", "RdBu_r"
_MOST_DECADES = 4  # A stretch over more would give the faintest noise most of the colours.


@dataclass(frozen=True)
class ColourScale:
    low: float
    high: float
    colour_map: str
    knee: float | None = None
    """Linear below it and logarithmic above: an asinh stretch. None is linear throughout."""


def _finite(values: Array) -> Array:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return finite if finite.size else np.zeros(1)


def bright_scale(values: Array, colour_map: str = BRIGHTNESS, detected: Array | None = None) -> ColourScale:
    """For images with a few bright pixels: the knee lies where the faintest quarter of the flux ends.

    It is lower if over three quarters of the `detected` pixels would lie under it.
    """
    finite = _finite(values)
    high = finite.max() if finite.max() > 0 else 1.0
    rising = np.sort(np.maximum(finite[:: 1 + finite.size // 70_000], 0))
    knee = rising[np.searchsorted(np.cumsum(rising), 0.25 * rising.sum())]
    knee = min(knee, np.quantile(rising, 0.999))  # a core may hold most of the flux, and would hide its jet
    if detected is not None and detected.any():
        knee = min(knee, np.quantile(_finite(values[detected]), 0.75))
    knee = max(knee, high / 10**_MOST_DECADES)
    return ColourScale(max(min(np.quantile(finite, 0.01), 0.0), -knee), high, colour_map, knee)


def signed_scale(values: Array) -> ColourScale:
    sizes = np.abs(_finite(values))
    high = float(np.quantile(sizes, 0.999)) or float(sizes.max()) or 1.0
    return ColourScale(-high, high, SIGNED)


def plain_scale(values: Array, colour_map: str = BRIGHTNESS) -> ColourScale:
    """Linear over the bulk of the values."""
    low, high = np.quantile(_finite(values), [0.001, 0.999])
    flat = high - low <= 1e-6 * abs(high)
    return ColourScale(low - (abs(low) or 1.0) if flat else low, high, colour_map)
