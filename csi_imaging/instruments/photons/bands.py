"""Counts in bands of energy, from a sky with dN/dE ∝ E^α: a plane of the sky for each band."""

from collections.abc import Mapping, Sequence

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.photons.energy import EnergyBand, PhotonSpectrum
from csi_imaging.instruments.photons.likelihood import PoissonLikelihood, pearson_chi2
from csi_imaging.model.likelihood import Likelihood, Misfit
from csi_imaging.model.metric import Metric
from csi_imaging.model.sky import Field, SkyModel
from csi_imaging.model.spectral_index import ALPHA
from csi_imaging.spaces.space import Space

_KNOTS = np.linspace(-12, 6, 181)
"""α. Beyond them, logarithms go on straight."""


class PhotonPowerLaw(SkyModel):
    """A band's plane is the flux that would give its counts, if the spectrum were the assumed one.

    `spectra` are the true energies of each band's counts, for that spectrum. The solver's brightness is
    in proportion to the counts of all bands, which shot noise leaves independent of the index. The flux in
    `band` is reported.
    """

    def __init__(self, band: EnergyBand, spectra: Sequence[PhotonSpectrum], usual_index: float) -> None:
        self.fields = (Field(ALPHA, usual_index, mean_std=1.0, std=0.3),)
        self._bands, tilts = len(spectra), _KNOTS + band.index
        counts = np.array([np.exp(np.outer(tilts, np.log(e / band.low))) @ photons for e, photons in spectra])
        assumed = np.array([photons.sum() for _, photons in spectra])
        total = np.log(counts.sum(axis=0) / assumed.sum())
        flux = band.log_integral(_KNOTS) - band.log_integral(np.array(-band.index))
        self._logarithms = np.vstack([np.log(counts / assumed[:, None]) - total, flux - total])
        self._slopes = np.gradient(self._logarithms, _KNOTS, axis=1, edge_order=2)

    def _interpolated(self, alpha: Array, rows: slice) -> tuple[Array, Array]:
        """The logarithms and their derivatives, by cubic Hermite polynomials."""
        inside, step = np.clip(alpha, _KNOTS[0], _KNOTS[-1]), _KNOTS[1] - _KNOTS[0]
        left = np.clip(np.nan_to_num((inside - _KNOTS[0]) / step).astype(int), 0, len(_KNOTS) - 2)
        values, slopes = self._logarithms[rows], self._slopes[rows]
        chords = np.diff(values) / step
        cubic = (slopes[:, :-1] + slopes[:, 1:] - 2 * chords) / step**2
        square = (chords - slopes[:, :-1]) / step - cubic * step
        a, b, c, d = (each.take(left, axis=1) for each in (values, slopes, square, cubic))
        x = inside - _KNOTS[left]
        slope = b + x * (2 * c + 3 * x * d)
        return a + x * (b + x * (c + x * d)) + slope * (alpha - inside), slope

    def factors(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        logarithms, slopes = self._interpolated(values[ALPHA], slice(self._bands))
        factors = np.exp(np.minimum(logarithms, self._logarithms[:-1].max() + 1))
        return factors, {ALPHA: slopes * factors}

    def reported(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        logarithm, slope = self._interpolated(values[ALPHA], slice(self._bands, None))
        return logarithm[0], {ALPHA: slope[0]}


class BandLikelihood(Likelihood):
    """Each band sees its own plane. `level` is that of all the counts together."""

    def __init__(self, bands: Sequence[PoissonLikelihood], level: float) -> None:
        self.bands, self._level = tuple(bands), level
        self.counts = np.array([sum(each.counts * each.used for each in band.observations) for band in bands])
        self._used = np.any([each.used for band in bands for each in band.observations], axis=0)

    def energy(self, sky: Array) -> tuple[float, Array]:
        values, gradients = zip(
            *(b.energy(plane) for b, plane in zip(self.bands, sky, strict=True)), strict=True
        )
        return sum(values), np.array(gradients)

    def metric(self, sky: Array) -> Metric:
        return _BandMetric([band.metric(plane) for band, plane in zip(self.bands, sky, strict=True)])

    def misfit(self, sky: Array) -> Misfit:
        """Of the bands' sum. Each one alone is often too sparse for χ² to notice a source."""
        counts, expected = (each.sum(axis=0)[self._used] for each in (self.counts, self.expected(sky)))
        return Misfit(pearson_chi2(counts, expected), len(counts))

    def level(self) -> float:
        return self._level

    def expected(self, sky: Array) -> Array:
        """Each band's counts, summed over its observations as `counts` are."""
        return np.array([sum(band.expected(plane)) for band, plane in zip(self.bands, sky, strict=True)])


class _BandMetric(Metric):
    def __init__(self, bands: Sequence[Metric]) -> None:
        self._bands = bands
        self.sensitivity = np.array([band.sensitivity for band in bands])
        self.occam_share = np.array([band.occam_share for band in bands])

    def apply(self, change: Array) -> Array:
        return np.array([band.apply(plane) for band, plane in zip(self._bands, change, strict=True)])

    def draw(self, rng: np.random.Generator) -> Array:
        return np.array([band.draw(rng) for band in self._bands])

    def response(self, space: Space) -> Array:
        return np.array(
            [np.broadcast_to(band.response(space), space.wavenumber.shape) for band in self._bands]
        )
