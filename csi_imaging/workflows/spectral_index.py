"""What the radio and the photon workflows share of the spectral index: its option and its images."""

from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Image
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior
from csi_imaging.model.spectral_index import ALPHA, CURVATURE

_TITLES = {ALPHA: "spectral index", CURVATURE: "spectral curvature"}
_DETECTED = 3.0  # σ. Empty sky has no spectrum, however smooth the index is elsewhere.
_USELESS = 1.0  # An error that spans the indices of most sources.


def index_mode(value: Any) -> str:
    """`auto`, `on` or `off`."""
    if value not in (None, "auto", "on", "off"):
        raise InputError(f"--spectral-index cannot be {value!r}", "Give auto, on or off")
    return value or "auto"


def index_images(posterior: Posterior, significance: Array) -> dict[str, Image]:
    """Blank where the data do not measure them. None if no index was fitted."""
    images = {}
    for name, title in _TITLES.items():
        if name in posterior.fields:
            field = posterior.fields[name]
            measured = (abs(significance) > _DETECTED) & (field.std < _USELESS)
            mean, std = (np.where(measured, pixels, np.nan) for pixels in (field.mean, field.std))
            images[name] = Image(mean, "", title)
            images[f"{name}-std"] = Image(std, "", f"standard deviation of the {title}", on_show=False)
    return images
