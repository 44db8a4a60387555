"""The posterior covariance as if the sky were locally uniform, interpolated in brightness.

Where the data's local amplitude is a, a mode of prior power P has the gain g = a² M(k) P, the
measured share g / (1 + g) and the variance P / (1 + g). No operator that is diagonal in one basis
comes near this, because a spans many decades across an image.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.bands import Bands
from csi_imaging.free.contracts import Space

RUNG = 3.5  # e-folds of amplitude between rungs: each rung costs two transforms
BLUR = 1.0  # pixels: rough weights spoil the preconditioner
EDGE = 0.35  # the blur of a rung's edge, over the distance between its measured modes
UNMEASURED = 1.0  # the gain on the top rung under which short waves are left to the prior
TABLE_STEP = 0.25  # in ln g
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


class Preconditioner:
    """The ladder's covariance as an operator. Only the waves that some rung measures need its transforms."""

    def __init__(self, ladder: Ladder) -> None:
        fine, log_amplitude = ladder.space, ladder.log_amplitude
        top = max(log_amplitude.max(), ladder.floor + 0.1)
        padded = fine.domain_size > log_amplitude.size
        bottom = min(max(ladder.floor, log_amplitude.min() - RUNG * padded), top - 0.1)
        levels, rung = np.linspace(bottom, top, int((top - bottom) / RUNG) + 2, retstep=True)
        reach = fine.wavenumber.max(where=ladder.gain > UNMEASURED * np.exp(-2 * top), initial=0)
        self.coarse = coarse = fine.coarse(reach)
        self.space, self._power = coarse.space, ladder.power.astype(np.float32)
        power, unit_gain = coarse.select(ladder.power), coarse.select(ladder.gain)

        height = fine.extend(((log_amplitude - bottom).clip(0) / rung).astype(np.float32), fade=True)
        self.height = self.space.blur(coarse.shrink(height), BLUR).clip(0, len(levels) - 1)
        self.rungs, above = [], np.zeros_like(self.height)
        for i, level in reversed(list(enumerate(levels))):
            gain = np.exp(2 * level) * unit_gain
            reached = np.maximum(self._reached(i, gain), above) if i else np.ones_like(above)
            self.rungs.append((reached - above, np.sqrt((power / (1 + gain)).astype(np.float32))))
            above = reached

    def _reached(self, rung: int, gain: Array) -> Array:
        """1 where the sky is as bright as this rung, 0 where it is a rung fainter.

        The fainter rung's modes are smooth on the smallest scale that this one measures. A sharper
        edge would cut them, at a cost in prior energy that the preconditioner knows nothing of.
        """
        space = self.space
        density = max(float(space.multiplicity @ (gain > 1)), 1) / space.domain_size
        blurred = space.blur((self.height - rung + 1).clip(0, 1), EDGE / density ** (1 / space.dimensions))
        return 1 - (1 - blurred.clip(0, 1)) ** 2

    @cached_property
    def measured(self) -> Array:
        """For each pixel of the domain: 1 where the data matter, 0 where they do not."""
        return self.coarse.enlarge(self.height.clip(0, 1)).clip(0, 1)

    def __call__(self, residual: Array) -> Array:
        """B†B on the long waves, with B = Σ √variance(k) F weight(x) over the rungs."""
        space = self.space
        pixels = space.synthesise(self.coarse.select(residual))
        half = _total(_scaled(space.analyse(weight * pixels), root) for weight, root in self.rungs)
        spread = _total(_scaled(space.synthesise(root * half), weight) for weight, root in self.rungs)
        return self.coarse.insert(space.analyse(spread), self._power * residual)


def _scaled(fresh: Array, factors: Array) -> Array:
    fresh *= factors
    return fresh


def _total(fresh: Iterator[Array]) -> Array:
    total = next(fresh)
    for term in fresh:
        total += term
    return total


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
        return self.unmeasured(self.ladder.power * (self.space.wavenumber > 0))

    @cached_property
    def mode_density(self) -> Array:
        """Measured modes a pixel."""
        return self._image(self._gain / (1 + self._gain), 1.0)

    @cached_property
    def point_response(self) -> Array:
        """A point source's precision over a², when the field may mimic it."""
        return self.unmeasured(self.ladder.response) + self.ladder.unmodelled_response

    def unmeasured(self, per_coefficient: Array) -> Array:
        """Σ (1 − w) f(k) a pixel, for the modes' measured shares w."""
        return self._image(1 / (1 + self._gain), per_coefficient)

    def ring_moments(self) -> tuple[Array, Array]:
        """Σ w and Σ w² over each ring. The second is twice the Fisher information on its ln P."""
        levels, columns = self._gain.shape
        cells = self.bands.ring_of * columns + self._column
        modes = np.bincount(cells, self.space.multiplicity, (len(self.bands.hats) + 1) * columns)
        modes = modes.reshape(-1, columns)[:-1]
        level, fraction = self._level.ravel(), self._fraction.ravel()
        area = np.bincount(level, 1 - fraction, levels) + np.bincount(level + 1, fraction, levels)
        area, share = area / self.space.domain_size, self._gain / (1 + self._gain)
        return modes @ (area @ share), modes @ (area @ share**2)

    def _image(self, factors: Array, per_coefficient: Array | float) -> Array:
        sums = np.bincount(self._column, self.space.multiplicity * per_coefficient, factors.shape[1])
        table = np.log(factors @ sums / self.space.domain_size + _TINY)
        return np.exp(table[self._level] + self._fraction * np.diff(table)[self._level])
