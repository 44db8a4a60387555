"""The Stokes parameters, with the IAU's signs, and the correlations that each is made of."""

from collections.abc import Sequence
from typing import Any

from csi_imaging.errors import InputError

STOKES = "IQUV"

# A parameter is the mean of these correlations, each times its factor.
_MADE_OF: dict[str, tuple[dict[str, complex], ...]] = {
    "Q": ({"Q": 1}, {"RL": 1, "LR": 1}, {"XX": 1, "YY": -1}),
    "U": ({"U": 1}, {"RL": -1j, "LR": 1j}, {"XY": 1, "YX": 1}),
    "V": ({"V": 1}, {"RR": 1, "LL": -1}, {"XY": -1j, "YX": 1j}),
}


def factors_for(stokes: str, correlations: Sequence[str]) -> dict[str, complex]:
    """Of Q, U or V, by correlation. Empty if these correlations do not give it."""
    return next((parts for parts in _MADE_OF[stokes] if parts.keys() <= set(correlations)), {})


def fits_code(stokes: str) -> int:
    """Its value on a FITS file's STOKES axis."""
    return STOKES.index(stokes) + 1


def polarised_parameters(option: Any) -> str:
    """Those beside I that --stokes asks for."""
    if (asked := "I" if option is None else str(option).upper()) not in ("I", "IQU", "IQUV"):
        raise InputError(f"--stokes cannot be {option!r}", "Give I, IQU or IQUV")
    return asked[1:]


def iau_sign(convention: Any) -> int:
    """The factor that gives U the IAU's sign, for a header's POLCCONV."""
    return -1 if convention == "COSMO" else 1
