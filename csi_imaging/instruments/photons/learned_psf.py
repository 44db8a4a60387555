"""A PSF from the field's own point sources: the narrowest profile that most of its compact peaks share."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from csi_imaging.arrays import Array
from csi_imaging.data.psf import OffAxisPsf, Psf, king, king_core

CLEAR = 5.0  # σ of a peak that is used
CONTRAST = 2.0  # of its counts over those that its surroundings would give
STARK = 15.0  # of its core over the ring from 2 to 3 FWHM
SCATTER = 0.1  # of ln FWHM among point sources: their spectra differ, and so do their places in a pixel
RESOLVED, STRAY = 0.2, 0.01  # the shares of the peaks that are wider than the PSF, and of any width
GROWS = 4.0  # the ln likelihood that a growth off axis must gain
_SLOPES = np.array([1.5, 2.0, 3.0, 10.0])
_WIDTHS = 2 ** np.arange(-1, 5, 1 / 8)  # pixels
_MOST = 40


@dataclass(frozen=True)
class LearnedPsf:
    fwhm: float
    """On the axis. Lengths are in pixels."""
    slope: float
    doubles: float
    axis: tuple[float, float]
    peaks: int
    sources: int
    """Those of the peaks that have this width."""
    stark: int
    """Those of the sources that stand far above their surroundings, as the knots of a nebula do not."""

    def on(self, pixel: float) -> Psf:
        profile = king(self.fwhm * pixel, self.slope)
        return OffAxisPsf(profile, self.doubles * pixel, self.axis) if self.doubles < np.inf else profile


def learned_psf(counts: Array, exposure: Array) -> LearnedPsf | None:
    """None without a clear peak. `exposure` is zero in the pixels that are not used."""
    counts, exposure = counts * (exposure > 0.0), exposure / exposure.max()
    if not (peaks := _peaks(counts.astype(float), exposure)):
        return None
    places = np.array([place for place, _ in peaks])
    fitted = [_likelihoods(counts, exposure, place, width, places) for place, width in peaks]
    centres, tables = map(np.array, zip(*fitted, strict=True))
    logs = np.log(_WIDTHS)
    scatter = special.log_softmax(-(((logs[:, None] - logs) / SCATTER) ** 2) / 2, axis=1)
    as_point = special.logsumexp(tables[:, :, None] + scatter, axis=-1)
    wider = np.logaddexp.accumulate(special.logsumexp(tables, axis=1)[:, ::-1], axis=1)[:, None, ::-1]
    otherwise = np.logaddexp(wider + np.log(RESOLVED), wider[..., :1] + np.log(STRAY)) - np.log(
        tables[0].size
    )
    either = np.logaddexp(as_point, otherwise)

    axis = ndimage.center_of_mass(exposure)
    offsets, fits = np.linalg.norm(centres - axis, axis=1), []
    for doubles in (np.inf, *(offsets.max() + 1) * 2 ** np.arange(-1, 1.1, 1 / 4)):
        steps = np.rint(np.log1p((offsets / doubles) ** 2) / (logs[1] - logs[0])).astype(int)
        own = (np.arange(len(logs)) + steps[:, None, None]).clip(max=len(logs) - 1)
        total = np.take_along_axis(either, own, axis=2).sum(axis=0) - GROWS * (doubles < np.inf)
        slope, width = np.unravel_index(total.argmax(), total.shape)
        fits.append((total.max(), doubles, slope, width, own[:, 0, width]))
    _, doubles, slope, width, own = max(fits, key=lambda fit: fit[0])
    members = np.flatnonzero((as_point > otherwise)[np.arange(len(peaks)), slope, own])
    stark = sum(_contrast(counts, exposure, centres[i], _WIDTHS[own[i]]) > STARK for i in members)
    return LearnedPsf(
        float(_WIDTHS[width]), float(_SLOPES[slope]), doubles, axis, len(peaks), len(members), stark
    )


def _near(counts: Array, exposure: Array, place: Array, reach: float) -> tuple[Array, Array, Array]:
    """The pixels of a box, with their counts and exposure."""
    ends = np.rint([place - reach, place + reach + 1]).clip(0, counts.shape).astype(int)
    window = tuple(map(slice, *ends))
    return np.mgrid[window].reshape(2, -1).T, counts[window].ravel(), exposure[window].ravel()


def _contrast(counts: Array, exposure: Array, centre: Array, fwhm: float) -> float:
    pixels, counts, exposure = _near(counts, exposure, centre, 3 * (fwhm := max(fwhm, 2)))
    radii = np.linalg.norm(pixels - centre, axis=1) / fwhm
    core, ring = radii < 1 / 2, (radii > 2) & (radii < 3)
    return (
        counts[core].sum() / (counts[ring].sum() + 1) * exposure[ring].sum() / (exposure[core].sum() + 1e-9)
    )


def _peaks(counts: Array, exposure: Array) -> list[tuple[Array, float]]:
    """The clearest: each one's pixel, and the width of the Gaussian that shows it best."""
    best, widths = np.zeros((2, *counts.shape))
    for width in 2.0 ** np.arange(-0.5, 3.5):
        if 8 * width > min(counts.shape):
            break
        seen, own, around, wide = (
            ndimage.gaussian_filter(image, factor * width, mode="constant", truncate=3)
            for factor in (1, 4)
            for image in (counts, exposure)
        )
        # The sum of Gaussian weights is nearly a Poisson count, over 4π width² pixels.
        area = 4 * np.pi * width**2
        seen, expected = area * seen, (area * around + 1 / 16) * own / np.maximum(wide, 1e-9) + 1e-9
        score = 2 * (special.xlogy(seen, seen / expected) - seen + expected) * (seen > CONTRAST * expected)
        best, widths = np.maximum(best, score), np.where(score > best, width, widths)
    places = np.argwhere((best == ndimage.maximum_filter(best, 3)) & (best > CLEAR**2))
    peaks: list[tuple[Array, float]] = []
    for place in places[np.argsort(-best[tuple(places.T)])][: 10 * _MOST]:
        width = widths[tuple(place)]
        if all(np.linalg.norm(place - other) > 3 * (width + its) for other, its in peaks):
            peaks.append((place, width))
    return peaks[:_MOST]


