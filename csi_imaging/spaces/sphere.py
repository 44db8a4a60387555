"""The HEALPix sphere, in RING order.

HEALPix synthesis has no exact inverse, so only synthesis and its adjoint are used.
"""

import math

import numpy as np
from ducc0 import healpix, sht

from csi_imaging.arrays import Array
from csi_imaging.parallel.cores import threads_for
from csi_imaging.spaces.space import Coarse

LEAST_COARSE = 16  # nside: a smaller sphere saves nothing


class SphereSpace:
    """The whole sky as a HEALPix map in RING order, with real spherical harmonics as its modes.

    The coefficients are the a_ℓ0, then √2 times the real and imaginary parts of each a_ℓm, all
    over √(pixel area). They are nearly orthonormal over the pixels, and a coefficient's variance times
    ``pixel_volume`` is C_ℓ.

    Parameters
    ----------
    nside : int
        The map has 12 nside² pixels.
    lmax : int, optional
        The highest multipole. Default: 2 nside.
    complete : bool, optional
        The harmonics span a third of the pixels' freedom. A complete space, at twice the cost, has the
        rest as one more band: a coefficient for each pixel, less what the harmonics hold of them.

    Examples
    --------
    >>> from csi_imaging import SphereSpace
    >>> space = SphereSpace(8)
    >>> space.shape, space.lmax
    ((768,), 16)
    """

    dimensions = 2

    def __init__(self, nside: int, lmax: int | None = None, *, complete: bool = False) -> None:
        self.nside = nside
        self.lmax = 2 * nside if lmax is None else lmax
        self.domain_size = 12 * nside**2
        self.shape: tuple[int, ...] = (self.domain_size,)
        self.pixel_volume = 4 * np.pi / self.domain_size
        degrees = np.arange(self.lmax + 1)
        self._degree = np.concatenate([degrees, *(degrees[m:].repeat(2) for m in degrees[1:])])
        self._harmonics, self._complete = len(self._degree), complete
        self.multiplicity: Array = np.ones(self._harmonics)
        if complete:
            median = round(np.sqrt((self._harmonics + self.domain_size) / 2))  # ℓ² modes lie below ℓ
            share = 1 - self._harmonics / self.domain_size
            self._degree = np.append(self._degree, np.full(self.shape, median))
            self.multiplicity = np.append(self.multiplicity, np.full(self.shape, share))
        self.wavenumber: Array = self._degree.astype(float)
        self.cycles: Array = self.wavenumber / 2
        self._pixels = healpix.Healpix_Base(nside, "RING")
        self._transform = {"lmax": self.lmax, "spin": 0, **self._pixels.sht_info()}

    def synthesise(self, coefficients: Array) -> Array:
        if not self._complete:
            return self._to_pixels(coefficients)
        smooth, rest = np.split(coefficients, [self._harmonics])
        return rest + self._to_pixels(smooth - self._to_harmonics(rest))

    def analyse(self, pixels: Array) -> Array:
        smooth = self._to_harmonics(pixels)
        return np.append(smooth, pixels - self._to_pixels(smooth)) if self._complete else smooth

    def _to_pixels(self, coefficients: Array) -> Array:
        axial, scale = self.lmax + 1, float(np.sqrt(self.pixel_volume))
        parts = np.zeros(len(coefficients) + axial, coefficients.dtype)
        np.multiply(coefficients[:axial], scale, out=parts[: 2 * axial : 2])
        np.multiply(coefficients[axial:], scale / 2**0.5, out=parts[2 * axial :])
        alm = parts.view(np.result_type(parts, np.complex64))
        return sht.synthesis(alm=alm[None], nthreads=threads_for(self.domain_size), **self._transform)[0]

    def _to_harmonics(self, pixels: Array) -> Array:
        axial, scale = self.lmax + 1, float(np.sqrt(self.pixel_volume))
        threads = threads_for(self.domain_size)
        parts = sht.adjoint_synthesis(map=pixels[None], nthreads=threads, **self._transform)[0].view(
            pixels.dtype
        )
        return np.concatenate([parts[: 2 * axial : 2] * scale, parts[2 * axial :] * (scale * 2**0.5)])

    def white(self, rng: np.random.Generator) -> Array:
        if self._complete:
            return self.analyse(rng.standard_normal(self.shape))
        return rng.standard_normal(self._harmonics)

    def crop(self, pixels: Array) -> Array:
        return pixels

    def embed(self, sky: Array) -> Array:
        return sky.copy()

    def extend(self, sky: Array, fade: bool) -> Array:
        return sky.copy()

    def blur(self, pixels: Array, width: float) -> Array:
        beam = np.exp(-0.5 * self.wavenumber * (self.wavenumber + 1) * width**2 * self.pixel_volume)
        mean = pixels.mean()  # kept out of the transforms, whose quadrature is rough at the poles
        return mean + self.synthesise(self.analyse(pixels - mean) * beam.astype(pixels.dtype))

    def coarse(self, wavenumber: float) -> Coarse:
        nside = LEAST_COARSE * max(math.ceil(wavenumber / 2 / LEAST_COARSE), 1)
        if 2 * nside >= self.lmax:
            return Coarse(self, self)
        return Coarse(self, SphereSpace(nside), ((np.flatnonzero(self._degree <= 2 * nside), ...),))

    def between(self, pixels: Array, factors: Array) -> None:
        """Pixels are not orthogonal here, so no sum over ℓ gives it exactly."""

    def transfer(self, kernel: Array) -> Array:
        """The factor by which a round kernel multiplies each coefficient, for `Metric.response`.

        Parameters
        ----------
        kernel : ndarray
            A function of ℓ, from 0 on. It is zero past its end.

        Returns
        -------
        ndarray
            One factor a coefficient.
        """
        return np.pad(kernel, (0, max(self._degree[-1] + 1 - len(kernel), 0)))[self._degree]

    def peaks(self, sky: Array, among: Array) -> Array:
        pixels = np.flatnonzero(among)
        if not len(pixels):  # ducc0 0.36 refuses an empty array
            return pixels
        beside = self._pixels.neighbors(pixels)  # -1 where a pixel has only seven
        return pixels[((sky[pixels, None] >= sky[beside]) | (beside < 0)).all(axis=1)]
