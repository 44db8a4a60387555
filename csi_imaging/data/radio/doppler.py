"""From the frequencies that a telescope saw to those in the kinematic local standard of rest."""

import warnings

import erfa
import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction, Equator
from csi_imaging.data.radio.visibilities import LIGHT

# LSRK's definition: the Sun moves at 20 km/s towards 18h, +30° of 1900, here in ICRS.
_SOLAR_SPEED, _SOLAR_APEX = 20e3, Direction(np.radians(270.95954), np.radians(30.00467))
_SPIN = 7.292115e-5  # of the Earth, in radians a second
STEP = 60.0  # Seconds. The velocity changes by 2 m/s at most in this time.


def lsrk_factors(times: Array, towards: Direction, site: tuple[float, ...] | None) -> Array:
    """For times in seconds since MJD 0, and a site in metres from the Earth's centre. Good to some 10 m/s."""
    steps, places = np.unique(np.rint(times / STEP), return_inverse=True)
    days = steps * STEP / erfa.DAYSEC
    with warnings.catch_warnings(action="ignore"):  # ERFA calls years outside 1900 to 2100 dubious
        orbit = erfa.epv00(erfa.DJM0, days)[1]["v"] * erfa.DAU / erfa.DAYSEC
    x, y, _ = site or (0.0, 0.0, 0.0)
    spin = 1j * _SPIN * (x + 1j * y) * np.exp(1j * erfa.era00(erfa.DJM0, days))
    velocity = orbit + _SOLAR_SPEED * _SOLAR_APEX.axes(Equator())[2]
    velocity[:, :2] += np.column_stack([spin.real, spin.imag])
    return 1 / (1 + velocity @ towards.axes(Equator())[2] / LIGHT)[places]
