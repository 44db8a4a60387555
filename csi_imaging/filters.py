"""The few image filters that every run needs.

scipy.ndimage has them too, and the tests compare with it. But importing any part of scipy costs a
tenth of a short run, so the package imports it only inside the functions that few runs call.
"""

import math
from typing import Literal

import numpy as np

from csi_imaging.arrays import Array


def _shifted(image: Array, axis: int, reach: int, mode: Literal["wrap", "edge"]) -> list[Array]:
    """Views of the image moved along an axis by -reach, ..., reach pixels."""
    length = image.shape[axis]
    padded = image.take(np.arange(-reach, length + reach), axis, mode="wrap" if mode == "wrap" else "clip")
    return [padded[(*axis * [slice(None)], slice(start, start + length))] for start in range(2 * reach + 1)]


def gaussian_filter(image: Array, sigma: float, mode: Literal["wrap", "edge"], truncate: float = 4) -> Array:
    """In the image's precision. The kernel ends at `truncate` times `sigma`, which is in pixels."""
    reach = int(truncate * sigma + 0.5)
    if not reach:
        return image.copy()
    weights = [math.exp(-0.5 * (lag / sigma) ** 2) for lag in range(reach + 1)]
    total = 2 * sum(weights) - 1
    for axis in range(image.ndim):
        views = _shifted(image, axis, reach, mode)
        image = views[reach] / total
        pair = np.empty_like(image)
        for lag in range(1, reach + 1):
            np.add(views[reach - lag], views[reach + lag], out=pair)
            pair *= weights[lag] / total
            image += pair
    return image


def largest_neighbour(image: Array) -> Array:
    """The maximum over each pixel and all that touch it, at a corner too."""
    for axis in range(image.ndim):
        before, here, after = _shifted(image, axis, 1, "edge")
        image = np.maximum(np.maximum(before, after), here)
    return image


def connected(mask: Array, seeds: Array) -> Array:
    """The islands of a two-dimensional mask that hold a seed. Pixels that share only a corner are apart."""
    reached = mask & seeds
    while True:
        grown = _along_rows(mask.T, _along_rows(mask, reached).T).T
        if np.array_equal(grown, reached):
            return reached
        reached = grown


def _along_rows(mask: Array, reached: Array) -> Array:
    """Every unbroken run of the mask's rows that has been reached."""
    runs = np.cumsum(np.diff(mask, prepend=False) & mask).reshape(mask.shape)
    is_reached = np.zeros(runs[-1, -1] + 1, bool)
    is_reached[runs[reached]] = True
    return is_reached[runs] & mask
