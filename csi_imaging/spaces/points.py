"""How a point source at any position is laid on the pixels of a grid or of the sphere."""

import math
from abc import ABC, abstractmethod

import numpy as np

from csi_imaging.arrays import Array

_NUDGE = 1e-3  # pixels, for the derivatives
# Pixels. Nearly all of a source's flux stays in its own pixel, and its weights still move smoothly.
SHARING_WIDTH = 0.35
# I₀(14 √x) − 1 as a power series, which is far quicker than numpy's I₀ on small arrays.
_KAISER = np.cumprod((7 / np.arange(1, 25)) ** 2)


class GridPoints(ABC):
    """Positions are pixel coordinates in the array's order. The stencil is a product over the axes."""

    reach: int

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    @abstractmethod
    def profile(self, offsets: Array) -> Array:
        """The weight of a pixel at this distance from the source along one axis."""

    def pictured(self) -> "GridPoints":
        return LinearPoints(self.shape)

    def positions(self, pixels: Array) -> Array:
        return np.stack(np.unravel_index(pixels, self.shape), axis=-1).astype(float)

    def footprints(self, positions: Array) -> tuple[Array, Array]:
        indices, (weights,) = self._along_axes(positions, [0.0])
        return indices, _outer(np.multiply, weights)

    def stencils(self, positions: Array) -> tuple[Array, Array, Array]:
        indices, (behind, weights, ahead) = self._along_axes(positions, [-_NUDGE, 0.0, _NUDGE])
        moving = np.eye(len(self.shape), dtype=bool)[..., None]
        slopes = np.where(moving, (ahead - behind)[:, None] / (2 * _NUDGE), weights[:, None])
        return indices, _outer(np.multiply, weights), _outer(np.multiply, slopes)

    def _along_axes(self, positions: Array, nudges: list[float]) -> tuple[Array, Array]:
        """The flat indices, and the weights (nudges, sources, axes, pixels) of sources that are nudged."""
        centres, sizes = positions[..., None], np.array(self.shape)[:, None]
        pixels = np.rint(centres).astype(np.intp) + np.arange(-self.reach, self.reach + 1)
        weights = self.profile(pixels - centres - np.reshape(nudges, (-1, 1, 1, 1)))
        strides = math.prod(self.shape) // np.cumprod(sizes, axis=0)
        indices = _outer(np.add, strides * pixels.clip(0, sizes - 1))
        return indices, _normalised(weights * ((pixels >= 0) & (pixels < sizes)))

    def moved(self, positions: Array, steps: Array) -> Array:
        return (positions + steps).clip(0, np.array(self.shape) - 1)

    def cartesian(self, positions: Array) -> Array:
        return positions

    def within(self, position: Array, radius: float) -> tuple[Array, Array]:
        first, last = (
            np.ceil(position - radius).clip(0),
            np.minimum(position + radius, np.subtract(self.shape, 1)),
        )
        box = np.indices(tuple((last - first + 1).astype(int))).reshape(len(position), -1).T + first.astype(
            int
        )
        near = box[np.linalg.norm(box - position, axis=1) <= radius]
        return np.ravel_multi_index(tuple(near.T), self.shape), near - position

    def distances(self, first: Array, second: Array) -> Array:
        return np.linalg.norm(first[:, None] - second[None], axis=-1)


class LinearPoints(GridPoints):
    """The flux is shared between the two nearest pixels along each axis."""

    reach = 1

    def profile(self, offsets: Array) -> Array:
        return np.maximum(1 - abs(offsets), 0)


class BandLimitedPoints(GridPoints):
    """A windowed sinc, for data that hold no frequency near the grid's limit.

    Its transform is a true point's to 1e-6 up to 0.25 cycles a pixel, and to 1e-2 at 0.33.
    """

    reach = 9

    def profile(self, offsets: Array) -> Array:
        inside = np.maximum(1 - (offsets / self.reach) ** 2, 0)
        window = np.zeros_like(inside)
        for coefficient in _KAISER[::-1]:
            window += coefficient
            window *= inside
        return np.sinc(offsets) * window


