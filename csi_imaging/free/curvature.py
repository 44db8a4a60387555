"""The posterior precision D⁻¹ = Φ⁻¹ + S M S, as an operator on the field and the point sources."""

from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.conjugate_gradient import Solution, Subspace, conjugate_gradient
from csi_imaging.free.contracts import Metric
from csi_imaging.free.ladder import Ladder, LocalPosterior, Preconditioner
from csi_imaging.free.model import Model
from csi_imaging.free.points import Points, point_jacobian, sampled

LOCATABLE = 5.0  # signal to noise under which a given source stays where it was put


class Curvature:
    """Vectors hold the field's coefficients, then each point source's relative flux and offsets.

    The sources' parameters have unit prior precision, which matters only where the data say nothing.
    """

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
        self.model, self.space, self.metric, self.power = model, model.space, metric, power
        self.root_weight = weight_scale**0.5
        self.slope = model.slope(diffuse)
        sensitivity, response, self.occam_share = metric.local(self.space)
        self.sensitivity = np.broadcast_to(self.root_weight * sensitivity, diffuse.shape)
        self.response = np.broadcast_to(response, power.shape)
        self.ladder = Ladder(self.space, self.sensitivity * self.slope, power, self.response)
        self.preconditioner = Preconditioner(self.ladder)
        self._weighted_slope = (self.root_weight * self.slope).astype(np.float32)
        self._extra = None if extra_diagonal is None else extra_diagonal.astype(np.float32)
        self._jacobian, self._point_variance = None, np.zeros(0, np.float32)
        if model.search is not None and len(points):
            amplitude = points.flux * sampled(model.search.shape, points.positions, self.sensitivity)
            precision = np.outer(amplitude**2, self.point_diagonal)
            movable = (precision[:, 0] > LOCATABLE**2) | (np.arange(len(points)) >= points.given)
            # What the field can mimic is less certain than the metric's diagonal says.
            moving = self.local.unmeasured(self.response * self.squared_frequency / self.space.dimensions)
            for column, image in enumerate(
                (self.local.point_response, moving + self.ladder.unmodelled_response)
            ):
                precision[:, column:] = (amplitude**2 * sampled(model.search.shape, points.positions, image))[
                    :, None
                ]
            precision[~movable, 1:] = 0
            jacobian = point_jacobian(model.search.shape, points, movable, diffuse.size)
            self._jacobian = (self.root_weight * jacobian).astype(np.float32)
            self._transposed = self._jacobian.T
            self._point_variance = (1 / (1 + precision.ravel())).astype(np.float32)
        self._prior_precision = np.r_[1 / power, np.ones(len(self._point_variance))].astype(np.float32)

    @cached_property
    def squared_frequency(self) -> Array:
        """Of each coefficient, in radians a pixel."""
        return (2 * np.pi * self.space.cycles / self.slope.size ** (1 / self.space.dimensions)) ** 2

    @cached_property
    def point_diagonal(self) -> Array:
        """The metric's diagonal for a unit source's flux, and for a move of one pixel along each axis."""
        space = self.space
        density = space.multiplicity * self.response / space.domain_size
        moving = density @ self.squared_frequency / space.dimensions
        return np.r_[density.sum(), np.full(space.dimensions, moving)] + self.ladder.unmodelled_response

    @cached_property
    def local(self) -> LocalPosterior:
        return LocalPosterior(self.ladder, self.model.spectrum.bands)

    def information(self, measured: Array) -> Array:
        """The ladder's Σ w² for each ring, rescaled as its Σ w must be to match the probes' `measured`."""
        hats = self.model.spectrum.bands.hats
        shares, squares = self.local.ring_moments()
        return squares * (hats @ ((measured + 1) / (shares @ hats + 1)))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The field's coefficients, and a row for each source."""
        return vector[: len(self.power)], vector[len(self.power) :].reshape(-1, 1 + self.space.dimensions)

    def field_pixels(self, vector: Array) -> Array:
        return self.space.crop(self.space.synthesise(self.split(vector)[0]))

    def sky_change(self, vector: Array) -> Array:
        """To first order."""
        change = self.slope * self.field_pixels(vector)
        if self._jacobian is not None:
            change += (self._jacobian @ vector[len(self.power) :]).reshape(change.shape) / self.root_weight
        return change

    def pull_back(self, image: Array, on_field: Array | float = 0.0) -> Array:
        """The adjoint of `sky_change`. `on_field` adds to the field's pixels alone."""
        field = self.space.analyse(self.space.embed(self.slope * image + on_field))
        if self._jacobian is None:
            return field
        return np.r_[field, self._transposed @ image.reshape(-1) / self.root_weight]

    def apply(self, vector: Array) -> Array:
        """The hot loop: `pull_back` of the metric of `sky_change`, in single precision."""
        space, pixels = self.space, self.field_pixels(vector)
        change = self._weighted_slope * pixels
        if self._jacobian is not None:
            change += (self._jacobian @ vector[len(self.power) :]).reshape(space.shape)
        seen = self.metric.apply(change)
        image = self._weighted_slope * seen
        if self._extra is not None:
            image += self._extra * pixels
        result = space.analyse(space.embed(image))
        if self._jacobian is not None:
            result = np.concatenate([result, self._transposed @ seen.reshape(-1)])
        result += self._prior_precision * vector
        return result

    def precondition(self, residual: Array) -> Array:
        field, sources = self.split(residual)
        smoothed = self.preconditioner(field)
        return (
            np.concatenate([smoothed, self._point_variance * sources.ravel()]) if len(sources) else smoothed
        )

    def solve(
        self,
        source: Array,
        *,
        relative: float = 0.0,
        absolute: float = 0.0,
        limit: int,
        known: Subspace | None = None,
        recycle: bool = False,
    ) -> Solution:
        return conjugate_gradient(
            self.apply,
            source,
            self.precondition,
            relative=relative,
            absolute=absolute,
            limit=limit,
            known=known,
            recycle=recycle,
        )

    def random_source(self, white: Array, noise: Array, rng: np.random.Generator) -> Array:
        """Φ⁻¹ξ + n for ξ = √Φ white. Its covariance is this operator if that of `noise` is the metric."""
        prior = np.r_[white / np.sqrt(self.power), rng.standard_normal(len(self._point_variance))]
        return prior + self.pull_back(self.root_weight * noise)
