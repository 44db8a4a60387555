"""Convolution with a point-spread function or a beam, on a flat grid or on the sphere.

Every operator keeps its argument's precision and may run in several threads at once.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from ducc0 import fft

from csi_imaging.arrays import Array
from csi_imaging.parallel.transforms import across_rows, modes_to_rows, rows_to_modes
from csi_imaging.spaces.space import Space
from csi_imaging.spaces.sphere import SphereSpace

ROUND_OFF = 1e-12
"""Of a float64 transform, relative to the brightest pixel, with room to spare."""


class Blur(Protocol):
    @property
    def undershoot(self) -> float:
        """How far below zero the image of a unit point can fall."""

    def apply(self, image: Array) -> Array:
        """The blurred image, in a new array."""

    def adjoint(self, image: Array) -> Array:
        """The transpose of `apply`, in a new array."""

    def power(self, space: Space) -> Array | float:
        """The factor by which `adjoint` after `apply` scales each coefficient of the space."""


class NoBlur:
    """The identity."""

    undershoot = 0.0

    def apply(self, image: Array) -> Array:
        return image.copy()

    adjoint = apply

    def power(self, space: Space) -> float:
        return 1.0


class FlatBlur:
    """Convolution of an image with a kernel whose centre is at index n//2 of each axis.

    It is not periodic: what is scattered past an edge is lost.
    """

    undershoot = ROUND_OFF

    def __init__(self, kernel: Array, shape: tuple[int, ...]) -> None:
        self.shape = shape
        reach = [min(k // 2, n - 1) for k, n in zip(kernel.shape, shape, strict=True)]
        odd = np.pad(np.asarray(kernel, float), [(0, 1 - k % 2) for k in kernel.shape])
        self.kernel = odd[
            tuple(slice(k // 2 - r, k // 2 + r + 1) for k, r in zip(odd.shape, reach, strict=True))
        ]
        self._padded = tuple(fft.good_size(n + r, True) for n, r in zip(shape, reach, strict=True))
        wrapped = np.zeros(self._padded)
        wrapped[np.ix_(*(np.arange(-r, r + 1) for r in reach))] = self.kernel
        spectrum = fft.r2c(wrapped, inorm=2)
        self._forward = {"d": spectrum, "f": spectrum.astype(np.complex64)}
        self._backward = {precision: values.conj() for precision, values in self._forward.items()}
        self._power: tuple[Space, Array] | None = None

    def apply(self, image: Array) -> Array:
        return self._convolve(image, self._forward[image.dtype.char])

    def adjoint(self, image: Array) -> Array:
        return self._convolve(image, self._backward[image.dtype.char])

    def power(self, space: Space) -> Array:
        if self._power is None or self._power[0] is not space:
            lags = [2 * k - 1 for k in self.kernel.shape]
            axes = range(len(lags))
            autocorrelation = np.fft.irfftn(abs(np.fft.rfftn(self.kernel, lags, axes)) ** 2, lags, axes)
            self._power = space, space.transfer(np.fft.fftshift(autocorrelation)).clip(0)
        return self._power[1]

    def _convolve(self, image: Array, spectrum: Array) -> Array:
        """The rows of the padding are left out of the transforms along the last axis."""
        filled = tuple(slice(n) for n in self.shape[:-1])
        rows, work = np.zeros((*self.shape[:-1], self._padded[-1]), image.dtype), np.zeros_like(spectrum)
        rows[..., : self.shape[-1]] = image
        rows_to_modes(rows, work[filled])
        across_rows(work, forward=True)
        work *= spectrum
        across_rows(work, forward=False)
        modes_to_rows(work[filled], rows)
        return rows[..., : self.shape[-1]]


class VaryingBlur:
    """A PSF that changes over a flat image: each pixel's flux is shared among a few kernels."""

    undershoot = ROUND_OFF

    def __init__(self, blurs: Sequence[FlatBlur], shares: Array, weights: Array) -> None:
        """`shares` has an image for each blur. `weights` say where the local approximation is to hold."""
        self.blurs, self._shares = blurs, {"d": shares, "f": shares.astype(np.float32)}
        self._means = np.sum(shares * weights, axis=(1, 2)) / weights.sum()
        squares = np.array([np.sum(blur.kernel**2) for blur in blurs])
        self.sharpness = np.tensordot(squares, shares, 1) / (squares @ self._means)
        """A point's precision at each pixel, over what `power` makes of it."""

    def apply(self, image: Array) -> Array:
        pairs = zip(self.blurs, self._shares[image.dtype.char], strict=True)
        return np.sum([blur.apply(share * image) for blur, share in pairs], axis=0)

    def adjoint(self, image: Array) -> Array:
        pairs = zip(self.blurs, self._shares[image.dtype.char], strict=True)
        return np.sum([share * blur.adjoint(image) for blur, share in pairs], axis=0)

    def power(self, space: Space) -> Array:
        return self._means @ np.array([blur.power(space) for blur in self.blurs])


