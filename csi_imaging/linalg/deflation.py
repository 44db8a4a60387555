"""Dense solves for the few directions that the blocks' own preconditioners get wrong."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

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

    def add_step(self, residual: Blocks, step: Blocks) -> None:
        space = self.space
        forces = self.project(space.crop(space.synthesise(residual[self.name][0])), residual)
        pixels = self.expand((self.covariance @ forces[..., None])[..., 0], step)
        step[self.name][0] += space.analyse(space.embed(np.asarray(pixels, step[self.name].dtype)))