def _likelihoods(
    counts: Array, exposure: Array, place: Array, width: float, places: Array
) -> tuple[Array, Array]:
    """A peak's centre, and its ln likelihood for each slope and width, with a free flux and level."""
    pixels, counts, exposure = _near(counts, exposure, place, 4 + 6 * width)
    own = np.linalg.norm(pixels - place, axis=1) <= KDTree(places).query(pixels)[0] + 1e-6
    pixels, counts, exposure = pixels[own], counts[own], exposure[own]
    centre = place.astype(float)
    for _ in range(10):
        weights = counts * np.exp(-np.sum((pixels - centre) ** 2, axis=1) / (2 * max(width, 1) ** 2))
        centre = np.average(pixels, axis=0, weights=weights + 1e-300)
    # The mean over a pixel, from a table by distance.
    distances = np.linalg.norm(pixels - centre, axis=1)
    radii, within = distances.max() * np.linspace(0, 1, 100) ** 2, (np.arange(4) - 1.5) / 4
    squares = ((radii[:, None, None] + within) ** 2 + within[:, None] ** 2).reshape(len(radii), -1)
    slopes = _SLOPES[:, None, None, None]
    tables = np.mean((1 + squares / king_core(_WIDTHS[:, None, None], slopes) ** 2) ** -slopes, axis=-1)
    profiles = exposure * np.array(
        [np.interp(distances, radii, row) for row in tables.reshape(-1, len(radii))]
    )
    hit, share = counts > 0, np.full((len(profiles), 1), 0.5)
    ratios = profiles[:, hit] / profiles.sum(axis=1, keepdims=True) / (exposure[hit] / exposure.sum())
    for _ in range(40):  # expectation-maximisation, of the source's share of the counts
        share = share * (ratios / (1 - share + share * ratios)) @ counts[hit, None] / counts.sum()
    return centre, (np.log(1 - share + share * ratios) @ counts[hit]).reshape(len(_SLOPES), -1)
