"""The images of a polarised result."""

from collections.abc import Mapping

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Image
from csi_imaging.free.posterior import FieldPosterior
from csi_imaging.products.polarisation.estimates import RM, linear_angle, linear_size

DETECTED = 3.0  # σ
RM_UNIT = "rad m-2"
Linear = tuple[Array, Array, Array, Array]
"""Q and U, or their fractions of I, and then the errors of both."""


def polarisation_images(
    fields: Mapping[str, FieldPosterior],
    unit: str,
    fractions: Linear,
    angles: Linear,
    polarised: Array | bool = True,
) -> dict[str, Image]:
    """Fraction and angle come from these, which are NaN where they mean nothing.

    A rotation measure is given where the sky is `polarised`.
    """
    images = {}
    for name in filter(fields.__contains__, "QUV"):
        for part, pixels, title in (
            ("model", fields[name].mean, "posterior mean"),
            ("std", fields[name].std, "posterior standard deviation"),
        ):
            images[f"{name}-{part}"] = Image(
                pixels, unit, f"{title} of Stokes {name}", {}, False, stokes=name
            )
    derived = {
        "fraction": (linear_size(*fractions), "", "linearly polarised fraction"),
        "angle": (linear_angle(*angles), "deg", "electric vector's angle east of north"),
    }
    if RM in fields:
        mean, std = (np.where(polarised, each, np.nan) for each in (fields[RM].mean, fields[RM].std))
        derived[RM] = (mean, std), RM_UNIT, "rotation measure"
    for name, ((mean, std), own_unit, title) in derived.items():
        images[name] = Image(mean, own_unit, title, on_show=name == RM)
        images[f"{name}-std"] = Image(std, own_unit, f"standard deviation of the {title}", on_show=False)
    return images
