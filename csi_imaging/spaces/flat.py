"""Flat grids of one to three dimensions."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from ducc0 import fft

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.parallel.transforms import to_modes, to_pixels
from csi_imaging.spaces.space import Coarse

# Pixels. A kernel's far lobes say nothing about a sky whose brightness changes within them.
TAPER = 8.0
LEAST_COARSE = 32  # pixels a side: a smaller grid saves nothing


class FlatSpace:
    """A regular grid, in the first corner of a larger periodic one so that its edges do not meet.

    Coefficients are the real and imaginary parts of the half-plane Fourier transform, scaled so
    that the transform keeps lengths.

    Parameters
    ----------
    shape : sequence of int
        Of the sky: 1 to 3 sides of 4 pixels or more.
    spacing : float or sequence of float, optional
        The side of a pixel, or one for each axis. Wavenumbers are in cycles per its unit.
    padding : float, optional
        The ratio of the periodic grid's sides to the sky's. 1 makes the sky periodic.

    Examples
    --------
    >>> from csi_imaging import FlatSpace
    >>> FlatSpace((32, 48), spacing=0.5).pixel_volume
    0.25
    """

    def __init__(
        self, shape: Sequence[int], spacing: float | Sequence[float] = 1.0, *, padding: float = 1.25
    ) -> None:
        self.shape = tuple(int(n) for n in shape)
        steps = np.broadcast_to(np.asarray(spacing, float), len(self.shape))
        if not 1 <= len(self.shape) <= 3 or min(self.shape) < 4:
            raise InputError(f"A grid cannot have the shape {self.shape}", "Give 1 to 3 sides of 4 or more")
        if not (np.all(steps > 0) and np.all(np.isfinite(steps)) and 1 <= padding < math.inf):
            raise InputError(
                f"A grid cannot have the spacing {spacing} and the padding {padding}",
                "Give a positive spacing, and a padding of 1 or more",
            )
        self.domain = tuple(
            n if padding == 1 else 2 * fft.good_size(math.ceil(n * padding / 2), True) for n in self.shape
        )
        self.dimensions = len(self.shape)
        self.domain_size = math.prod(self.domain)
        self.pixel_volume = float(steps.prod())
        self._sky = tuple(slice(n) for n in self.shape)
        self._extent = steps * self.domain
        self._coarse: Coarse | None = None

        frequencies = [np.fft.fftfreq(n, step) for n, step in zip(self.domain, steps, strict=True)]
        frequencies[-1] = np.fft.rfftfreq(self.domain[-1], steps[-1])
        length = np.sqrt(sum(f**2 for f in np.meshgrid(*frequencies, indexing="ij", sparse=True)))
        self._pixel_frequencies = np.ix_(*(f * step for f, step in zip(frequencies, steps, strict=True)))
        self._half_plane, self._layout = length.shape, (*length.shape[:-1], 2 * length.shape[-1])
        self.wavenumber = _for_both_parts(length)
        self._side = float(np.prod(steps * self.shape)) ** (1 / len(self.shape))
        # These columns hold each mode twice, as itself and as its conjugate.
        self._mirrored = (..., slice(None, None, length.shape[-1] - 1) if self.domain[-1] % 2 == 0 else 0)
        share = np.ones(length.shape, np.float32)
        share[self._mirrored] = 0.5
        self.multiplicity = _for_both_parts(share)

    @property
    def cycles(self) -> Array:
        return self.wavenumber * self._side

    def synthesise(self, coefficients: Array) -> Array:
        scaled = coefficients * (2 * self.domain_size) ** -0.5
        modes = scaled.view(np.result_type(scaled, np.complex64)).reshape(self._half_plane)
        modes[self._mirrored] *= 2**0.5
        return self._pixels(modes)

    def _pixels(self, modes: Array) -> Array:
        return to_pixels(modes, self.domain[-1])

    def analyse(self, pixels: Array) -> Array:
        modes = to_modes(pixels)
        modes[self._mirrored] /= 2**0.5
        coefficients = modes.reshape(-1).view(pixels.dtype)
        coefficients *= (2 / self.domain_size) ** 0.5
        return coefficients

    def white(self, rng: np.random.Generator) -> Array:
        return self.analyse(rng.standard_normal(self.domain))

    def crop(self, pixels: Array) -> Array:
        return pixels[self._sky]

    def embed(self, sky: Array) -> Array:
        pixels = np.zeros(self.domain, sky.dtype)
        pixels[self._sky] = sky
        return pixels

    def extend(self, sky: Array, fade: bool) -> Array:
        for axis, (n, size) in enumerate(zip(self.shape, self.domain, strict=True)):
            along = [-1 if i == axis else 1 for i in range(sky.ndim)]
            way = (np.arange(1, size - n + 1) / (size - n + 1)).astype(sky.dtype).reshape(along)
            leaving, arriving = ((1 - 2 * way).clip(0), (2 * way - 1).clip(0)) if fade else (1 - way, way)
            first, last = (np.expand_dims(np.moveaxis(sky, axis, 0)[end], axis) for end in (0, -1))
            margin = leaving * last + arriving * first
            sky = np.concatenate([sky, margin], axis)
        return sky

    def blur(self, pixels: Array, width: float) -> Array:
        modes = to_modes(pixels)
        modes *= 1 / self.domain_size
        for frequency in self._pixel_frequencies:
            # With its aliases, this is the transform of the sampled Gaussian, which does not ring.
            bell = sum(np.exp(-2 * (np.pi * width * (frequency + alias)) ** 2) for alias in range(-2, 3))
            modes *= (bell / np.max(bell)).astype(pixels.dtype)
        return self._pixels(modes)

    def coarse(self, wavenumber: float) -> Coarse:
        halves = [_friendly(max(wavenumber * extent + 1, LEAST_COARSE / 2)) for extent in self._extent]
        sides = tuple(2 * half for half in halves)
        if any(side >= n for side, n in zip(sides, self.domain, strict=True)):
            return Coarse(self, self)
        if self._coarse is None or self._coarse.space.shape != sides:
            space = FlatSpace(sides, self._extent / sides, padding=1)
            # The coarse grid's shortest waves have no sign, so they stand for none of the fine grid's.
            parts = [(slice(half), slice(1 - half, None)) for half in halves[:-1]]
            blocks = tuple((block, block) for block in itertools.product(*parts, [slice(sides[-1])]))
            self._coarse = Coarse(self, space, blocks, (self._layout, space._layout))
        return self._coarse

    def between(self, pixels: Array, factors: Array) -> Array:
        kernel = self._pixels(factors[::2].reshape(self._half_plane).astype(complex)) / self.domain_size
        return kernel[
            tuple(place[..., None] - place[..., None, :] for place in np.unravel_index(pixels, self.shape))
        ]

    def transfer(self, kernel: Array) -> Array:
        """The factor by which a convolution multiplies each coefficient, for `Metric.response`.

        Parameters
        ----------
        kernel : ndarray
            An image of any size, centred on the index n // 2 of each axis.

        Returns
        -------
        ndarray
            One factor a coefficient.
        """
        places = []
        for axis, size in enumerate(self.domain):
            lags = np.arange(kernel.shape[axis]) - kernel.shape[axis] // 2
            near = np.flatnonzero(2 * abs(lags) < size)
            # The taper must end inside the domain, or its transform rings.
            taper = np.exp(-0.5 * (lags[near] / min(TAPER, size / 8)) ** 2)
            kernel = np.moveaxis(np.moveaxis(kernel, axis, -1)[..., near] * taper, -1, axis)
            places.append(lags[near])
        wrapped = np.zeros(self.domain)
        wrapped[np.ix_(*places)] = kernel
        return _for_both_parts(fft.r2c(wrapped).real)

    def peaks(self, sky: Array, among: Array) -> Array:
        among = among.copy()
        for axis in range(self.dimensions):  # This leaves few pixels, for less than a look at each costs.
            rise, kept = np.diff(np.moveaxis(sky, axis, 0), axis=0), np.moveaxis(among, axis, 0)
            kept[:-1] &= rise <= 0
            kept[1:] &= rise >= 0
        pixels = np.flatnonzero(among)
        for step in itertools.product((-1, 0, 1), repeat=self.dimensions):
            beside = np.add(np.unravel_index(pixels, self.shape), np.array(step)[:, None])
            pixels = pixels[
                sky.flat[pixels] >= sky.flat[np.ravel_multi_index(tuple(beside), self.shape, "clip")]
            ]
        return pixels


def _friendly(least: float) -> int:
    """The next multiple of 8 that transforms quickly."""
    return 8 * fft.good_size(math.ceil(least / 8), True)


def _for_both_parts(per_mode: Array) -> Array:
    return np.repeat(per_mode.ravel(), 2)
