"""The fraction and the angle of linear polarisation, from Q and U with Gaussian errors."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.stokes import iau_sign

RM = "rm"
POLARISED = "Q", "U", "V", RM
"""The fields that a polarised result may have."""
_TABULATED = 8.0  # The signal to noise up to which an angle's error differs from the linear one.
Drawn = tuple[Array, Array]
"""A mean, and the samples' deviations from it along a first axis."""


def linear_size(q: Array, u: Array, q_std: Array, u_std: Array) -> tuple[Array, Array]:
    """√(Q² + U²) without the bias that noise gives it, and its error.

    The error across the direction of Q + iU adds b² / 2p on average. That is taken off, tapered so that
    nothing turns negative.
    """
    size, along, across = _decomposed(q, u, q_std, u_std)
    with np.errstate(all="ignore"):
        bias = -np.expm1(-((size / across) ** 2)) * across**2 / (2 * size)
    return size - np.where(size > 0, bias, 0), along


def linear_angle(q: Array, u: Array, q_std: Array, u_std: Array) -> tuple[Array, Array]:
    """Of the electric vector, from −90° to 90° east of north, and its rms error the shorter way round.

    Without any signal the error is that of a uniform angle, 52°.
    """
    size, _, across = _decomposed(q, u, q_std, u_std)
    with np.errstate(all="ignore"):
        ratio = size / across
        error = np.where(ratio < _TABULATED, np.interp(ratio, *_phase_errors()), 1 / ratio)
    return np.degrees(np.arctan2(u, q)) / 2, np.degrees(error) / 2


def _decomposed(q: Array, u: Array, q_std: Array, u_std: Array) -> tuple[Array, Array, Array]:
    cosine, sine = np.cos(angle := np.arctan2(u, q)), np.sin(angle)
    return np.hypot(q, u), np.hypot(cosine * q_std, sine * u_std), np.hypot(sine * q_std, cosine * u_std)


@cache
def _phase_errors() -> tuple[Array, Array]:
    ratios, steps = np.linspace(0, _TABULATED, 41), np.arange(-4.95, 5, 0.1)
    noise = (steps[:, None] + 1j * steps).ravel()
    weights = np.exp(-(np.abs(noise) ** 2) / 2)
    return ratios, np.sqrt(np.angle(ratios[:, None] + noise) ** 2 @ weights / weights.sum())


def _rms(deviations: Array) -> Array:
    return np.sqrt(np.mean(np.square(deviations, dtype=float), axis=0))


def of_fluxes(intensity: Drawn, stokes: Mapping[str, Drawn]) -> dict[str, tuple[Array, Array]]:
    """`q`, `u`, `v`, `fraction` and `angle`, with their errors. The fraction is NaN unless I exceeds 2σ."""
    found = {name.lower(): (mean, _rms(deviations)) for name, (mean, deviations) in stokes.items()}
    flux = np.where(intensity[0] > 2 * _rms(intensity[1]), intensity[0], np.nan)
    shares = [stokes[name][0] / flux for name in "QU"]
    errors = [_rms(stokes[n][1] - share * intensity[1]) / flux for n, share in zip("QU", shares, strict=True)]
    (q, q_std), (u, u_std) = found["q"], found["u"]
    return found | {"fraction": linear_size(*shares, *errors), "angle": linear_angle(q, u, q_std, u_std)}


def of_region(weights: Array, planes: Mapping[str, Drawn], cards: Mapping[str, Any]) -> dict[str, float]:
    """Those figures and `rm`, each also with `_std`, for a weighted sum of pixels. Empty without Q and U.

    `planes` hold I, Q, U and what else was fitted, as (planes of a cube, pixels). Their mean is taken.
    `cards` are the header's, which may state U's sign.
    """
    if "Q" not in planes:
        return {}

    def summed(name: str, factors: Array) -> Drawn:
        means, deviations = (each @ factors for each in planes[name])
        filled = np.isfinite(means)
        # The planes' errors are independent, although their samples share their random numbers.
        return means[filled].mean(), deviations[:, filled].ravel() / np.sqrt(filled.sum())

    found = of_fluxes(summed("I", weights), {name: summed(name, weights) for name in "QUV" if name in planes})
    found["angle"] = iau_sign(cards.get("POLCCONV")) * found["angle"][0], found["angle"][1]
    if RM in planes and (linear := np.abs(weights) * np.hypot(planes["Q"][0][0], planes["U"][0][0])).any():
        mean, deviations = summed(RM, linear / linear.sum())
        found[RM] = mean, _rms(deviations)
    return {
        name + end: float(value)
        for name, pair in found.items()
        for end, value in zip(("", "_std"), pair, strict=True)
        if np.isfinite(pair[0])
    }
