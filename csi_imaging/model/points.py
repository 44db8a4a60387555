"""Point sources: a flux and a position each, fitted together with the field."""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.spaces.space import PointShape


@dataclass(frozen=True)
class PointSearch:
    """Which point sources a run may hold."""

    shape: PointShape
    given: Array | None = None
    """Positions of sources that are known to be there. They are kept whatever their flux."""
    detect: bool = True


@dataclass(frozen=True)
class Points:
    """The first `given` sources are the user's."""

    positions: Array
    flux: Array
    given: int = 0

    def __len__(self) -> int:
        return len(self.flux)

    def __add__(self, other: "Points") -> "Points":
        return Points(np.vstack([self.positions, other.positions]), np.r_[self.flux, other.flux], self.given)

    def moved(self, shape: PointShape, step: Array) -> "Points":
        """A row of `step` holds a relative change of flux, then offsets. Each is kept within reach."""
        positions = shape.moved(self.positions, step[:, 1:].clip(-1, 1))
        return replace(self, positions=positions, flux=self.flux * np.maximum(1 + step[:, 0], 0.1))

    def barrier(self) -> float:
        """The energy that keeps a given source positive when the data do not."""
        return -float(np.log(self.flux[: self.given]).sum())


@dataclass(frozen=True)
class Jacobian:
    """An image's derivatives by a few parameters of each source, which reach only that source's pixels."""

    pixels: Array
    """(sources, m) flat indices."""
    columns: Array
    """(sources, parameters, m)."""

    @classmethod
    def of(cls, shape: PointShape, points: Points, movable: Array) -> "Jacobian":
        """Of the sky, by each source's relative flux and then its offsets."""
        indices, weights, slopes = shape.stencils(points.positions)
        columns = np.concatenate([weights[:, None], movable[:, None, None] * slopes], axis=1)
        return cls(indices, columns * points.flux[:, None, None])

    def add_to(self, image: Array, steps: Array) -> None:
        """`image` must be contiguous."""
        change = (steps[:, None] @ self.columns).astype(image.dtype)
        np.add.at(image.reshape(-1), self.pixels.ravel(), change.ravel())

    def adjoint(self, image: Array) -> Array:
        return (self.columns @ image.flat[self.pixels][..., None])[..., 0].astype(image.dtype)


def home_pixels(shape: PointShape, positions: Array) -> Array:
    """The flat index of the pixel that holds each position."""
    indices, weights, _ = shape.pictured().stencils(positions)
    return indices[np.arange(len(indices)), weights.argmax(axis=1)]


def sampled(shape: PointShape, positions: Array, image: Array) -> Array:
    """The image at the pixel that holds each position."""
    return image.flat[home_pixels(shape, positions)]


def point_image(shape: PointShape, points: Points, sky_shape: tuple[int, ...]) -> Array:
    indices, weights, _ = shape.stencils(points.positions)
    flux = (weights * points.flux[:, None]).ravel()
    return np.bincount(indices.ravel(), flux, int(np.prod(sky_shape))).reshape(sky_shape)


def interpolated(shape: PointShape, positions: Array, image: Array) -> Array:
    """The adjoint of `point_image`."""
    indices, weights, _ = shape.stencils(positions)
    return np.sum(image.reshape(-1)[indices] * weights, axis=1)
