"""The field's variance in pixels that have no data, from the pixels around them that do."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.spaces.space import Space

WIDTHS = (1.5, 4.0, 10.0)  # pixels
ENOUGH = 0.25  # the share of a blur's weight that must fall on data for the blurred field to be known


def bridged(space: Space, power: Array, variance: Array, gaps: Array) -> Array:
    """`variance` is the prior's in the `gaps`. But near data, the field is known on scales that reach them.

    Left at the prior's, it would raise a step in the mean of a log-normal sky, and in its error.
    """
    modes = space.multiplicity * power * (space.wavenumber > 0) / space.domain_size
    frequency = 2 * np.pi * space.cycles / gaps.size ** (1 / space.dimensions)
    seen, prior, least = space.embed(~gaps * 1.0), modes.sum(), variance
    for width in WIDTHS:
        cover, near = (space.crop(space.blur(x, width)) for x in (seen, seen * space.embed(variance)))
        smooth = 1 - modes @ np.expm1(-((width * frequency) ** 2) / 2) ** 2 / prior
        gained = (prior - near / np.maximum(cover, 1e-3)).clip(0, prior) * (cover / ENOUGH).clip(0, 1)
        least = np.minimum(least, prior - smooth * gained)
    return np.where(gaps, least, variance)
