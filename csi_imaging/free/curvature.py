"""The posterior precision D⁻¹ = Φ⁻¹ + β J† M J, as an operator on a vector of named blocks."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.conjugate_gradient import Solution, conjugate_gradient
from csi_imaging.linalg.deflation import Deflation, add_steps
from csi_imaging.linalg.layout import Layout, joined
from csi_imaging.model.block import Block, LinearBlock, Linearisation
from csi_imaging.model.field_block import FIELDS, LinearFields


class Curvature:
    def __init__(self, blocks: Iterable[Block], against: Linearisation) -> None:
        self.metric, self.root_weight = against.metric, against.root_weight
        for block in blocks:
            against.blocks[block.name] = block.linearised(against)
        self.blocks: Mapping[str, LinearBlock] = against.blocks
        self.fields: LinearFields = against.blocks[FIELDS]
        self.model = self.fields.model
        precisions = {name: block.prior_precision.astype(np.float32) for name, block in self.blocks.items()}
        self.layout = Layout({name: each.shape for name, each in precisions.items()})
        self._prior_precision = joined(precisions.values())

    @cached_property
    def _deflations(self) -> list[Deflation]:
        return [each for block in self.blocks.values() for each in block.deflations()]

    def _paired(self, vector: Array) -> Iterable[tuple[LinearBlock, Array]]:
        return zip(self.blocks.values(), self.layout.split(vector).values(), strict=True)

    def weighted_change(self, vector: Array) -> Array:
        """√β J: the sky's change to first order."""
        change: Any = None
        for block, step in self._paired(vector):
            change = block.sky_change(step, change)
        return change

    def pull_back(self, planes: Array) -> Array:
        """The adjoint of `weighted_change`."""
        return joined(block.pull_back(planes) for block in self.blocks.values())

    def apply(self, vector: Array) -> Array:
        """The hot loop, in single precision."""
        change: Any = None
        pull_backs = []
        for block, step in self._paired(vector):
            change, pull_back = block.product(step, change)
            pull_backs.append(pull_back)
        seen = self.metric.apply(change).astype(vector.dtype, copy=False)
        result = joined(pull_back(seen) for pull_back in pull_backs)
        result += self._prior_precision * vector
        return result

    def precondition(self, residual: Array) -> Array:
        step = joined(block.precondition(part) for block, part in self._paired(residual))
        return self._deflated(residual, step, exact=False)

    def _exact_part(self, residual: Array) -> Array:
        return self._deflated(residual, np.zeros_like(residual), exact=True)

    def _deflated(self, residual: Array, step: Array, exact: bool) -> Array:
        chosen = [each for each in self._deflations if each.exact == exact]
        add_steps(chosen, self.layout.split(residual), self.layout.split(step))
        return step

    def solve(self, source: Array, **options: Any) -> Solution:
        """D source. The options are those of `conjugate_gradient`."""
        exact_part = self._exact_part if any(each.exact for each in self._deflations) else None
        return conjugate_gradient(self.apply, source, self.precondition, exact_part=exact_part, **options)

    def sky_covariance(self, planes: Array) -> Array:
        """The sky's posterior covariance times an image, roughly."""
        solution = self.solve(self.pull_back(planes), relative=1e-3, limit=100)
        return self.weighted_change(solution.vector) / self.root_weight**2

    def random_source(self, white: Array, noise: Array, rng: np.random.Generator) -> Array:
        """Φ⁻¹ξ + n for ξ = √Φ white. Its covariance is this operator if that of `noise` is the metric.

        `white` is for the fields, and `rng` for the other blocks.
        """
        source = self.pull_back(noise.astype(float, copy=False))
        for (name, part), precision in zip(
            self.layout.split(source).items(), self.layout.split(self._prior_precision).values(), strict=True
        ):
            part += np.sqrt(precision) * (white if name == FIELDS else rng.standard_normal(part.shape))
        return source
