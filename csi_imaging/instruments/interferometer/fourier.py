"""V = Σ F exp(+2πi(ul + vm + w(n − 1))) between pixels and scattered points, and its adjoint."""

from dataclasses import dataclass
from typing import Any

import finufft
import numpy as np
from ducc0 import wgridder

from csi_imaging.arrays import Array
from csi_imaging.data.visibilities import LIGHT

# χ² comes from gridded sums that are (dynamic range)² times as large as it, so they need this much.
ACCURACY = 1e-9
_FEWEST_WGRIDDER_PIXELS = 32
# Threads slow a transform of fewer points down.
_POINTS_A_THREAD = 100_000
_UNSORTED_PIXELS = 512**2  # On a grid that fits the cache, sorting the points costs more than it saves.


@dataclass(frozen=True)
class Fourier:
    """`uvw` is (3, n) in wavelengths; without a w-term (2, n) will do."""

    shape: tuple[int, int]
    scale: float
    offset: tuple[float, float] = (0.0, 0.0)
    """(l, m) of the central pixel."""
    w_term: bool = False
    accuracy: float = ACCURACY
    threads: int = 1

    def predict(self, uvw: Array, sky: Array) -> Array:
        if self.w_term:
            padded = np.zeros(self._padded)
            padded[self._inner] = sky
            return wgridder.dirty2vis(dirty=padded.T.copy(), **self._wgridder(uvw))[:, 0]
        pixels = np.ascontiguousarray(sky, complex)
        values = finufft.nufft2d2(*self._angles(uvw), pixels, isign=1, **self._finufft(uvw))
        return values * self._shift(uvw) if any(self.offset) else values

    def image(self, uvw: Array, values: Array) -> Array:
        """The adjoint of `predict`."""
        values = np.asarray(values, complex)
        if self.w_term:
            ny, nx = self._padded
            padded = wgridder.vis2dirty(vis=values[:, None], npix_x=nx, npix_y=ny, **self._wgridder(uvw))
            return padded.T[self._inner].copy()
        if any(self.offset):
            values = values * self._shift(uvw).conj()
        pixels = finufft.nufft2d1(*self._angles(uvw), values, self.shape, isign=-1, **self._finufft(uvw))
        return pixels.real.copy()

    def _angles(self, uvw: Array) -> tuple[Array, Array]:
        return uvw[1] * (2 * np.pi * self.scale), uvw[0] * (-2 * np.pi * self.scale)

    def _shift(self, uvw: Array) -> Array:
        return np.exp(2j * np.pi * (self.offset[0] * uvw[0] + self.offset[1] * uvw[1]))

    def _threads(self, uvw: Array) -> int:
        return max(1, min(self.threads, uvw.shape[1] // _POINTS_A_THREAD))

    def _finufft(self, uvw: Array) -> dict[str, Any]:
        return {
            "eps": self.accuracy,
            "nthreads": self._threads(uvw),
            "showwarn": 0,  # It mistakes OMP_NUM_THREADS for the number of cores.
            "upsampfac": 2.0,  # Left to itself, finufft picks it by the number of threads.
            "spread_sort": int(self.shape[0] * self.shape[1] > _UNSORTED_PIXELS),
        }

    def _wgridder(self, uvw: Array) -> dict[str, Any]:
        return {
            "uvw": uvw.T.copy(),
            "freq": np.array([LIGHT]),
            "pixsize_x": self.scale,
            "pixsize_y": self.scale,
            "center_x": -self.offset[0],
            "center_y": -self.offset[1],
            "epsilon": self.accuracy,
            "do_wgridding": True,
            "flip_v": True,
            "divide_by_n": False,
            "nthreads": self._threads(uvw),
        }

    @property
    def _padded(self) -> tuple[int, ...]:
        return tuple(max(n + n % 2, _FEWEST_WGRIDDER_PIXELS) for n in self.shape)

    @property
    def _inner(self) -> tuple[slice, ...]:
        starts = [padded // 2 - n // 2 for padded, n in zip(self._padded, self.shape, strict=True)]
        return tuple(slice(start, start + n) for start, n in zip(starts, self.shape, strict=True))
