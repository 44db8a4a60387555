"""Flux passing between a log-normal field and the point sources.

A source that the field has swallowed leaves no residual to find it by, only a spike.
"""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.field_block import LinearFields
from csi_imaging.model.points import Points, PointSearch, point_image, sampled

IMPROBABLE = 4.0  # σ of the field's prior, which the spike itself has widened. It is then tested as a source
SHARP = 2.5  # a spike's height over its height under a small blur: it is under 0.6 beams wide


def find_spikes(search: PointSearch, fields: LinearFields, beam: float) -> Array:
    """Positions of the peaks that are narrower than the beam, and higher than the prior can explain."""
    space, width = fields.space, max(0.7 * beam, 1.0)
    blurred = space.crop(space.blur(space.extend(fields.block.diffuse, fade=False), width))
    peaks = space.peaks(fields.block.diffuse, fields.block.diffuse > SHARP * blurred)
    if len(peaks):
        high_pass = -np.expm1(-fields.model.squared_frequency * width**2 / 2)
        spread = np.sqrt(space.multiplicity @ (fields.ladder.power * high_pass**2) / space.domain_size)
        peaks = peaks[
            fields.model.pixels(high_pass * fields.block.coefficients[0]).flat[peaks] > IMPROBABLE * spread
        ]
    return search.shape.positions(peaks)


def cut_out(
    search: PointSearch, field: Array, fields: LinearFields, beam: float, positions: Array
) -> tuple[Array, Points]:
    """The field levelled at these places, and the sources that take over the flux."""
    space, shape, width = fields.space, search.shape.pictured(), max(beam, 1.0)
    bell = (2 * np.pi * width**2) ** (space.dimensions / 2)  # makes a blurred point's height 1
    marks = point_image(shape, Points(positions, np.ones(len(positions))), space.shape)
    patches = (3 * bell * space.blur(space.embed(marks), width)).clip(0, 1)
    pixels, before = space.synthesise(field), fields.model.diffuse(field)
    field = field - space.analyse(patches * (pixels - space.blur(pixels, 2 * width)).clip(0))
    lost = before - fields.model.diffuse(field)
    flux = bell * sampled(shape, positions, space.crop(space.blur(space.embed(lost), width)))
    return field, Points(positions, np.maximum(flux, sampled(shape, positions, before) / 2))


def paste_in(search: PointSearch, fields: LinearFields, beam: float, dropped: Points) -> Array:
    """The field with the flux of these sources, whose sudden loss would throw the fit far back."""
    space = fields.space
    image = space.embed(point_image(search.shape.pictured(), dropped, space.shape))
    gained = space.crop(space.blur(image, max(beam / 2, 1.0))).clip(0)
    # Thinned, since the logarithm would turn a blur's round-off and far wings into steps.
    rise = space.blur(space.embed(np.log1p(gained / (fields.block.diffuse + 1e-3 * gained.max()))), 0.7)
    return fields.block.coefficients[0] + space.analyse(rise)
