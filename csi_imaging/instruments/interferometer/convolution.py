"""R† W R of a coplanar array: a convolution with the point-spread function. The solver's hot loop."""

import threading

import numpy as np
from ducc0 import fft

from csi_imaging.arrays import Array
from csi_imaging.cores import threads_for

_CACHE = 2**20 + 2**15  # Bytes of spectrum that are taken along y and back before the next are touched.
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
        kernel = np.repeat(spectrum.T / self._gain, 2, axis=1)  # [kx, ky], for real and imaginary parts
        self._kernels = {np.dtype(kind): kernel.astype(kind, order="C") for kind in (np.float32, np.float64)}

    def __call__(self, image: Array) -> Array:
        """In the image's precision. The padding along y exists for one block of columns at a time."""
        (ny, nx), (height, width), kernel = self.shape, self.padded, self._kernels[image.dtype]
        kind, threads = np.result_type(image, np.complex64), threads_for(image.size)
        step = max(_CACHE // (height * kind.itemsize) // 8, 1) * 8
        rows = _scratch("rows", ny, width, image.dtype)
        columns = _scratch("columns", len(kernel), ny, kind)
        rows[:, :nx] = image
        rows[:, nx:] = 0
        fft.r2c(rows, axes=(1,), out=columns.T, nthreads=threads)
        for start in range(0, len(kernel), step):
            some = columns[start : start + step]
            block = _scratch("block", len(some), height, kind)
            block[:, :ny] = some
            block[:, ny:] = 0
            fft.c2c(block, axes=(1,), out=block, nthreads=threads)
            parts = block.view(image.dtype)
            parts *= kernel[start : start + step]
            fft.c2c(block, axes=(1,), forward=False, out=block, nthreads=threads)
            some[:] = block[:, :ny]
        fft.c2r(columns.T, axes=(1,), lastsize=width, forward=False, out=rows, nthreads=threads)
        return rows[:, :nx] * self._gain


_local = threading.local()


def _scratch(name: str, rows: int, length: int, kind: np.dtype) -> Array:
    """Each thread reuses its memory: fresh memory costs as much in page faults as a transform does."""
    size = rows * (length + _STAGGER) * kind.itemsize
    if len(getattr(_local, name, ())) < size:
        setattr(_local, name, np.empty(size, np.uint8))
    return getattr(_local, name)[:size].view(kind).reshape(rows, -1)[:, :length]
