"""Dense solves for the few directions that the blocks' own preconditioners get wrong."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.spaces.space import Space

Blocks = Mapping[str, Array]


class Deflation(ABC):
    """Z (Z† D⁻¹ Z)⁻¹ Z†, for directions Z that are simple in a field's pixels and may move other blocks too.

    The field is the first row of the block `name`.
    """

    exact = False
    """Z† D⁻¹ Z is exact, so all steps are kept conjugate to Z. Otherwise its step adds to the others."""
    space: Space
    name: str
    covariance: Array
    """(Z† D⁻¹ Z)⁻¹, or a stack of the blocks on its diagonal."""

    @abstractmethod
    def project(self, pixels: Array, blocks: Blocks) -> Array:
        """Z†."""

    @abstractmethod
    def expand(self, amplitudes: Array, blocks: Blocks) -> Array:
        """Z: it returns the field's pixels, and adds the rest to the other blocks."""


def add_steps(deflations: Sequence[Deflation], residual: Blocks, step: Blocks) -> None:
    """They are of one field, and share its transforms."""
    if deflations:
        space, name = deflations[0].space, deflations[0].name
        pixels = space.crop(space.synthesise(residual[name][0]))
        changes = (
            each.expand((each.covariance @ each.project(pixels, residual)[..., None])[..., 0], step)
            for each in deflations
        )
        step[name][0] += space.analyse(space.embed(np.asarray(reduce(np.add, changes), step[name].dtype)))
