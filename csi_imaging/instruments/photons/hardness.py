"""Whether one assumed spectrum describes the counts in bands of energy: score tests on a fitted sky."""

import math
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import MapGrid
from csi_imaging.instruments.photons.bands import PhotonPowerLaw
from csi_imaging.instruments.regrid import cells_of
from csi_imaging.model.spectral_index import ALPHA

_TINY = 1e-30


@dataclass(frozen=True)
class Hardness:
    alpha: float
    """The one index that suits all of the sky best."""
    alpha_std: float
    variation: float
    """How significantly the index varies about it, in σ."""


def hardness(
    counts: Array, sources: Array, backgrounds: Array, law: PhotonPowerLaw, assumed: float, grid: MapGrid
) -> Hardness:
    """Each array has an image for each band. `sources` are the sky's counts for the `assumed` α."""
    counts, sources, backgrounds = (each.reshape(len(each), -1) for each in (counts, sources, backgrounds))
    alpha = assumed
    for _ in range(20):
        factors, derivatives = law.factors({ALPHA: np.array([alpha])})
        signal = sources * factors
        expected = signal + backgrounds
        weights = _index_weights(signal, expected, derivatives[ALPHA] / factors)
        information = float(np.sum(weights**2 * expected)) + _TINY
        step = float(np.sum(weights * (counts - expected))) / (information + 1)
        alpha += float(np.clip(step, -1, 1))
        if step**2 * information < 0.01:
            break
    moments = [
        np.sum(weights * (counts - expected), axis=0),
        *(np.sum(weights**n * expected, 0) for n in (2, 4)),
    ]
    return Hardness(alpha, information**-0.5, _variation(moments, grid))


def _index_weights(signal: Array, expected: Array, slopes: Array) -> Array:
    """d ln(expected) / dα, less what a change of the pixel's brightness could mimic."""
    share = signal / (expected + _TINY)
    weights = share * signal
    return share * (slopes - np.sum(weights * slopes, axis=0) / (weights.sum(axis=0) + _TINY))


def _variation(moments: list[Array], grid: MapGrid) -> float:
    """The excess scatter of the scores in cells of each size, judged as a χ² of the same mean and variance.

    `moments` are each pixel's score, and its second and fourth cumulant.
    """
    pixels, best, side = np.arange(len(moments[0])), 0.0, 2
    while 4 * side**2 <= len(pixels):
        cells = cells_of(pixels, side, grid)
        score, variance, fourth = (np.bincount(cells, each) for each in moments)
        mean, spread = variance.sum() + _TINY, np.sum(2 * variance**2 + fourth) + _TINY
        skew = spread / mean**2 / 9  # Wilson and Hilferty: the cube root of a χ² is nearly normal.
        best = max(best, ((np.sum(score**2) / mean) ** (1 / 3) - 1 + skew) / math.sqrt(skew) * (skew < 1))
        side *= 2
    return float(best)


def background_shares(counts: Array, sources: Array, background: Array) -> Array:
    """Each band's part of a background that is known only in sum, from where it outshines the sky.

    Expectation-maximisation, in which the sky has a free spectrum too.
    """
    hit = counts > 0
    band = np.nonzero(hit)[0]
    photons, source, floor = counts[hit], sources[hit], np.broadcast_to(background, counts.shape)[hit]
    totals = sources.reshape(len(sources), -1).sum(axis=1) + _TINY
    shares = np.bincount(band, photons, len(counts)) + 0.5
    shares /= shares.sum()
    gains = shares * totals.sum() / totals
    for _ in range(200):
        odds = shares[band] * floor
        from_background = photons * odds / (odds + gains[band] * source + _TINY)
        shares = np.bincount(band, from_background, len(counts)) + 0.5
        shares /= shares.sum()
        gains = np.bincount(band, photons - from_background, len(counts)) / totals
    return shares
