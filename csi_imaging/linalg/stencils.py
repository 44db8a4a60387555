"""A sparse Jacobian: a few parameters of each source, which reach only that source's pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array


@dataclass(frozen=True)
class Stencils:
    pixels: Array
    """(sources, m) flat indices."""
    columns: Array
    """(sources, parameters, m)."""

    @cached_property
    def _single(self) -> Array:
        return self.columns.astype(np.float32)

    def _columns_for(self, image: Array) -> Array:
        return self._single if image.dtype == np.float32 else self.columns

    def add_to(self, image: Array, steps: Array) -> None:
        """`image` must be contiguous."""
        change = steps.astype(image.dtype)[:, None] @ self._columns_for(image)
        np.add.at(image.reshape(-1), self.pixels.ravel(), change.ravel())

    def adjoint(self, image: Array) -> Array:
        return (self._columns_for(image) @ image.take(self.pixels)[..., None])[..., 0]
