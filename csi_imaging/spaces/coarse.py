"""The long waves of a space, on a grid that is just fine enough for them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from csi_imaging.arrays import Array

if TYPE_CHECKING:
    from csi_imaging.spaces.space import Space


@dataclass(frozen=True)
class Coarse:
    """`blocks` pair an index into the fine coefficients with one into the coarse, each in its `layout`."""

    fine: "Space"
    space: "Space"
    blocks: tuple[tuple[Any, Any], ...] = ((..., ...),)
    layouts: tuple[tuple[int, ...], tuple[int, ...]] = ((-1,), (-1,))

    def select(self, fine: Array) -> Array:
        """A coarse coefficient that stands for no fine one is zero."""
        coarse = np.zeros(len(self.space.wavenumber), fine.dtype)
        for there, here in self.blocks:
            coarse.reshape(self.layouts[1])[here] = fine.reshape(self.layouts[0])[there]
        return coarse

    def insert(self, coarse: Array, fine: Array) -> Array:
        """Overwrites the long waves of `fine`, and returns it."""
        for there, here in self.blocks:
            fine.reshape(self.layouts[0])[there] = coarse.reshape(self.layouts[1])[here]
        return fine

    @property
    def pixel_ratio(self) -> float:
        """A coarse pixel's volume over a fine one's."""
        return self.fine.domain_size / self.space.domain_size

    def shrink(self, pixels: Array) -> Array:
        if self.space is self.fine:
            return pixels
        return self.space.synthesise(self.select(self.fine.analyse(pixels)) / self.pixel_ratio**0.5)

    def enlarge(self, pixels: Array) -> Array:
        if self.space is self.fine:
            return pixels
        empty = np.zeros(len(self.fine.wavenumber), pixels.dtype)
        return self.fine.synthesise(self.insert(self.space.analyse(pixels) * self.pixel_ratio**0.5, empty))
