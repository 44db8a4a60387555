"""How significant the counts' departures from a model are."""

import math

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import MapGrid
from csi_imaging.data.psf import FWHM_PER_SIGMA, GaussianPsf
from csi_imaging.instruments.kernels import blur_on

ENOUGH = 4.0
"""Expected counts from which on the deviance is nearly normal."""
NARROWEST, WIDEST = 0.7, 10.0
"""Pixels. A narrower Gaussian does not have the area 4πσ²."""


def significance(counts: Array, expected: Array, used: Array, grid: MapGrid) -> tuple[Array, float]:
    """The signed root of the deviance, NaN where there are no data, and the smoothing's σ in pixels.

    Sparse counts are first summed under a Gaussian wide enough to hold `ENOUGH` in a typical place.
    """
    typical, width = float(np.median(expected[used])), 0.0
    if typical < ENOUGH / 2:
        side = (ENOUGH / max(typical, 1e-9)) ** (1 / len(grid.spacing))
        width = float(np.clip(side / math.sqrt(4 * math.pi), NARROWEST, WIDEST))
    return np.where(used, smoothed_significance(counts * used, expected * used, grid, width), np.nan), width


def smoothed_significance(counts: Array, expected: Array, grid: MapGrid, width: float) -> Array:
    """Of the counts under a Gaussian whose σ is `width` pixels, or of single pixels if that is too narrow."""
    if width >= NARROWEST:
        blur = blur_on(grid, GaussianPsf(FWHM_PER_SIGMA * width * grid.spacing[0]))
        pixels = (4 * math.pi * width**2) ** (len(grid.spacing) / 2)
        counts, expected = (pixels * blur.apply(image).clip(0) for image in (counts, expected))
    safe = np.maximum(expected, 1e-9)
    deviance = 2 * (counts * np.log(np.where(counts > 0, counts / safe, 1)) - counts + safe)
    return np.sign(counts - expected) * np.sqrt(deviance.clip(0))
