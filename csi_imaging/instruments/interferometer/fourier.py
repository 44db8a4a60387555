"""V = Σ F exp(+2πi(ul + vm + w(n − 1))) between pixels and scattered points, and its adjoint."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import nufft, wgridder

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT

# χ² comes from gridded sums that are (dynamic range)² times as large as it, so they need this much.
ACCURACY = 1e-8
ROUGH_ACCURACY = 1e-5  # Single precision reaches it with a w-term.
# The best that single precision reaches, and only on the finer grid. What the gridding of noise leaks into
# the holes of the uv plane must stay below the prior's precision, so it cannot be rougher.
SINGLE_ACCURACY = 3e-6
_FEWEST_WGRIDDER_PIXELS = 32
# With more points than this for each pixel, a narrow kernel on a fine grid beats a small FFT.
_CROWDED = 0.5


@dataclass(frozen=True, eq=False)
class Rows:
    """Points as baselines times channels. The transforms with a w-term are 1.5 times as fast for those."""

    metres: Array
    """(rows, 3)."""
    frequencies: Array
    mask: Array
    """(rows, channels): the points, in their order."""

    @classmethod
    def of_single_channel(cls, uvw: Array) -> "Rows":
        return cls(uvw.T.copy(), np.array([LIGHT]), np.ones((uvw.shape[1], 1), bool))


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
        return next(self.predictions(uvw, [sky]))

    def image(self, uvw: Array, values: Array) -> Array:
        """The adjoint of `predict`."""
        return next(self.images(uvw, [values]))

    def predictions(self, uvw: Array, skies: Iterable[Array], rows: Rows | None = None) -> Iterator[Array]:
        """They share one sorting of the points. `rows` are the same points."""
        if self.w_term:
            rows = rows or Rows.of_single_channel(uvw)
            return (self._predict_with_w(rows, sky) for sky in skies)
        plan, shift = self._plan(uvw, to_pixels=False), self._shift(uvw)
        each = (plan.u2nu(grid=np.ascontiguousarray(sky, complex), forward=False) for sky in skies)
        return each if shift is None else (values * shift for values in each)

    def images(self, uvw: Array, values: Iterable[Array], rows: Rows | None = None) -> Iterator[Array]:
        """The adjoint of `predictions`."""
        if self.w_term:
            rows = rows or Rows.of_single_channel(uvw)
            return (self._image_with_w(rows, each) for each in values)
        plan, shift = self._plan(uvw, to_pixels=True), self._shift(uvw)
        points = (np.asarray(each if shift is None else each * shift.conj(), complex) for each in values)
        return (plan.nu2u(points=each, forward=True).real.copy() for each in points)

    def noise_images(self, uv: Array, noise: Array) -> list[Array]:
        """Of each row, in single precision. Noise of random phase is the same noise about any centre."""
        tuning = self._tuning(uv, single=True) | {"epsilon": SINGLE_ACCURACY}
        plan = _planned(self._angles(uv).astype(np.float32), self.shape, nu2u=True, **tuning)
        return [plan.nu2u(points=row, forward=True).real for row in noise]

    def _plan(self, uvw: Array, to_pixels: bool) -> Any:
        return _planned(self._angles(uvw), self.shape, nu2u=to_pixels, **self._tuning(uvw))

    def _predict_with_w(self, rows: Rows, sky: Array) -> Array:
        size = float(np.abs(sky).max()) or 1.0
        padded: Array = np.zeros(self._padded[::-1], self._w_precision)
        padded.T[self._inner] = sky / size
        values = wgridder.dirty2vis(dirty=padded, **self._wgridder(rows))
        return np.multiply(values[rows.mask], size, dtype=complex)

    def _image_with_w(self, rows: Rows, values: Array) -> Array:
        (ny, nx), size = self._padded, float(np.abs(values).max(initial=0)) or 1.0
        by_row = np.zeros(rows.mask.shape, np.result_type(self._w_precision, np.complex64))
        by_row[rows.mask] = values * (1 / size)
        padded = wgridder.vis2dirty(vis=by_row, npix_x=nx, npix_y=ny, **self._wgridder(rows))
        return np.multiply(padded.T[self._inner], size, dtype=float, order="C")

    def amplitudes(self, uv: Array, sky: Array) -> Array:
        """|`predict`| without a w-term, by direct sums: for a few points they beat an FFT."""
        rows, columns = map(np.outer, self._angles(uv).T, map(np.arange, self.shape))
        along_y = np.cos(rows) @ sky + 1j * (np.sin(rows) @ sky)
        return np.abs(np.sum(along_y * np.exp(1j * columns), axis=1))

    def _angles(self, uvw: Array) -> Array:
        """(n, 2): the phase from one pixel to the next, along y and x."""
        return (uvw[1::-1] * (2 * np.pi * self.scale * np.array([[1], [-1]]))).T

    def _shift(self, uvw: Array) -> Array | None:
        return np.exp(2j * np.pi * (self.offset @ uvw[:2])) if any(self.offset) else None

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

    def _wgridder(self, rows: Rows) -> dict[str, Any]:
        return {
            "epsilon": self.accuracy,
            "nthreads": 1,
            "sigma_min": 1.2,
            "sigma_max": 2.02,
            "uvw": rows.metres,
            "freq": rows.frequencies,
            "mask": rows.mask.view(np.uint8),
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


def _planned(angles: Array, shape: tuple[int, int], **tuning: Any) -> Any:
    return nufft.plan(coord=angles, grid_shape=shape, **tuning) if len(angles) else _NoPoints(shape)


@dataclass(frozen=True)
class _NoPoints:
    """Stands in for a plan, since ducc0 makes none without points."""

    shape: tuple[int, int]

    def u2nu(self, **_: Any) -> Array:
        return np.zeros(0, complex)

    def nu2u(self, **_: Any) -> Array:
        return np.zeros(self.shape, complex)
