"""Skies drawn from the model: a Gaussian field with a power-law spectrum, or its exponential."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError

KNEE = 4.0
"""Cycles across the sky, below which the spectrum is flat."""


def gaussian_field(
    shape: tuple[int, ...], rng: np.random.Generator, *, slope: float = 3.5, spread: float = 1.0
) -> Array:
    """A flat field whose power falls as k^-slope and whose standard deviation is `spread`.

    It is cut from a larger one, so that opposite edges do not match.
    """
    domain, axes = [n + n // 2 for n in shape], range(len(shape))
    frequencies = np.meshgrid(*(np.fft.fftfreq(n) * max(shape) for n in domain), indexing="ij", sparse=True)
    power = _power(np.sqrt(sum(f**2 for f in frequencies)), slope, spread)
    amplitude = spread * np.sqrt(power / power.mean())[..., : domain[-1] // 2 + 1]
    field = np.fft.irfftn(np.fft.rfftn(rng.standard_normal(domain)) * amplitude, domain, axes)
    return field[tuple(slice(n) for n in shape)]


def lognormal_sky(
    shape: tuple[int, ...], rng: np.random.Generator, *, slope: float = 3.5, spread: float = 1.0
) -> Array:
    """The exponential of `gaussian_field`, scaled to sum to 1."""
    sky = np.exp(gaussian_field(shape, rng, slope=slope, spread=spread))
    return sky / sky.sum()


def angular_spectrum(lmax: int, *, slope: float = 3.5, spread: float = 1.0) -> Array:
    """C_ℓ of the field that `spherical_field` draws."""
    degrees = np.arange(lmax + 1)
    power = _power(degrees / 2, slope, spread)
    return power * 4 * np.pi * spread**2 / np.sum((2 * degrees + 1) * power)


def spherical_field(
    nside: int, rng: np.random.Generator, *, slope: float = 3.5, spread: float = 1.0
) -> Array:
    """The like of `gaussian_field` on the HEALPix sphere, in RING order."""
    from csi_imaging.spaces.sphere import SphereSpace

    space = SphereSpace(nside)
    variance = space.transfer(angular_spectrum(space.lmax, slope=slope, spread=spread)) / space.pixel_volume
    return space.synthesise(np.sqrt(variance) * space.white(rng))


def _power(cycles: Array, slope: float, spread: float) -> Array:
    if not (0 <= slope <= 20 and 0 <= spread <= 20):
        raise InputError(
            f"No sky has slope {slope} and spread {spread}", "Give numbers from 0 to 20, such as 3.5 and 1"
        )
    return (1 + (cycles / KNEE) ** 2) ** (-slope / 2) * (cycles > 0)
