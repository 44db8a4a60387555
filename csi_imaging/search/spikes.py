"""Flux passing between a log-normal field and the point sources, so that the fit is not thrown far back."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.points import Points, point_image
from csi_imaging.search.evidence import AROUND, Evidence


def cut_out(evidence: Evidence, field: Array, positions: Array) -> Array:
    """The field, levelled to its surroundings at these places."""
    space, width = evidence.space, AROUND * evidence.beam
    marks = _blurred(evidence, Points(positions, np.ones(len(positions))), width)
    patches = (marks * (2 * np.pi * width**2) ** (space.dimensions / 2)).clip(0, 1)
    pixels = space.synthesise(field)
    return field - space.analyse(patches * (pixels - space.blur(pixels, width)).clip(0))


def paste_in(evidence: Evidence, field: Array, sources: Points, width: float) -> Array:
    """The field with the flux of these sources, as far as no neighbour will take it."""
    space = evidence.space
    sources = Points(sources.positions, sources.flux * evidence.unshared(sources))
    gained = space.crop(_blurred(evidence, sources, width)).clip(0)
    # The logarithm would turn a blur's round-off and far wings into steps.
    beneath = evidence.diffuse + np.sqrt(np.finfo(np.float32).eps) * gained.max()
    return field + space.analyse(space.blur(space.embed(np.log1p(gained / beneath)), width))


def _blurred(evidence: Evidence, points: Points, width: float) -> Array:
    space = evidence.space
    return space.blur(space.embed(point_image(evidence.shape.pictured(), points, space.shape)), width)
