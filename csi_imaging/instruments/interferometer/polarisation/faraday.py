"""A band across which Q + iU turns: the nodes that follow it, and the search for it in a fit's residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.survey import Survey
from csi_imaging.data.radio.visibilities import LIGHT
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.wideband.nodes import FrequencyNodes, Passband

MOST_NODES = 16
_PIXELS, _BLOCK = 32, 6  # So many bright pixels are searched, one in each block of this side.
_FARTHEST, _STEP = 100.0, 0.1  # Of the trial rotations, in radians rms.
_SIGNIFICANT = 5.0**2
_ROWS = 8192  # Of the direct sums' matrix at a time.
_ACCURACY = 1e-5


@dataclass(frozen=True, eq=False)
class FaradayNodes(FrequencyNodes):
    """Between them the sky is a polynomial in λ²."""

    def shares(self, frequencies: Array) -> Array:
        own, wanted = ((self.frequencies[0] / each) ** 2 for each in (self.frequencies, frequencies))
        shares = np.ones((len(self), len(frequencies)))
        for node, other in np.argwhere(~np.eye(len(self), dtype=bool)):
            shares[node] *= (wanted - own[other]) / (own[node] - own[other])
        return shares


@dataclass(frozen=True, eq=False)
class FaradayBand:
    """The data's weight by λ². A *lever* is λ² less its mean, over its rms."""

    frequencies: Array
    """Ascending and distinct."""
    weights: Array

    @classmethod
    def of(cls, survey: Survey) -> "FaradayBand":
        passband = Passband.of(survey)
        return cls(np.exp(passband.logs), passband.weights)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        squares = (LIGHT / self.frequencies) ** 2
        mean = self.weights @ squares
        return float(mean), float(np.sqrt(self.weights @ (squares - mean) ** 2))

    @property
    def turn(self) -> float:
        """The rms by which 1 rad/m² turns Q + iU."""
        return 2 * self._moments[1] if len(self.frequencies) > 1 else 0.0

    def levers(self, frequencies: Array) -> Array:
        return ((LIGHT / frequencies) ** 2 - self._moments[0]) / self._moments[1]

    def nodes(self, count: int) -> FaradayNodes:
        """Gauss's."""
        gauss = Passband(self.levers(self.frequencies), self.weights).nodes(count)
        squares = self._moments[0] + self._moments[1] * np.log(gauss.frequencies)
        return FaradayNodes(LIGHT / np.sqrt(squares), gauss.weights)

    def missed(self, count: int, rotations: Array) -> Array:
        """The share of the power that so many nodes miss, of synchrotron emission with these rotations."""
        trials, nodes = np.linspace(0, np.abs(rotations).max(), 200), self.nodes(count)

        def spectra(frequencies: Array) -> Array:
            return np.exp(1j * np.outer(trials, self.levers(frequencies))) / frequencies

        true = spectra(self.frequencies)
        misses = np.abs(spectra(nodes.frequencies) @ nodes.shares(self.frequencies) - true) ** 2
        return np.interp(
            np.abs(rotations), trials, misses @ self.weights / (np.abs(true) ** 2 @ self.weights)
        )

    def nodes_for(self, rotations: Array, chi2: Array, harmless: float, least: int) -> int:
        """How many follow parts of the sky with these rotations, whose signals amount to these χ²."""
        most = min(MOST_NODES, len(self.frequencies))
        enough = (n for n in range(least, most) if chi2 @ self.missed(n, rotations) < harmless)
        return next(enough, most)


@dataclass(frozen=True)
class Synthesis:
    """What an excerpt of the data says about a fit that has no rotation."""

    gain: float
    """The χ² that rotations would surely gain, in all the data."""
    rotations: Array
    chi2: Array
    """Of the bright pixels in which a polarised signal was found, at that rotation."""


