"""R† W R of a coplanar array: a convolution with the point-spread function. The solver's hot loop."""

import math
import threading

import numpy as np
from ducc0 import fft

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.wideband.nodes import pair_places
from csi_imaging.parallel.cores import in_parts
from csi_imaging.parallel.stacks import page_out, set_aside

_STAGGER = 8  # Rows whose length is a power of two would compete for the same lines of the cache.


class Convolution:
    """`psf` is even, twice the image's size, and centred on the index n // 2 of each axis.

    A stack of them is a symmetric matrix of convolutions between planes, in the order of `pair_places`.
    If it is a `row` of that matrix, the outcome is that one plane.
    """

    def __init__(self, psf: Array, row: bool = False) -> None:
        self.shape = ny, nx = psf.shape[-2] // 2, psf.shape[-1] // 2
        self.padded = fft.good_size(2 * ny - 1, True), fft.good_size(2 * nx - 1, True)
        kernels, wrapped = psf.reshape(-1, *psf.shape[-2:]), np.zeros(self.padded)
        # As [pair, kx, ky].
        self._double = np.zeros((len(kernels), self.padded[1] // 2 + 1, self.padded[0] + _STAGGER))
        for kernel, spectrum in zip(kernels, self._double, strict=True):
            wrapped[np.ix_(np.arange(1 - ny, ny), np.arange(1 - nx, nx))] = kernel[1:, 1:]
            spectrum[:, :-_STAGGER] = fft.r2c(wrapped, inorm=2).real.T
        self._places = np.arange(len(kernels))[None] if row else pair_places(len(kernels))
        # Single precision needs the weights' unit taken out. A power of 2 does that without round-off.
        self._gain = 2.0 ** math.frexp(np.abs(self._double).max())[1]
        self._double /= self._gain
        # The hot loop's has each number twice, for real and imaginary parts.
        self._single = np.repeat(self._double.astype(np.float32), 2, axis=-1)
        self._double = set_aside(self._double)

    def __call__(self, image: Array) -> Array:
        """In the image's precision. The padding exists only a part at a time, which stays in the cache."""
        (ny, nx), (height, width), (_, waves, length) = self.shape, self.padded, self._double.shape
        real, complex_ = image.dtype, np.result_type(image, np.complex64)
        planes = image.reshape(-1, ny, nx)
        count, outputs = len(planes), len(self._places)
        blurred = np.empty((outputs, ny, nx), real)
        columns = _scratch("columns", (count, waves, ny + _STAGGER), complex_)[..., :ny]

        def padded_rows(part: slice) -> Array:
            return _scratch("part", (count, len(range(ny)[part]), width + 2 * _STAGGER), real)[..., :width]

        def along_x(part: slice) -> None:
            rows = padded_rows(part)
            rows[..., :nx], rows[..., nx:] = planes[:, part], 0
            fft.r2c(rows, axes=(2,), out=columns.swapaxes(1, 2)[:, part])

        def along_y_and_back(part: slice) -> None:
            lines = _scratch("part", (count, len(range(waves)[part]), length), complex_)
            lines[..., :ny], lines[..., ny:] = columns[:, part], 0
            fft.c2c(lines[..., :height], axes=(2,), out=lines[..., :height])
            if real == np.float32:
                lines = self._mixed(self._single[:, part], lines.view(real)).view(complex_)
            else:
                lines = self._mixed(self._double[:, part], lines)
            for plane, mixed in enumerate(lines):  # One by one, so that a row alone rounds alike.
                fft.c2c(mixed[:, :height], axes=(1,), forward=False, out=mixed[:, :height])
                columns[plane, part] = mixed[:, :ny]

        def back_along_x(part: slice) -> None:
            rows = padded_rows(part)[0]
            for modes, plane in zip(columns, blurred, strict=False):
                fft.c2r(modes.T[part], axes=(1,), lastsize=width, forward=False, out=rows)
                np.multiply(rows[:, :nx], self._gain, out=plane[part])

        in_parts(along_x, ny, count * ny * width)
        in_parts(along_y_and_back, waves, count * height * width)
        page_out(self._double)
        in_parts(back_along_x, ny, count * ny * width)
        return blurred.reshape(image.shape) if outputs == count else blurred[0]

    def _mixed(self, kernels: Array, modes: Array) -> Array:
        if len(modes) == 1:
            return np.multiply(modes, kernels, out=modes)
        mixed, term = (
            _scratch("mixed", (len(self._places), *modes.shape[1:]), modes.dtype),
            _scratch("term", modes.shape[1:], modes.dtype),
        )
        for total, places in zip(mixed, self._places, strict=True):
            np.multiply(modes[0], kernels[places[0]], out=total)
            for plane, place in zip(modes[1:], places[1:], strict=True):
                total += np.multiply(plane, kernels[place], out=term)
        return mixed


_local = threading.local()


def _scratch(name: str, shape: tuple[int, ...], kind: np.dtype) -> Array:
    """Each thread reuses its memory: fresh memory costs as much in page faults as a transform does."""
    size = math.prod(shape) * kind.itemsize
    if len(getattr(_local, name, ())) < size:
        setattr(_local, name, np.empty(size, np.uint8))
    return getattr(_local, name)[:size].view(kind).reshape(shape)
