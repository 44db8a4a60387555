"""Log-normal skies of known spectrum, and their observation by each instrument, all in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from csi_imaging import Visibilities
from csi_imaging.arrays import Array
from csi_imaging.data.psf import GaussianPsf
from csi_imaging.instruments.blur import Blur, FlatBlur
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.kernels import sphere_blur
from csi_imaging.instruments.photons.likelihood import CountsObservation, PoissonLikelihood
from csi_imaging.io.radio.observations import read_observation
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.spaces.flat import FlatSpace
from csi_imaging.spaces.points import BandLimitedPoints, BinnedPoints, SpherePoints
from csi_imaging.spaces.space import PointShape, Space
from csi_imaging.spaces.sphere import SphereSpace

SIZE, NSIDE = 64, 16
KNEE = 3.0  # cycles across the image, or ℓ
FLAT_SPREAD, SPHERE_SPREAD = 1.3, 1.0  # standard deviations of the log field
VISIBILITIES, LONGEST_BASELINE = 3000, 0.24  # cycles a pixel
PIXEL, LIGHT = 1e-6, 299792458.0  # radians; at this frequency a metre is a wavelength
IMAGE_NOISE = {"low": 5.0, "high": 0.5}  # of the dirty image, in mean pixels of the sky
COUNTS = {"low": 1.0, "high": 30.0}  # in the mean pixel
BACKGROUND = 0.2  # of the sky's mean counts
PSF_SIGMA = 1.2  # pixels
POINT_FLUX = {"low": (200.0, 1000.0), "high": (100.0, 500.0)}  # in mean pixels of the sky


@dataclass(frozen=True)
class Mock:
    space: Space
    likelihood: Likelihood
    shape: PointShape
    truth: Array
    """The diffuse sky. Its mean is 1."""
    power: Callable[[Array], Array]
    """Of the log field, by wavenumber."""
    positions: Array
    flux: Array


def radio(rng: np.random.Generator, slope: float, level: str, points: int) -> Mock:
    """Visibilities from direct sums, densest at short baselines."""
    truth, power = _flat_sky(rng, slope)
    positions, flux = _flat_positions(rng, points), _fluxes(rng, level, points)
    uv = LONGEST_BASELINE * rng.random(VISIBILITIES) ** 1.5 * np.exp(2j * np.pi * rng.random(VISIBILITIES))

    def fringes(y: Array, x: Array) -> tuple[Array, Array]:
        north, east = np.outer(uv.imag, y - SIZE // 2), np.outer(uv.real, SIZE // 2 - x)
        return np.exp(2j * np.pi * north), np.exp(2j * np.pi * east)

    rows, columns = fringes(np.arange(SIZE), np.arange(SIZE))
    values = np.sum(rows @ truth * columns, axis=1) + np.multiply(*fringes(*positions.T)) @ flux
    sigma = IMAGE_NOISE[level] * np.sqrt(VISIBILITIES)
    values += sigma * (rng.standard_normal((VISIBILITIES, 2)) @ [1, 1j])
    uvw = np.stack([uv.real, uv.imag, np.zeros(VISIBILITIES)], axis=1) / PIXEL
    observation = read_observation(
        Visibilities(uvw=uvw, frequencies=[LIGHT], values=values, weights=sigma**-2)
    )
    centre = next(iter(observation.survey.fields))[0].centre
    array = Interferometer.without_beam(observation, Grid(truth.shape, PIXEL, centre))
    likelihood, shape = InterferometerLikelihood.of(array), BandLimitedPoints(truth.shape)
    return Mock(FlatSpace(truth.shape), likelihood, shape, truth, power, positions, flux)


def photons(rng: np.random.Generator, slope: float, level: str, points: int) -> Mock:
    """Counts behind a Gaussian PSF, on a known background."""
    truth, power = _flat_sky(rng, slope)
    positions, flux = _flat_positions(rng, points), _fluxes(rng, level, points)

    def profiles(centres: Array) -> Array:
        offsets = (np.arange(SIZE)[:, None] - centres) / PSF_SIGMA
        return np.exp(-(offsets**2) / 2) / (np.sqrt(2 * np.pi) * PSF_SIGMA)

    blur = profiles(np.arange(SIZE))
    seen = blur @ truth @ blur.T + profiles(positions[:, 0]) * flux @ profiles(positions[:, 1]).T
    kernel = blur[SIZE // 2, SIZE // 2 - 6 : SIZE // 2 + 7]
    likelihood = _counted(rng, seen, level, FlatBlur(np.outer(kernel, kernel), truth.shape))
    shape = BinnedPoints(truth.shape, PSF_SIGMA)
    return Mock(FlatSpace(truth.shape), likelihood, shape, truth, power, positions, flux)


def sphere(rng: np.random.Generator, slope: float, level: str, points: int) -> Mock:
    """All-sky counts behind a Gaussian PSF. Point sources lie at pixel centres."""
    space, shape = SphereSpace(NSIDE), SpherePoints(NSIDE)
    variance = _broken_power_law(space.wavenumber, slope)
    norm = SPHERE_SPREAD**2 * space.domain_size / variance.sum()
    truth = np.exp(space.synthesise(np.sqrt(norm * variance) * space.white(rng)))
    truth /= truth.mean()
    stride = space.domain_size // max(points, 1)
    pixels = stride * np.arange(points) + rng.integers(stride // 2, size=points)
    flux = _fluxes(rng, level, points)
    seen = _sphere_psf().apply(truth + np.bincount(pixels, flux, space.domain_size))

    def power(degree: Array) -> Array:
        return space.pixel_volume * norm * _broken_power_law(degree, slope)

    likelihood = _counted(rng, seen.clip(0), level, _sphere_psf())
    return Mock(space, likelihood, shape, truth, power, shape.positions(pixels), flux)


INSTRUMENTS = {"radio": radio, "photons": photons, "sphere": sphere}


def _broken_power_law(cycles: Array, slope: float) -> Array:
    return (1 + (cycles / KNEE) ** 2) ** (-slope / 2) * (cycles > 0)


def _flat_sky(rng: np.random.Generator, slope: float) -> tuple[Array, Callable[[Array], Array]]:
    """A quarter of a periodic field, so that opposite edges do not match."""
    cycles = SIZE * np.fft.fftfreq(2 * SIZE)
    variance = _broken_power_law(np.hypot(cycles[:, None], cycles), slope)
    norm = FLAT_SPREAD**2 / variance.mean()
    field = np.fft.ifft2(np.fft.fft2(rng.standard_normal(variance.shape)) * np.sqrt(norm * variance)).real
    sky = np.exp(field[:SIZE, :SIZE])
    return sky / sky.mean(), lambda wavenumber: norm * _broken_power_law(SIZE * wavenumber, slope)


def _flat_positions(rng: np.random.Generator, count: int) -> Array:
    """At most four, each in its own quadrant."""
    quadrants = np.array([(1, 1), (1, 3), (3, 1), (3, 3)])[:count]
    return SIZE * (quadrants / 4 + rng.uniform(-1 / 6, 1 / 6, (count, 2)))


def _fluxes(rng: np.random.Generator, level: str, count: int) -> Array:
    return np.exp(rng.uniform(*np.log(POINT_FLUX[level]), count))


def _counted(rng: np.random.Generator, seen: Array, level: str, psf: Blur) -> PoissonLikelihood:
    exposure = np.full(seen.shape, COUNTS[level])
    counts = rng.poisson(exposure * (seen + BACKGROUND))
    return PoissonLikelihood([CountsObservation(counts, exposure, BACKGROUND * COUNTS[level], psf)])


@cache
def _sphere_psf() -> Blur:
    return sphere_blur(GaussianPsf(2.3548 * PSF_SIGMA * SpherePoints(NSIDE).pixel), NSIDE)