class HarmonicBlur:
    """Multiplication of a HEALPix map's harmonics by B_ℓ, which is given from ℓ = 0 on.

    What the transforms cannot reach is scaled by the last B_ℓ, not dropped: a sharp cut would
    ring around every bright pixel.
    """

    NEGLIGIBLE = 1e-6

    def __init__(self, beam: Array, nside: int) -> None:
        self.beam = np.pad(np.asarray(beam, float), (0, max(3 * nside - len(beam), 0)), "edge")[: 3 * nside]
        self._sharp = float(self.beam[-1])
        smooth = self.beam - self._sharp
        lmax = int(np.flatnonzero(abs(smooth) > self.NEGLIGIBLE).max(initial=1))
        self._space = SphereSpace(nside, lmax)
        factors = self._space.transfer(smooth)
        self._factors = {"d": factors, "f": factors.astype(np.float32)}

    def apply(self, image: Array) -> Array:
        mean = image.mean()  # kept out of the transforms, whose quadrature is rough at the poles
        varying = image - mean
        blurred = self._space.synthesise(self._space.analyse(varying) * self._factors[image.dtype.char])
        blurred += self._sharp * varying
        blurred += float(self.beam[0]) * mean - blurred.mean()
        return blurred

    adjoint = apply

    def power(self, space: Space) -> Array:
        return space.transfer(self.beam**2)

    @cached_property
    def undershoot(self) -> float:
        point = np.zeros(self._space.shape)
        point[len(point) // 2] = 1
        return max(-float(self.apply(point).min()), ROUND_OFF)


class NeighbourBlur:
    """A radial profile laid on the pixels around each HEALPix pixel: a sparse, symmetric matrix.

    For a profile no wider than a few pixels, which harmonics cannot hold without going negative.
    `angles` (radians) and `weights` tabulate it, and it ends at the last angle.
    """

    undershoot = 0.0
    BALANCING_ROUNDS = 12

    def __init__(self, angles: Array, weights: Array, nside: int) -> None:
        from ducc0.healpix import Healpix_Base
        from scipy import sparse, spatial

        count = 12 * nside**2
        self._directions = Healpix_Base(nside, "RING").pix2vec(np.arange(count))
        chords, tree = 2 * np.sin(angles / 2), spatial.KDTree(self._directions)
        blocks = []
        for part in np.array_split(self._directions, 1 + count // 50_000):
            near = spatial.KDTree(part).sparse_distance_matrix(tree, chords[-1], output_type="ndarray")
            places = near["i"].astype(np.int32), near["j"].astype(np.int32)
            blocks.append(
                sparse.csr_array((np.interp(near["v"], chords, weights), places), (len(part), count))
            )
        matrix = sparse.vstack(blocks, format="csr")
        # Pixels differ in shape. Rows and columns must each sum to 1 all the same, so that flux
        # is kept and a uniform sky stays uniform.
        scale = np.ones(count)
        for _ in range(self.BALANCING_ROUNDS):
            scale = np.sqrt(scale / (matrix @ scale))
        matrix.data *= scale[matrix.indices] * scale.repeat(np.diff(matrix.indptr))
        single = sparse.csr_array(
            (matrix.data.astype(np.float32), matrix.indices, matrix.indptr), matrix.shape
        )
        self._matrix = {"d": matrix, "f": single}
        self._lmax = 4 * nside

    def apply(self, image: Array) -> Array:
        return self._matrix[image.dtype.char] @ image

    adjoint = apply

    def power(self, space: Space) -> Array:
        return space.transfer(self._beam**2)

    @cached_property
    def _beam(self) -> Array:
        """B_ℓ of the matrix as built, averaged over some of its rows."""
        rows = np.linspace(0, len(self._directions) - 1, 13).astype(int)[1:-1]
        entries = self._matrix["d"][rows].tocoo()
        cosines = np.sum(self._directions[rows[entries.row]] * self._directions[entries.col], axis=1)
        return entries.data @ np.polynomial.legendre.legvander(cosines.clip(-1, 1), self._lmax) / len(rows)
