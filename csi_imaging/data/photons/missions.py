"""What X-ray missions fix by convention, and their files do not state."""

import re

from csi_imaging.data.labels import Labels

_EXPOSED_IN_SECONDS = "XMM|ROSAT|SWIFT|EROSITA|NUSTAR"
_OTHERS = "CHANDRA|AXAF|SRG|SUZAKU|ASCA|EINSTEIN|HEAO-2|EXOSAT|(BEPPO)?SAX|IXPE|XRISM|HITOMI|ASTROSAT|EP/"
# By TELESCOP/INSTRUME: keV a channel, and what is added to PI to reach the channel's middle.
_PI_SCALES = {
    "XMM.*/(?!RGS)": (0.001, 0.0),
    "EROSITA|SRG.*/EROSITA": (0.001, 0.0),
    "(CHANDRA|AXAF)/ACIS": (0.0146, -0.5),
    "NUSTAR": (0.04, 40.5),
    "SWIFT/XRT": (0.01, 0.5),
    "ROSAT/PSPC": (0.01, 0.0),
    "SUZAKU/XIS": (0.00365, 0.5),
    "IXPE": (0.04, 0.5),
    "XRISM/XTEND|HITOMI/SXI": (0.006, 0.5),
    "XRISM/RESOLVE|HITOMI/SXS": (0.0005, 0.5),
}


def _is(pattern: str, labels: Labels) -> bool:
    return re.match(pattern, f"{labels.telescope}/{labels.instrument}".upper()) is not None


def is_x_ray_telescope(labels: Labels) -> bool:
    return _is(f"{_EXPOSED_IN_SECONDS}|{_OTHERS}", labels)


def exposes_in_seconds(labels: Labels) -> bool:
    """Whether the mission's exposure maps leave out the effective area."""
    return _is(_EXPOSED_IN_SECONDS, labels)


def pi_scale(labels: Labels) -> tuple[float, float] | None:
    """(width, offset) for energy in keV = width × (PI + offset). None where no scale is fixed."""
    return next((scale for pattern, scale in _PI_SCALES.items() if _is(pattern, labels)), None)
