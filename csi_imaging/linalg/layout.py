"""One vector of named blocks."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from csi_imaging.arrays import Array


class Layout:
    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._places, self.size = {}, 0
        for name, shape in shapes.items():
            start, self.size = self.size, self.size + math.prod(shape)
            self._places[name] = slice(start, self.size), shape

    def split(self, vector: Array) -> dict[str, Array]:
        """Views, each in its block's shape."""
        return {name: vector[place].reshape(shape) for name, (place, shape) in self._places.items()}

    def vector(self, **blocks: Array) -> Array:
        """These blocks, and zero for the others."""
        vector = np.zeros(self.size)
        for name, view in self.split(vector).items():
            view[...] = blocks.get(name, 0)
        return vector


def joined(blocks: Iterable[Array]) -> Array:
    """A single block is not copied."""
    flat = [block.ravel() for block in blocks]
    return flat[0] if len(flat) == 1 else np.concatenate(flat)


def stacked(rows: Iterable[Array]) -> Array:
    """A single row is not copied."""
    rows = list(rows)
    return rows[0][None] if len(rows) == 1 else np.array(rows)