def synthesis(
    band: FaradayBand,
    parts: Sequence[InterferometerLikelihood],
    skies: Sequence[Array],
    scales: Sequence[float],
    intensity: Array,
    size: int,
) -> Synthesis:
    """Rotation measure synthesis at bright pixels, and a score test for one rotation of the whole sky.

    `parts`, `skies` and the weights' `scales` are of Q and of U. `size` visibilities of each are looked at.
    """
    pixels = _bright_pixels(intensity * parts[0].curvature.sensitivity)
    sums = np.zeros((2, 3, len(band.frequencies), len(pixels[0])))
    pull, power, taken = 0.0, 0.0, 0
    for own, part, sky, turned, scale in zip(sums, parts, skies, (-skies[1], skies[0]), scales, strict=True):
        array, w_term = part.array, part.anchor is not None
        for batch in array.batches_of(array.observation.excerpt(size)):
            samples = batch.samples
            model, change = (array.predict(batch, each, w_term, _ACCURACY) for each in (sky, turned))
            change *= samples.by_channel(band.levers)
            weights = scale * part.weights.of_excerpt(samples, model, part.residual.count // 2)
            pull += np.vdot(change, weights * (samples.values - model)).real
            power, taken = power + weights @ np.abs(change) ** 2, taken + len(samples)
            own += _spectra(band, array, batch, pixels, weights, samples.values - model)

    data, residuals = (np.tensordot([1, 1j], sums[:, k] / (sums[:, 2] + 1e-300), 1) for k in (0, 1))
    weights = 2 * sums[:, 2].prod(axis=0) / (sums[:, 2].sum(axis=0) + 1e-300)
    totals, levers = weights.sum(axis=0) + 1e-300, band.levers(band.frequencies)
    reach = min(2 / np.median(np.abs(np.diff(levers))), _FARTHEST)  # Further out the channels depolarise.
    trials = _STEP * np.arange(-int(reach / _STEP), int(reach / _STEP) + 1)
    phases = np.exp(-1j * np.outer(trials, levers))
    residuals -= (
        np.sum(weights * residuals, axis=0) / totals
    )  # What is the same in all channels is no rotation.
    left, whole = (np.abs(phases @ (weights * each)) ** 2 / totals for each in (residuals, data))
    chance = _SIGNIFICANT + 2 * np.log(1 + reach * len(totals))
    local, common = (left.max(axis=0) - chance).clip(0).sum(), pull**2 / (power + 1e-300) - _SIGNIFICANT
    share, found = 2 * taken / sum(part.residual.count for part in parts), whole.max(axis=0) > chance
    share = max(share, 1e-300)
    return Synthesis(
        max(local, common) / share, trials[whole.argmax(axis=0)][found], whole.max(axis=0)[found] / share
    )


def _bright_pixels(apparent: Array) -> tuple[Array, ...]:
    image = np.abs(apparent).reshape(-1, *apparent.shape[-2:]).sum(axis=0)
    y, x = np.indices(image.shape) // _BLOCK
    order = np.argsort(-image, axis=None)
    firsts = np.sort(np.unique((y * image.shape[1] + x).ravel()[order], return_index=True)[1])
    return np.unravel_index(order[firsts[:_PIXELS]], image.shape)


def _spectra(
    band: FaradayBand,
    array: Interferometer,
    batch: Batch,
    pixels: tuple[Array, ...],
    weights: Array,
    residuals: Array,
) -> Array:
    """(3, channels, pixels): the dirty images of the data and of the residuals, and their weights."""
    samples, grid, beam = batch.samples, array.grid, np.zeros(array.sky_shape)
    pointing, (east, north) = array.pointings[batch.pointing], grid.offsets()
    pointing.add_to(beam, np.ones(pointing.shape))
    places = 2 * np.pi * np.array([east[0, pixels[1]], north[pixels[0], 0], grid.depth()[pixels]])
    edges = (band.frequencies[1:] + band.frequencies[:-1]) / 2
    channels = samples.by_channel(lambda frequencies: np.searchsorted(edges, frequencies))
    order, sums = np.argsort(channels, kind="stable"), np.zeros((3, len(band.frequencies), places.shape[1]))
    weighted = weights * np.array([samples.values, residuals])
    for channel, rows in enumerate(
        np.split(order, np.searchsorted(channels[order], np.arange(1, sums.shape[1])))
    ):
        for some in np.split(rows, range(_ROWS, len(rows), _ROWS)):
            phases = (samples.uvw[:, some].T @ places).astype(np.float32)
            sums[:2, channel] += weighted[:, some].real @ np.cos(phases) + weighted[:, some].imag @ np.sin(
                phases
            )
        sums[2, channel] = weights[rows].sum()
    return sums * array.band_mean(beam)[pixels] ** np.array([1, 1, 2])[:, None, None]
