"""Four correlations of one polarised point source, from the matrices of the measurement equation."""

import numpy as np
from radio_files import point

CIRCULAR, LINEAR = ("RR", "LL", "RL", "LR"), ("XX", "YY", "XY", "YX")
FRACTIONS = {"Q": 0.2, "U": -0.1, "V": 0.05}


def correlations_of(i, q, u, v, names):
    """As the IAU defines them."""
    known = {"RR": i + v, "LL": i - v, "RL": q + 1j * u, "LR": q - 1j * u}
    known |= {"XX": i + q, "YY": i - q, "XY": u + 1j * v, "YX": u - 1j * v, "I": i, "Q": q, "U": u, "V": v}
    return np.stack([known[name] for name in names], axis=-1)


def polarised_point(names):
    intensity = point().mean(axis=2)
    return correlations_of(intensity, *(intensity * share for share in FRACTIONS.values()), names)
