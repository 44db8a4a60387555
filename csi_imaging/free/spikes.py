"""Point sources that a log-normal field has swallowed. They leave no residual to find them by."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.field import Location
from csi_imaging.free.points import Points, PointSearch, point_image, sampled

IMPROBABLE = 5.0  # σ of the field's prior
SHARP = 2.5  # a spike's height over its height under a small blur: it is under 0.6 beams wide


def find_spikes(search: PointSearch, here: Location, curvature: Curvature, beam: float) -> Array:
    """Positions of the peaks that are narrower than the beam, and higher than the prior can explain."""
    space, width = curvature.space, max(0.7 * beam, 1.0)
    peaks = space.peaks(here.diffuse)
    blurred = space.crop(space.blur(space.extend(here.diffuse, fade=False), width))
    peaks = peaks[here.diffuse.flat[peaks] > SHARP * blurred.flat[peaks]]
    if len(peaks):
        high_pass = -np.expm1(-curvature.squared_frequency * width**2 / 2)
        spread = np.sqrt(space.multiplicity @ (curvature.power * high_pass**2) / space.domain_size)
        peaks = peaks[curvature.field_pixels(high_pass * here.field).flat[peaks] > IMPROBABLE * spread]
    return search.shape.positions(peaks)


def cut_out(
    search: PointSearch, here: Location, curvature: Curvature, beam: float, positions: Array
) -> tuple[Array, Points]:
    """The field levelled at these places, and the sources that take over the flux."""
    space, shape, width = curvature.space, search.shape.pictured(), max(beam, 1.0)
    bell = (2 * np.pi * width**2) ** (space.dimensions / 2)  # makes a blurred point's height 1
    marks = point_image(shape, Points(positions, np.ones(len(positions))), space.shape)
    patches = (3 * bell * space.blur(space.embed(marks), width)).clip(0, 1)
    pixels = space.synthesise(here.field)
    field = here.field - space.analyse(patches * (pixels - space.blur(pixels, 2 * width)).clip(0))
    lost = here.diffuse - curvature.model.diffuse(field)
    flux = bell * sampled(shape, positions, space.crop(space.blur(space.embed(lost), width)))
    return field, Points(positions, np.maximum(flux, sampled(shape, positions, here.diffuse) / 2))
