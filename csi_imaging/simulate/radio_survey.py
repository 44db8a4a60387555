"""A survey field: sources with power-law counts, most of them points and some double-lobed."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.grid import Grid

_COUNT_SLOPE = 0.9  # The number brighter than S falls as S to this power.
_FAINTEST = 3.0  # Times the image's noise.
_DOUBLE_SHARE = 0.1
_DOUBLE_BOOST = 10.0  # A double spreads over about as many beams, and would otherwise vanish in the noise.
_TAPS, _KAISER_BETA = 24, 18.0  # Good to 1e-7 up to a quarter of a cycle a pixel, the longest baseline.
MARGIN = _TAPS // 2 + 1
"""Pixels by which `band_limited` needs a grid to reach beyond its points."""


def survey_field(
    grid: Grid, count: int, brightest: float, dynamic_range: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The image of the doubles, and the points as rows of (l, m, flux, index). The brightest is a point."""
    span = max(dynamic_range / _FAINTEST, 1.0) ** _COUNT_SLOPE
    fluxes = brightest * np.r_[1.0, rng.uniform(1, span, count - 1)] ** (-1 / _COUNT_SLOPE)
    places = rng.uniform(-0.45, 0.45, (count, 2)) * grid.shape[::-1] * grid.scale
    points = count - round(_DOUBLE_SHARE * count)
    sky = np.zeros(grid.shape)
    for place, flux in zip(places[points:], fluxes[points:], strict=True):
        sky += min(_DOUBLE_BOOST * flux, brightest) * _double(grid, place, rng)
    return sky, np.column_stack([places, fluxes, np.zeros(count)])[:points]


def _double(grid: Grid, place: Array, rng: np.random.Generator) -> Array:
    """Two Gaussian lobes, 6 to 24 pixels apart, that sum to 1."""
    arm = rng.uniform(3, 12) * np.exp(2j * np.pi * rng.random()) * np.array([1, -1])
    width, share = rng.uniform(2, 5), rng.uniform(0.35, 0.65)
    east, north = ((axis.ravel() - own) / grid.scale for axis, own in zip(grid.offsets(), place, strict=True))
    columns = np.exp(-0.5 * ((east - arm.real[:, None]) / width) ** 2)
    rows = np.exp(-0.5 * ((north - arm.imag[:, None]) / width) ** 2) * [[share], [1 - share]]
    return rows.T @ (columns / (rows.sum(axis=1) @ columns.sum(axis=1)))


def band_limited(grid: Grid, points: Array) -> Array:
    """An image with the visibilities of these rows of (l, m, flux). Direct sums over thousands take hours.

    It does not use the solver's stencils, whose errors the simulated data would then share.
    """

    def taps(places: Array) -> tuple[Array, Array]:
        pixels = np.ceil(places).astype(int)[:, None] + np.arange(_TAPS) - _TAPS // 2
        offsets = pixels - places[:, None]
        window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (2 * offsets / _TAPS) ** 2, 0)))
        return pixels, np.sinc(offsets) * window / np.i0(_KAISER_BETA)

    rows, along_y = taps(grid.shape[0] // 2 + points[:, 1] / grid.scale)
    columns, along_x = taps(grid.shape[1] // 2 - points[:, 0] / grid.scale)
    image = np.zeros(grid.shape)
    stamps = points[:, 2, None, None] * along_y[:, :, None] * along_x[:, None]
    np.add.at(image, (rows[:, :, None], columns[:, None]), stamps)
    return image
