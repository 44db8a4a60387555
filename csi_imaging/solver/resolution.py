"""The sky's error at the instrument's resolution, with little of the samples' noise.

A pixel is far smaller than a beam, and its neighbours' errors cancel its own. So only this error says
what was detected.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import Posterior
from csi_imaging.parallel.stacks import streamed
from csi_imaging.spaces.space import smoothed_sky

_POOLING = 3.0  # widths of the beam


def at_resolution(
    posterior: Posterior, smooth: Callable[[Array], Array] | None = None
) -> tuple[Array, Array]:
    """The smoothed sky and its standard deviation. By default it is smoothed as a PSF would smooth it."""
    space, count = posterior.space, len(posterior.deviations)
    assert space is not None

    def blurred(image: Array, width: float = posterior.resolution / 2**0.5) -> Array:
        return smoothed_sky(space, image, width)

    smooth = smooth or blurred
    if not (size := float(posterior.std.max())) > 0:  # at temperature 0, or in a cube's blank plane
        return smooth(posterior.mean), posterior.std
    drawn: Any = (
        sum(smooth(each.astype(float) / size) ** 2 for each in streamed(posterior.deviations)) / count
    )
    # The pixels' errors have little noise. What the beam makes of them depends on their size and place.
    rough = np.abs(smooth(posterior.std / size))
    rough = np.maximum(rough, 1e-9 * rough.max())
    expected = rough * _mean_by_level(np.log(rough), drawn / rough)
    expected = np.maximum(expected, 1e-30 * expected.max())
    width = _POOLING * posterior.resolution
    expected *= (blurred(drawn / expected, width) / blurred(np.ones(space.shape), width)).clip(1e-3)
    return smooth(posterior.mean), size * np.sqrt(unless_refuted(expected, drawn, count))


def unless_refuted(expected: Array, drawn: Array, samples: int) -> Array:
    """A variance that has no noise, which gives way to the samples' where they exceed it beyond chance."""
    excess = np.log(np.maximum(drawn / expected, 1))
    return expected * np.exp(excess**5 / (excess**4 + (2.5**2 * 2 / samples) ** 2))


def _mean_by_level(levels: Array, values: Array) -> Array:
    """For each pixel, the mean of those within about half a unit of its level, as if on a log scale."""
    place = 2 * (levels - levels.min()).ravel()
    lower, fraction, knots = place.astype(np.intp), place % 1, int(place.max()) + 2
    sums, counts = (
        np.bincount(lower, (1 - fraction) * x, knots) + np.bincount(lower + 1, fraction * x, knots)
        for x in (values.ravel(), 1.0)
    )
    filled = np.flatnonzero(sums > 0)
    return np.exp(np.interp(place, filled, np.log(sums[filled] / counts[filled]))).reshape(levels.shape)