class BinnedPoints(GridPoints):
    """For counts in pixels, behind a point-spread function of this standard deviation in pixels.

    A wide one is interpolated by cubics. A narrow one would let their negative lobes through.
    """

    reach = 2

    def __init__(self, shape: tuple[int, ...], psf_sigma_pixels: float) -> None:
        super().__init__(shape)
        self.interpolates = psf_sigma_pixels >= 1

    def pictured(self) -> GridPoints:
        """Where the data tell single pixels apart, any other shape would contradict them."""
        return super().pictured() if self.interpolates else self

    def profile(self, offsets: Array) -> Array:
        d = abs(offsets)
        if self.interpolates:
            return np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, -0.5 * (d - 1) * np.minimum(d - 2, 0) ** 2)
        return np.exp(-0.5 * (d / SHARING_WIDTH) ** 2)


class SpherePoints:
    """Positions are unit vectors; the axes point north and east. RING order."""

    def __init__(self, nside: int) -> None:
        from ducc0.healpix import Healpix_Base

        self.grid = Healpix_Base(nside, "RING")
        self.pixel = math.sqrt(math.pi / 3) / nside

    def pictured(self) -> "SpherePoints":
        return self

    def positions(self, pixels: Array) -> Array:
        return self.grid.pix2vec(np.asarray(pixels, np.int64))

    def footprints(self, positions: Array) -> tuple[Array, Array]:
        return self.stencils(positions)[:2]

    def stencils(self, positions: Array) -> tuple[Array, Array, Array]:
        own = self.grid.vec2pix(positions)[:, None]
        near = np.hstack([own, self.grid.neighbors(own[:, 0])])
        indices = np.where(near >= 0, near, own)
        offsets = (self.grid.pix2vec(indices) - positions[:, None]) / self.pixel
        weights = _normalised((near >= 0) * np.exp(-0.5 * np.sum(offsets**2, axis=-1) / SHARING_WIDTH**2))
        pulls = np.einsum("nmc,nac->nam", offsets, _north_and_east(positions)) / SHARING_WIDTH**2
        pulls -= np.sum(pulls * weights[:, None], axis=-1, keepdims=True)
        return indices, weights, pulls * weights[:, None]

    def moved(self, positions: Array, steps: Array) -> Array:
        ends = positions + self.pixel * np.einsum("na,nac->nc", steps, _north_and_east(positions))
        return ends / np.linalg.norm(ends, axis=-1, keepdims=True)

    def cartesian(self, positions: Array) -> Array:
        return positions / self.pixel

    def within(self, position: Array, radius: float) -> tuple[Array, Array]:
        runs = self.grid.query_disc(self.grid.pix2ang(self.grid.vec2pix(position)), (radius + 1) * self.pixel)
        pixels = np.concatenate([np.arange(*run) for run in runs])
        offsets = self.grid.pix2vec(pixels) @ _north_and_east(position[None])[0].T / self.pixel
        near = np.linalg.norm(offsets, axis=1) <= radius
        return pixels[near], offsets[near]

    def distances(self, first: Array, second: Array) -> Array:
        return np.arccos(np.clip(first @ second.T, -1, 1)) / self.pixel


def _outer(join: np.ufunc, rows: Array) -> Array:
    """From (..., axes, m) to (..., m^axes)."""
    total = rows[..., 0, :]
    for row in np.moveaxis(rows, -2, 0)[1:]:
        size = total.shape[-1] * row.shape[-1]
        total = join(total[..., None], row[..., None, :]).reshape(*row.shape[:-1], size)
    return total


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=-1, keepdims=True)


def _north_and_east(positions: Array) -> Array:
    longitude = np.arctan2(positions[:, 1], positions[:, 0])
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], axis=-1)
    return np.stack([np.cross(positions, east), east], axis=1)
