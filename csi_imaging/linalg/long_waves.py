"""The longest standing waves of an image, and a convolution between them."""

import copy
from collections.abc import Callable

import numpy as np

from csi_imaging.arrays import Array

MOST = 32  # along an axis: the matrices have the fourth power of this many entries


class LongWaves:
    """Products of a sine along y and one along x, which vanish at the edges. They are orthonormal.

    `kernel` is even, twice the image's size, and centred on the index n // 2 of each axis. It
    hardly passes waves of under `cycles` periods across the image.
    """

    def __init__(self, kernel: Array, cycles: float, most: int = MOST) -> None:
        self.cycles = cycles
        # A wave must fade out before the edge, or the edge is seen. That takes sines of twice its frequency.
        sines = [_sines(n // 2, min(int(4 * cycles) + 2, most, n // 4)) for n in kernel.shape]
        self._along_y, self._along_x = (rows.astype(np.float32) for rows in sines)
        self._cosines = [_cosines(rows.shape[1], 2 * len(rows) + 1) for rows in sines]
        self._pairs = [_products(len(rows)) for rows in sines]
        self.metric = self._between(kernel, *map(_correlations, sines))
        """The convolution's matrix."""

    def with_metric(self, metric: Array) -> "LongWaves":
        waves = copy.copy(self)
        waves.metric = metric
        return waves

    def matrix_of(self, operator: Callable[[Array], Array]) -> Array:
        """Of a symmetric operator on images, from a product with each wave."""
        matrix = np.array([self.sums(operator(self.image(unit))) for unit in np.eye(len(self.metric))], float)
        return (matrix + matrix.T) / 2

    def sums(self, image: Array) -> Array:
        return (self._along_y @ image @ self._along_x.T).ravel()

    def image(self, amplitudes: Array) -> Array:
        """The adjoint of `sums`, in single precision."""
        return self._along_y.T @ amplitudes.astype(np.float32).reshape(len(self._along_y), -1) @ self._along_x

    def weighted_products(self, weights: Array) -> Array:
        """The matrix of a multiplication by this image."""
        return self._between(self._cosines[0] @ weights @ self._cosines[1].T, *self._pairs)

    def _between(self, image: Array, pairs_y: Array, pairs_x: Array) -> Array:
        ny, nx = len(self._along_y), len(self._along_x)
        return (pairs_y @ image @ pairs_x.T).reshape(ny, ny, nx, nx).swapaxes(1, 2).reshape(ny * nx, -1)


def _phases(length: int, orders: Array) -> Array:
    return np.pi / length * np.outer(orders, 0.5 + np.arange(length))


def _sines(length: int, count: int) -> Array:
    return np.sqrt(2 / length) * np.sin(_phases(length, 1 + np.arange(count)))


def _cosines(length: int, count: int) -> Array:
    return np.cos(_phases(length, np.arange(count))) / length


def _products(count: int) -> Array:
    """Each pair of sines as a sum of the far fewer cosines: 2 sin a sin b = cos(a − b) − cos(a + b)."""
    a, b = 1 + np.indices((count, count)).reshape(2, -1)
    return np.eye(2 * count + 1)[abs(a - b)] - np.eye(2 * count + 1)[a + b]


def _correlations(rows: Array) -> Array:
    """Of each pair of rows, at the lags from minus their length on."""
    lags = 2 * rows.shape[1]
    modes = np.fft.rfft(rows, lags)
    return np.fft.fftshift(np.fft.irfft(modes[:, None] * modes.conj(), lags), -1).reshape(-1, lags)
