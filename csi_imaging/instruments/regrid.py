"""Maps from their own pixels onto the sky's."""

import math
from collections.abc import Iterator

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import (
    BareGrid,
    FlatGeometry,
    HealpixGeometry,
    MapGrid,
    same_frame,
    same_pixels,
)
from csi_imaging.errors import InputError

MOST_PROBES = 8
"""Along each side of a pixel, when the map's own pixels are smaller."""
MOST_SCATTERED = 50_000_000
"""Counts that may be moved one by one."""


def resampled(values: Array, source: MapGrid, target: MapGrid, name: str, smooth: bool = True) -> Array:
    """The mean of the map over each of the target's pixels: NaN where it has no value.

    It is interpolated if `smooth`, and otherwise taken to be level within its own pixels.
    """
    if same_pixels(source, target):
        return np.asarray(values, float)
    if isinstance(source, BareGrid) or isinstance(target, BareGrid):
        raise InputError(
            f"{name} has shape {source.shape} and the image {target.shape}, "
            "and one of them has no sky coordinates",
            "Give both the same shape, or both a celestial WCS",
        )
    probes = min(math.ceil(max(target.spacing) / min(source.spacing) - 0.01), MOST_PROBES)
    total, count = np.zeros(target.shape), 0
    for places in _probes(target, max(probes, 1)):
        pixels = source.locate(places)
        found = _interpolated(values, source, places) if smooth else values.ravel()[pixels]
        total += np.where(pixels >= 0, found, np.nan)
        count += 1
    return total / count


def _probes(grid: FlatGeometry | HealpixGeometry, side: int) -> Iterator[SkyCoord]:
    """Places spread evenly over every pixel, one for each at a time."""
    if isinstance(grid, FlatGeometry):
        y, x = np.indices(grid.shape)
        steps = (np.arange(side) + 0.5) / side - 0.5
        yield from (grid.wcs.pixel_to_world(x + dx, y + dy) for dy in steps for dx in steps)
        return
    fine = HealpixGeometry(grid.nside * side, grid.frame).pixels
    x, y, face = grid.pixels.pix2xyf(np.arange(grid.shape[0])).T
    for dx, dy in np.ndindex(side, side):
        colatitude, lon = fine.pix2ang(fine.xyf2pix(np.column_stack([x * side + dx, y * side + dy, face]))).T
        yield SkyCoord(lon, np.pi / 2 - colatitude, unit="rad", frame=grid.frame)


def _interpolated(values: Array, source: FlatGeometry | HealpixGeometry, places: SkyCoord) -> Array:
    """Bilinear among the pixels that have a value; blank and zero pixels stay so, edges and all."""
    own = values.ravel()[source.locate(places)]
    present = np.isfinite(values) & (values != 0)
    layers = [np.where(present, values, 0).astype(float), present.astype(float)]
    if isinstance(source, FlatGeometry):
        from scipy.ndimage import map_coordinates

        pixels = np.nan_to_num(source.wcs.world_to_pixel(places)[::-1])
        total, weight = (map_coordinates(layer, pixels, order=1, mode="nearest") for layer in layers)
    else:
        from healpy import get_interp_weights

        local = (places if source.frame is None else places.transform_to(source.frame)).spherical
        lon, lat = np.nan_to_num(local.lon.deg), np.nan_to_num(local.lat.deg)
        near, shares = get_interp_weights(source.nside, lon.ravel(), lat.ravel(), lonlat=True)
        total, weight = (np.sum(layer[near] * shares, axis=0).reshape(places.shape) for layer in layers)
    return np.where(np.isfinite(own) & (own != 0), total / np.maximum(weight, 1e-12), own)


def cells_of(pixels: Array, side: int, grid: MapGrid) -> Array:
    """For flat indices, the number of the square of this side that each lies in."""
    if isinstance(grid, HealpixGeometry):
        x, y, face = grid.pixels.pix2xyf(pixels).T
        longest = grid.nside
    else:
        (y, x), face, longest = np.unravel_index(pixels, grid.shape), 0, max(grid.shape)
    return np.unique((face * longest + y // side) * longest + x // side, return_inverse=True)[1]


def rebinned(counts: Array, source: MapGrid, target: MapGrid, name: str) -> Array:
    """Whole counts on other pixels, NaN in those that the source does not fill.

    Interpolation would correlate the noise. Where pixels do not nest, each count is put at a
    random place in its pixel instead, which leaves it Poisson.
    """
    if same_pixels(source, target) or isinstance(source, BareGrid) or isinstance(target, BareGrid):
        return resampled(counts, source, target, name)
    whole = np.nan_to_num(counts).astype(np.int64)
    if isinstance(source, FlatGeometry) and isinstance(target, FlatGeometry):
        return _rebinned_image(whole, np.isfinite(counts), source, target, name)
    if not (
        isinstance(source, HealpixGeometry)
        and isinstance(target, HealpixGeometry)
        and same_frame(source.frame, target.frame)
        and source.nside % target.nside == 0
    ):
        raise InputError(
            f"The counts in {name} are binned already, and its pixels do not nest in the chosen grid's",
            "Keep its own kind of grid and its frame (a HEALPix map may take a lower --nside), "
            "or give the events",
        )
    return np.bincount(target.locate(source.centres()), counts, target.shape[0])


def _rebinned_image(
    counts: Array, known: Array, source: FlatGeometry, target: FlatGeometry, name: str
) -> Array:
    def landing(x: Array, y: Array) -> Array:
        return target.locate(source.wcs.pixel_to_world(x, y))

    def summed(pixels: Array, weights: Array | None = None) -> Array:
        return np.bincount(pixels + 1, weights, math.prod(target.shape) + 1)[1:].reshape(target.shape)

    y, x = np.nonzero(counts)
    centres = landing(x, y)
    if all(np.array_equal(landing(x + step, y + step), centres) for step in (-0.49, 0.49)):
        moved = summed(centres, counts[y, x])
    elif counts.sum() > MOST_SCATTERED:
        raise InputError(
            f"{name} has too many counts to be moved to pixels that are out of step with its own",
            "Keep its grid, or make --scale a whole multiple of its pixel",
        )
    else:
        rng, moved = np.random.default_rng(0), np.zeros(target.shape)
        for part in np.array_split(np.arange(len(x)), 1 + counts.sum() // 500_000):
            each = part.repeat(counts[y[part], x[part]])
            moved += summed(
                landing(
                    x[each] + rng.uniform(-0.5, 0.5, len(each)), y[each] + rng.uniform(-0.5, 0.5, len(each))
                )
            )
    rows, columns = np.indices(target.shape)
    filled = np.isfinite(resampled(np.where(known, 1.0, np.nan), source, target, name, smooth=False))
    for dx, dy in ((-0.49, -0.49), (-0.49, 0.49), (0.49, -0.49), (0.49, 0.49)):
        corners = source.locate(target.wcs.pixel_to_world(columns + dx, rows + dy))
        filled &= (corners >= 0) & known.ravel()[corners]
    return np.where(filled, moved, np.nan)
