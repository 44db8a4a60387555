"""V = Σ F exp(+2πi(ul + vm + w(n − 1))) between pixels and scattered points, and its adjoint."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import nufft, wgridder

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT

# χ² comes from gridded sums that are (dynamic range)² times as large as it, so they need this much.
ACCURACY = 1e-8
SINGLE_ACCURACY = 3e-6  # The best that single precision reaches, and only on the finer grid.
ROUGH_ACCURACY = 1e-5  # Single precision reaches it with a w-term too.
_FEWEST_WGRIDDER_PIXELS = 32
# With more points than this for each pixel, a narrow kernel on a fine grid beats a small FFT.
_CROWDED = 0.5


@dataclass(frozen=True)
class Fourier:
    """`uvw` is (3, n) in wavelengths; without a w-term (2, n) will do."""

    shape: tuple[int, int]
    scale: float
    offset: tuple[float, float] = (0.0, 0.0)
    """(l, m) of the central pixel."""
    w_term: bool = False
    accuracy: float = ACCURACY

    @property
    def field_of_view(self) -> tuple[float, float]:
        """Along y and x."""
        return self.shape[0] * self.scale, self.shape[1] * self.scale

    def predict(self, uvw: Array, sky: Array) -> Array:
        if self.w_term:
            size = float(np.abs(sky).max()) or 1.0
            padded: Array = np.zeros(self._padded[::-1], self._w_precision)
            padded.T[self._inner] = sky / size
            return np.multiply(
                wgridder.dirty2vis(dirty=padded, **self._wgridder(uvw))[:, 0], size, dtype=complex
            )
        pixels = np.ascontiguousarray(sky, complex)
        values = nufft.u2nu(grid=pixels, coord=self._angles(uvw), forward=False, **self._tuning(uvw))
        return values * self._shift(uvw) if any(self.offset) else values

    def image(self, uvw: Array, values: Array) -> Array:
        """The adjoint of `predict`."""
        if self.w_term:
            (ny, nx), size = self._padded, float(np.abs(values).max(initial=0)) or 1.0
            values = np.asarray(values / size, np.result_type(self._w_precision, np.complex64))
            padded = wgridder.vis2dirty(vis=values[:, None], npix_x=nx, npix_y=ny, **self._wgridder(uvw))
            return np.multiply(padded.T[self._inner], size, dtype=float, order="C")
        if any(self.offset):
            values = values * self._shift(uvw).conj()
        single = values.dtype == np.complex64 and self.accuracy >= SINGLE_ACCURACY
        points = np.asarray(values, np.complex64 if single else complex)
        pixels, tuning = np.empty(self.shape, points.dtype), self._tuning(uvw, single)
        nufft.nu2u(points=points, coord=self._angles(uvw), forward=True, out=pixels, **tuning)
        return pixels.real.astype(float)

    def amplitudes(self, uv: Array, sky: Array) -> Array:
        """|`predict`| without a w-term, by direct sums: for a few points they beat an FFT."""
        rows, columns = map(np.outer, self._angles(uv).T, map(np.arange, self.shape))
        along_y = np.cos(rows) @ sky + 1j * (np.sin(rows) @ sky)
        return np.abs(np.sum(along_y * np.exp(1j * columns), axis=1))

    def _angles(self, uvw: Array) -> Array:
        """(n, 2): the phase from one pixel to the next, along y and x."""
        return (uvw[1::-1] * (2 * np.pi * self.scale * np.array([[1], [-1]]))).T

    def _shift(self, uvw: Array) -> Array:
        return np.exp(2j * np.pi * (self.offset[0] * uvw[0] + self.offset[1] * uvw[1]))

    def _tuning(self, uvw: Array, single: bool = False) -> dict[str, Any]:
        points, pixels = uvw.shape[1], self.shape[0] * self.shape[1]
        oversampling = 2.0 if single or points > _CROWDED * pixels else 1.5
        return {
            "epsilon": self.accuracy,
            # More would change the rounding, which the solver magnifies. Whole jobs run side by side instead.
            "nthreads": 1,
            "sigma_min": oversampling - 0.02,
            "sigma_max": oversampling + 0.02,
        }

    def _wgridder(self, uvw: Array) -> dict[str, Any]:
        return self._tuning(uvw) | {
            "sigma_min": 1.2,
            "sigma_max": 2.02,
            "uvw": uvw.T.copy(),
            "freq": np.array([LIGHT]),
            "pixsize_x": self.scale,
            "pixsize_y": self.scale,
            "center_x": -self.offset[0],
            "center_y": -self.offset[1],
            "do_wgridding": True,
            "flip_v": True,
            "divide_by_n": False,
        }

    @property
    def _w_precision(self) -> type:
        return np.float32 if self.accuracy >= ROUGH_ACCURACY else float

    @property
    def _padded(self) -> tuple[int, ...]:
        return tuple(max(n + n % 2, _FEWEST_WGRIDDER_PIXELS) for n in self.shape)

    @property
    def _inner(self) -> tuple[slice, ...]:
        starts = [padded // 2 - n // 2 for padded, n in zip(self._padded, self.shape, strict=True)]
        return tuple(slice(start, start + n) for start, n in zip(starts, self.shape, strict=True))
