"""R† W R of a coplanar array: a convolution with the point-spread function. The solver's hot loop."""

import threading

import numpy as np
from ducc0 import fft

from csi_imaging.arrays import Array
from csi_imaging.cores import threads_for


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
        kernel = np.repeat(spectrum / self._gain, 2, axis=1)  # for real and imaginary parts
        self._kernels = {np.dtype(kind): kernel.astype(kind) for kind in (np.float32, np.float64)}

    def __call__(self, image: Array) -> Array:
        """In the image's precision. The rows of padding are never transformed along x."""
        ny, nx = self.shape
        rows, spectrum = _scratch(ny, self.padded, image.dtype)
        threads = threads_for(image.size)
        rows[:, :nx] = image
        rows[:, nx:] = 0
        fft.r2c(rows, axes=(1,), out=spectrum[:ny], nthreads=threads)
        spectrum[ny:] = 0
        fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=threads)
        parts = spectrum.view(image.dtype)
        parts *= self._kernels[image.dtype]
        fft.c2c(spectrum, axes=(0,), forward=False, out=spectrum, nthreads=threads)
        fft.c2r(spectrum[:ny], axes=(1,), lastsize=self.padded[1], forward=False, out=rows, nthreads=threads)
        return rows[:, :nx] * self._gain


_local = threading.local()


def _scratch(rows: int, padded: tuple[int, int], kind: np.dtype) -> tuple[Array, Array]:
    """Each thread reuses one block: fresh memory costs as much in page faults as a transform does."""
    shapes = (rows, padded[1]), (padded[0], 2 * (padded[1] // 2 + 1))
    first, second = (shape[0] * shape[1] * kind.itemsize for shape in shapes)
    if len(getattr(_local, "block", ())) < first + second:
        _local.block = np.empty(first + second, np.uint8)
    spectrum = _local.block[:second].view(kind).reshape(shapes[1]).view(np.result_type(kind, np.complex64))
    return _local.block[second : second + first].view(kind).reshape(shapes[0]), spectrum
