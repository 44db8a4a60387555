"""The posterior covariance as if the sky were locally uniform, interpolated in brightness.

Where the data's local amplitude is a, a mode of prior power P has the gain g = a² M(k) P, the
measured share g / (1 + g) and the variance P / (1 + g). No operator that is diagonal in one basis
comes near this, because a spans many decades across an image.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.bands import Bands
from csi_imaging.free.contracts import Space

RUNG = 3.5  # e-folds of amplitude between rungs: each rung costs two transforms
BLUR = 1.0  # pixels: rough weights spoil the preconditioner
TABLE_STEP = 0.25  # in ln g
_TINY = 1e-300


@dataclass(frozen=True)
class LocalPosterior:
    """What the ladder says of the posterior. It is free of sampling noise, and approximate."""

    variance: Array
    """Of the field, at each pixel of the sky."""
    mode_density: Array
    """Measured modes a pixel."""
    point_response: Array
    """Σ M(k) (1 − w) a pixel: a point source's precision over a², when the field may mimic it."""
    measured: Array
    """Σ w over each ring, for the measured shares w."""
    information: Array
    """Σ w² over each ring: twice the Fisher information on its log power."""


class Ladder:
    def __init__(self, space: Space, amplitude: Array, power: Array, response: Array) -> None:
        self.space, self.power, self.response = space, power, response
        self.log_amplitude = np.log(amplitude + _TINY)
        self.gain = power * response
        # Under `floor` the data do not matter. The constant mode's wide prior is no guide to that.
        floor = -0.5 * np.log(self.gain.max(where=space.wavenumber > 0, initial=_TINY))
        top = max(self.log_amplitude.max(), floor + 0.1)
        padded = space.domain_size > amplitude.size
        bottom = min(max(floor, self.log_amplitude.min() - RUNG * padded), top - 0.1)
        levels, rung = np.linspace(bottom, top, int((top - bottom) / RUNG) + 2, retstep=True)
        height = ((self.log_amplitude - bottom).clip(0) / rung).astype(np.float32)
        self.height = space.blur(space.extend(height, fade=True), BLUR).clip(0, len(levels) - 1)
        self.rungs = [
            (
                np.maximum(1 - abs(self.height - i), 0),
                np.sqrt((power / (1 + np.exp(2 * level) * self.gain)).astype(np.float32)),
            )
            for i, level in enumerate(levels)
        ]
        self.floor = floor
        # A band-limited field has fewer modes than pixels, and cannot mimic the rest of a point.
        beyond = max(1 - space.multiplicity.sum() / space.domain_size, 0)
        self.unmodelled_response = beyond * response[np.argmax(space.wavenumber)]

    def __call__(self, residual: Array) -> Array:
        """B†B, with B = Σ √variance(k) F weight(x) over the rungs."""
        space = self.space
        pixels, half = space.synthesise(residual), np.zeros_like(residual)
        for weight, root in self.rungs:
            term = space.analyse(weight * pixels)
            term *= root
            half += term
        pixels[...] = 0
        for weight, root in self.rungs:
            term = space.synthesise(root * half)
            term *= weight
            pixels += term
        return space.analyse(pixels)

    def posterior(self, bands: Bands) -> LocalPosterior:
        """Modes are tabulated by gain and pixels by amplitude, so that all sums are small."""
        space, multiplicity = self.space, self.space.multiplicity
        top = max(self.log_amplitude.max(), self.floor)
        levels = np.arange(self.floor - 8, top + TABLE_STEP, TABLE_STEP / 2)
        lowest = -2 * top - 12
        column = np.rint((np.log(self.gain + _TINY) - lowest).clip(0) / TABLE_STEP).astype(np.intp)
        columns = int(column.max()) + 1
        gain = np.exp(2 * levels[:, None] + lowest + TABLE_STEP * np.arange(columns))
        share = gain / (1 + gain)

        place = (self.log_amplitude - levels[0]).clip(0) / (TABLE_STEP / 2)
        level = place.astype(np.intp)
        place -= level

        def image(per_level: Array) -> Array:
            table = np.log(per_level / space.domain_size + _TINY)
            return np.exp(table[level] + place * np.diff(table)[level])

        def left_over(per_coefficient: Array) -> Array:
            return 1 / (1 + gain) @ np.bincount(column, multiplicity * per_coefficient, columns)

        modes = np.bincount(bands.ring_of * columns + column, multiplicity, (len(bands.hats) + 1) * columns)
        modes = modes.reshape(-1, columns)
        area = np.bincount(level.ravel(), 1 - place.ravel(), len(levels))
        area = (area + np.bincount(level.ravel() + 1, place.ravel(), len(levels))) / space.domain_size
        varying = space.wavenumber > 0
        return LocalPosterior(
            variance=image(left_over(self.power * varying)),
            mode_density=image(share @ modes.sum(0)),
            point_response=image(left_over(self.response)) + self.unmodelled_response,
            measured=modes[:-1] @ (area @ share),
            information=modes[:-1] @ (area @ share**2),
        )
