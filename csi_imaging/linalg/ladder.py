"""The posterior covariance as if the sky were locally uniform, interpolated in brightness.

Where the data's local amplitude is a, a mode of prior power P has the gain g = a² M(k) P, the
measured share g / (1 + g) and the variance P / (1 + g). No operator that is diagonal in one basis
comes near this, because a spans many decades across an image.
"""

from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.gaps import bridged
from csi_imaging.spaces.bands import Bands
from csi_imaging.spaces.space import Space

TABLE_STEP = 0.25  # in ln g
COARSE_LEVELS = 4  # of the table's amplitudes are merged where each one is dear
_TINY = 1e-300


class Ladder:
    def __init__(self, space: Space, amplitude: Array, power: Array, response: Array) -> None:
        self.space, self.power, self.response = space, power, response
        self.log_amplitude = np.log(amplitude + _TINY)
        self.gain = power * response
        # Under `floor` the data do not matter. The constant mode's wide prior is no guide to that.
        self.floor = -0.5 * np.log(self.gain.max(where=space.wavenumber > 0, initial=_TINY))
        # A band-limited field has fewer modes than pixels, and cannot mimic the rest of a point.
        beyond = max(1 - space.multiplicity.sum() / space.domain_size, 0)
        self.unmodelled_response = beyond * response[np.argmax(space.wavenumber)]


class LocalPosterior:
    """What the ladder says of the posterior: free of sampling noise, and approximate.

    Modes are tabulated by gain and pixels by amplitude, so that all sums are small.
    """

    def __init__(self, ladder: Ladder, bands: Bands) -> None:
        self.ladder, self.bands, self.space = ladder, bands, ladder.space
        top = max(ladder.log_amplitude.max(), ladder.floor)
        levels = np.arange(ladder.floor - 9, top + TABLE_STEP, TABLE_STEP / 2)
        lowest = -2 * top - 12
        self._column = np.rint((np.log(ladder.gain + _TINY) - lowest).clip(0) / TABLE_STEP).astype(np.intp)
        self._gain = np.exp(2 * levels[:, None] + lowest + TABLE_STEP * np.arange(self._column.max() + 1))
        place = (ladder.log_amplitude - levels[0]).clip(0) / (TABLE_STEP / 2)
        self._level = place.astype(np.intp)
        self._fraction = place - self._level

    @cached_property
    def variance(self) -> Array:
        """Of the field, at each pixel of the sky."""
        variance = self.unmeasured(self.ladder.power * (self.space.wavenumber > 0))
        gaps = self.ladder.log_amplitude < np.log(2 * _TINY)
        return bridged(self.space, self.ladder.power, variance, gaps) if gaps.any() else variance

    @cached_property
    def mode_density(self) -> Array:
        """Measured modes a pixel."""
        return self._image(self._gain / (1 + self._gain), 1.0)

    @cached_property
    def point_response(self) -> Array:
        """A point source's precision over a², when the field may mimic it."""
        return self.unmeasured(self.ladder.response) + self.ladder.unmodelled_response

    def unmeasured(self, per_coefficient: Array, pixels: Array | None = None) -> Array:
        """Σ (1 − w) f(k) a pixel, for the modes' measured shares w: everywhere, or at these flat indices."""
        return self._image(1 / (1 + self._gain), per_coefficient, pixels)

    def point_response_ratio(self, pixels: Array, brightening: Array) -> Array:
        """The factor on `point_response` at these flat indices, were the field so many e-folds brighter."""
        ladder = self.ladder
        sums = np.bincount(self._column, self.space.multiplicity * ladder.response, self._gain.shape[1])
        gain, rise = self._gain[self._level.flat[pixels]], np.exp(2 * brightening)[:, None]
        after, before = (
            1 / (1 + g) @ sums / self.space.domain_size + ladder.unmodelled_response
            for g in (gain * rise, gain)
        )
        return after / (before + _TINY)

    @property
    def measured(self) -> Array:
        """γ, for each band."""
        return self.ring_moments()[0] @ self.bands.hats

    def ring_moments(self) -> tuple[Array, Array]:
        """Σ w and Σ w² over each ring. The second is twice the Fisher information on its ln P."""
        modes, area = self._census
        share = self._gain / (1 + self._gain)
        return modes @ (area @ share), modes @ (area @ share**2)

    def ring_shares(self) -> tuple[Array, Array, Array]:
        """The domain's share at each of a few amplitudes, and the means of w and w² by ring and amplitude."""
        modes, area = self._census
        starts = np.arange(0, len(area), COARSE_LEVELS)
        coarse, middles = (np.add.reduceat(x, starts) for x in (area, area * np.arange(len(area))))
        gain = self._gain[np.rint(middles[coarse > 0] / coarse[coarse > 0]).astype(np.intp)].T
        modes, share = modes / self.bands.ring_modes[:, None], gain / (1 + gain)
        return coarse[coarse > 0], modes @ share, modes @ share**2

    @cached_property
    def _census(self) -> tuple[Array, Array]:
        """Each ring's modes by gain, and the domain's share at each amplitude."""
        levels, columns = self._gain.shape
        cells = self.bands.ring_of * columns + self._column
        modes = np.bincount(cells, self.space.multiplicity, (len(self.bands.hats) + 1) * columns)
        level, fraction = self._level.ravel(), self._fraction.ravel()
        area = np.bincount(level, 1 - fraction, levels) + np.bincount(level + 1, fraction, levels)
        return modes.reshape(-1, columns)[:-1], area / self.space.domain_size

    def _image(self, factors: Array, per_coefficient: Array | float, pixels: Array | None = None) -> Array:
        sums = np.bincount(self._column, self.space.multiplicity * per_coefficient, factors.shape[1])
        table = np.log(factors @ sums / self.space.domain_size + _TINY)
        level, fraction = (x if pixels is None else x.flat[pixels] for x in (self._level, self._fraction))
        return np.exp(table.take(level) + fraction * np.diff(table).take(level))
