"""Radio skies to observe, each summing to 1."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.simulate.skies import gaussian_field, lognormal_sky


def _coordinates(shape: tuple[int, int]) -> tuple[Array, Array]:
    """From −1 to 1 across the image."""
    y, x = np.indices(shape)
    return 2 * (y - shape[0] // 2) / shape[0], 2 * (x - shape[1] // 2) / shape[1]


def cloud(shape: tuple[int, int], rng: np.random.Generator, slope: float) -> Array:
    """A log-normal sky that fades out before the image's edge."""
    radius = np.hypot(*_coordinates(shape))
    sky = lognormal_sky(shape, rng, slope=slope) * np.exp(-((radius / 0.6) ** 4))
    return sky / sky.sum()


def spiral_galaxy(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """An inclined disk with a bulge and two clumpy arms."""
    y, x = _coordinates(shape)
    along, across = 0.87 * x + 0.5 * y, (0.87 * y - 0.5 * x) / 0.72
    radius, angle = np.hypot(along, across), np.arctan2(across, along)
    winding = 2 * angle - 6 * np.log(radius + 0.06) + gaussian_field(shape, rng, slope=5, spread=0.35)
    arms = np.exp(1.7 * np.tanh(radius / 0.15) ** 2 * (np.cos(winding) - 1))
    disk = arms * np.exp(
        -radius / 0.6 - (radius / 0.8) ** 6 + gaussian_field(shape, rng, slope=3, spread=0.45)
    )
    sky = disk + 2 * np.exp(-0.5 * (radius / 0.045) ** 2)
    return sky / sky.sum()


def radio_galaxy(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Two filamentary lobes with sharp edges and hot spots, a core and one jet. Most pixels are empty."""
    y, x = _coordinates(shape)
    along, across = 0.94 * x + 0.34 * y, 0.94 * y - 0.34 * x

    def knot(place: float, length: float, width: float) -> Array:
        return np.exp(-0.5 * (((along - place) / length) ** 2 + (across / width) ** 2))

    # The path through an ellipsoid, whose outline a smooth field distorts.
    inside = 1 - ((np.abs(along) - 0.36) / 0.27) ** 2 - (across / 0.17) ** 2
    depth = np.sqrt(np.maximum(inside + gaussian_field(shape, rng, slope=5, spread=0.25), 0))
    lobes = depth * np.exp(3 * (np.abs(along) - 0.5) + gaussian_field(shape, rng, slope=3, spread=0.6))
    spots = 8 * knot(0.55, 0.014, 0.011) + 4 * knot(-0.53, 0.02, 0.016)
    sky = lobes + spots + 6 * knot(0, 0.007, 0.007) + 0.8 * knot(0.22, 0.12, 0.007)
    return sky / sky.sum()
