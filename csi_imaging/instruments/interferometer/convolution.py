"""R† W R of a coplanar array: a convolution with the point-spread function. The solver's hot loop."""

import math
import threading

import numpy as np
from ducc0 import fft

from csi_imaging.arrays import Array
from csi_imaging.parallel.cores import in_parts

_STAGGER = 8  # Rows whose length is a power of two would compete for the same lines of the cache.


class Convolution:
    """`psf` is even, twice the image's size, and centred on the index n // 2 of each axis."""

    def __init__(self, psf: Array) -> None:
        self.shape = ny, nx = psf.shape[0] // 2, psf.shape[1] // 2
        self.padded = fft.good_size(2 * ny - 1, True), fft.good_size(2 * nx - 1, True)
        wrapped = np.zeros(self.padded)
        wrapped[np.ix_(np.arange(1 - ny, ny), np.arange(1 - nx, nx))] = psf[1:, 1:]
        spectrum = fft.r2c(wrapped, inorm=2).real
        # Single precision holds the kernel only once the weights' unit is taken out of it.
        self._gain = float(np.abs(spectrum).max()) or 1.0
        # As [kx, ky], and for real and imaginary parts.
        kernel = np.repeat(np.pad(spectrum.T / self._gain, [(0, 0), (0, _STAGGER)]), 2, axis=1)
        self._kernels = {np.dtype(kind): kernel.astype(kind, order="C") for kind in (np.float32, np.float64)}

    def __call__(self, image: Array) -> Array:
        """In the image's precision. The padding exists only a part at a time, which stays in the cache."""
        (ny, nx), (height, width), kernel = self.shape, self.padded, self._kernels[image.dtype]
        real, complex_ = image.dtype, np.result_type(image, np.complex64)
        columns = _scratch("columns", (len(kernel), ny + _STAGGER), complex_)[:, :ny]
        blurred = np.empty(self.shape, real)

        def along_x(part: slice) -> None:
            rows = _scratch("part", (len(image[part]), width + 2 * _STAGGER), real)[:, :width]
            rows[:, :nx], rows[:, nx:] = image[part], 0
            fft.r2c(rows, axes=(1,), out=columns.T[part])

        def along_y_and_back(part: slice) -> None:
            numbers = _scratch("part", kernel[part].shape, real)
            lines = numbers.view(complex_)
            lines[:, :ny], lines[:, ny:] = columns[part], 0
            fft.c2c(lines[:, :height], axes=(1,), out=lines[:, :height])
            numbers *= kernel[part]
            fft.c2c(lines[:, :height], axes=(1,), forward=False, out=lines[:, :height])
            columns[part] = lines[:, :ny]

        def back_along_x(part: slice) -> None:
            rows = _scratch("part", (len(image[part]), width + 2 * _STAGGER), real)[:, :width]
            fft.c2r(columns.T[part], axes=(1,), lastsize=width, forward=False, out=rows)
            np.multiply(rows[:, :nx], self._gain, out=blurred[part])

        in_parts(along_x, ny, ny * width)
        in_parts(along_y_and_back, len(kernel), height * width)
        in_parts(back_along_x, ny, ny * width)
        return blurred


_local = threading.local()


def _scratch(name: str, shape: tuple[int, ...], kind: np.dtype) -> Array:
    """Each thread reuses its memory: fresh memory costs as much in page faults as a transform does."""
    size = math.prod(shape) * kind.itemsize
    if len(getattr(_local, name, ())) < size:
        setattr(_local, name, np.empty(size, np.uint8))
    return getattr(_local, name)[:size].view(kind).reshape(shape)
