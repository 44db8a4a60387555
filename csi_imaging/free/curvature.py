"""The posterior precision D⁻¹ = Φ⁻¹ + S M S, as an operator on the field and the point sources."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.conjugate_gradient import Solution, conjugate_gradient
from csi_imaging.free.contracts import Metric
from csi_imaging.free.ladder import Ladder
from csi_imaging.free.model import Model
from csi_imaging.free.points import Points


class Curvature:
    """Vectors hold the field's coefficients, and then the point sources' parameters."""

    def __init__(
        self,
        model: Model,
        metric: Metric,
        weight_scale: float,
        power: Array,
        diffuse: Array,
        points: Points,
        extra_diagonal: Array | None = None,
    ) -> None:
        self.space, self.metric, self.power, self.points = model.space, metric, power, points
        self.root_weight = weight_scale**0.5
        self.slope = model.slope(diffuse)
        sensitivity, response, self.occam_share = metric.local(self.space)
        self.sensitivity = self.root_weight * sensitivity
        self.response = np.broadcast_to(response, power.shape)
        self.ladder = Ladder(self.space, self.sensitivity * self.slope, power, self.response)
        self._weighted_slope = (self.root_weight * self.slope).astype(np.float32)
        self._prior_precision = (1 / power).astype(np.float32)
        self._extra = None if extra_diagonal is None else extra_diagonal.astype(np.float32)

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: len(self.power)], vector[len(self.power) :]

    def onto_points(self, sky_gradient: Array) -> Array:
        return np.zeros(0)

    def moved_points(self, step: Array) -> Points:
        return self.points

    def apply(self, vector: Array) -> Array:
        space = self.space
        pixels = space.crop(space.synthesise(vector))
        image = self._weighted_slope * self.metric.apply(self._weighted_slope * pixels)
        if self._extra is not None:
            image += self._extra * pixels
        result = space.analyse(space.embed(image))
        result += self._prior_precision * vector
        return result

    def solve(self, source: Array, *, relative: float = 0.0, absolute: float, limit: int) -> Solution:
        return conjugate_gradient(
            self.apply, source, self.ladder, relative=relative, absolute=absolute, limit=limit
        )

    def sky_change(self, vector: Array) -> Array:
        """To first order."""
        return self.slope * self.space.crop(self.space.synthesise(vector))

    def random_source(self, prior_pull: Array, noise: Array, rng: np.random.Generator) -> Array:
        """Has the covariance of this operator, if `prior_pull` has Φ⁻¹ and `noise` the metric."""
        return prior_pull + self.space.analyse(self.space.embed(self.root_weight * self.slope * noise))
