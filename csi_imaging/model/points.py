"""Point sources: a flux and a position each, and a value for each further field."""

from dataclasses import dataclass, field, replace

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
    names: tuple[str, ...] = ()
    """Of the `given` ones, if they have any."""


@dataclass(frozen=True)
class Points:
    """The first `given` sources are the user's."""

    positions: Array
    flux: Array
    given: int = 0
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """(further fields, sources)."""

    def __post_init__(self) -> None:
        if not len(self.values):
            object.__setattr__(self, "values", np.zeros((0, len(self.flux))))

    def __len__(self) -> int:
        return len(self.flux)

    def __add__(self, other: "Points") -> "Points":
        positions, flux = np.vstack([self.positions, other.positions]), np.r_[self.flux, other.flux]
        return Points(positions, flux, self.given, np.hstack([self.values, other.values]))

    def __getitem__(self, chosen: Array) -> "Points":
        return Points(self.positions[chosen], self.flux[chosen], self.given, self.values[:, chosen])

    def moved(self, shape: PointShape, step: Array) -> "Points":
        """A row of `step`: a relative change of flux, offsets, then the values'. All are clipped."""
        offsets, values = np.split(step[:, 1:].clip(-1, 1), [step.shape[1] - 1 - len(self.values)], axis=1)
        flux = self.flux * np.maximum(1 + step[:, 0], 0.1)
        positions = shape.moved(self.positions, offsets)
        return replace(self, positions=positions, flux=flux, values=self.values + values.T)


def home_pixels(shape: PointShape, positions: Array) -> Array:
    """The flat index of the pixel that holds each position."""
    indices, weights = shape.pictured().footprints(positions)
    return indices[np.arange(len(indices)), weights.argmax(axis=1)]


def sampled(shape: PointShape, positions: Array, image: Array) -> Array:
    """The image at the pixel that holds each position."""
    return image.flat[home_pixels(shape, positions)]


def point_image(
    shape: PointShape, points: Points, sky_shape: tuple[int, ...], factors: Array | None = None
) -> Array:
    """With `factors` (planes, sources), an image for each plane."""
    indices, weights = shape.footprints(points.positions)

    def image(flux: Array) -> Array:
        spread = (weights * flux[:, None]).ravel()
        return np.bincount(indices.ravel(), spread, int(np.prod(sky_shape))).reshape(sky_shape)

    return image(points.flux) if factors is None else np.array([image(points.flux * f) for f in factors])


def interpolated(shape: PointShape, positions: Array, image: Array) -> Array:
    """The adjoint of `point_image`."""
    indices, weights = shape.footprints(positions)
    return np.sum(image.reshape(-1)[indices] * weights, axis=1)
