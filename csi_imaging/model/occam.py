"""The Occam term as a function of the brightness, near the sky for which it was found."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.ladder import TABLE_STEP, Ladder

_ROWS = 280  # They span more of the gain than double precision does.
_LEAST_RISE = 1e-4  # The integral divides by it.
_TINY = 1e-300


class ModeDensity:
    """Measured modes a pixel, Σ g / (1 + g): a power law of the amplitude between the rows of a table."""

    def __init__(self, ladder: Ladder) -> None:
        space, self.lowest = ladder.space, ladder.floor - 9
        log_gains = np.log(ladder.mixtures[0] + _TINY) + 2 * self.lowest
        columns = np.rint((log_gains / TABLE_STEP).clip(-_ROWS, 0)).astype(np.intp) + _ROWS
        modes = sum(np.bincount(each, space.multiplicity, _ROWS + 1) for each in columns) / space.domain_size
        gains = np.exp(TABLE_STEP * np.add.outer(np.arange(_ROWS), np.arange(-_ROWS, 1)))
        logs = np.log(gains / (1 + gains) @ modes + _TINY)
        self._rises = np.diff(logs).clip(_LEAST_RISE)
        self._logs = logs[0] + np.r_[0, np.cumsum(self._rises)]
        self._spans, values = TABLE_STEP / 2 / self._rises, np.exp(self._logs)
        self._constants = np.r_[0, np.cumsum(self._spans * np.diff(values))[:-1]] - self._spans * values[:-1]

    def with_integral(self, log_amplitude: Array) -> tuple[Array, Array]:
        """The density, and its integral over the log amplitude: ½ Σ ln(1 + g) a pixel."""
        row, fraction = self._places(log_amplitude)
        fraction *= self._rises.take(row)
        fraction += self._logs.take(row)
        density, integral = np.exp(fraction, out=fraction), self._spans.take(row)
        integral *= density
        integral += self._constants.take(row)
        return density, integral

    def growth(self, log_amplitude: Array) -> Array:
        """d ln density / d ln amplitude."""
        return 1 / self._spans.take(self._places(log_amplitude)[0])

    def _places(self, log_amplitude: Array) -> tuple[Array, Array]:
        place = (log_amplitude - self.lowest) / (TABLE_STEP / 2)
        row = place.clip(0, len(self._rises) - 1).astype(np.intp)
        return row, np.subtract(place, row, out=place)


@dataclass(frozen=True)
class OccamTerm:
    """Linear in the brightness."""

    price: Array
    """Of a unit of brightness in each pixel."""

    def at(self, diffuse: Array) -> tuple[float, Array]:
        """Its value, and its derivative by the brightness."""
        return float(np.vdot(self.price, diffuse)), self.price

    def growth(self, diffuse: Array) -> Array | float:
        """The local power of s in its force on ln s."""
        return 1.0


class FollowingOccamTerm(OccamTerm):
    """Its force on ln s follows the density of measured modes, as the sky leaves `anchor`.

    A descent that did not foresee this would fit sharp features by raising a pedestal under them,
    and faint sky would swing between filled and empty.
    """

    def __init__(self, price: Array, anchor: Array, density: ModeDensity, log_amplitude: Array) -> None:
        super().__init__(price)
        self._density, logs = density, np.log(anchor)
        self._offset = (log_amplitude.clip(density.lowest) - logs).astype(np.float32)
        self._weight = (price * anchor / density.with_integral(logs + self._offset)[0]).astype(np.float32)

    def at(self, diffuse: Array) -> tuple[float, Array]:
        density, integral = self._density.with_integral(np.log(diffuse) + self._offset)
        return float(np.vdot(self._weight, integral)), self._weight * density / diffuse

    def growth(self, diffuse: Array) -> Array:
        return self._density.growth(np.log(diffuse) + self._offset)
