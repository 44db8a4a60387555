"""A sparse Jacobian: a few parameters of each source, which reach only that source's pixels."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array


@dataclass(frozen=True)
class Stencils:
    pixels: Array
    """(sources, m) flat indices."""
    columns: Array
    """(sources, parameters, m)."""

    def add_to(self, image: Array, steps: Array) -> None:
        """`image` must be contiguous."""
        change = (steps[:, None] @ self.columns).astype(image.dtype)
        np.add.at(image.reshape(-1), self.pixels.ravel(), change.ravel())

    def adjoint(self, image: Array) -> Array:
        return (self.columns @ image.flat[self.pixels][..., None])[..., 0].astype(image.dtype)
