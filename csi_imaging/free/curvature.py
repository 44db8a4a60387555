"""The posterior precision D⁻¹ = Φ⁻¹ + S M S, as an operator on the field and the point sources."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.model import Model
from csi_imaging.linalg.bright_pixels import DenseSolve, HotPixels
from csi_imaging.linalg.conjugate_gradient import Solution, Subspace, conjugate_gradient
from csi_imaging.linalg.ladder import Ladder, LocalPosterior
from csi_imaging.linalg.preconditioner import Preconditioner
from csi_imaging.linalg.trades import MIMICKED, Trades
from csi_imaging.linalg.unseen_waves import SOFT, BlindSpot
from csi_imaging.model.likelihood import Metric
from csi_imaging.model.points import Jacobian, Points, home_pixels
from csi_imaging.spaces.space import PointShape

LOCATABLE = 5.0  # signal to noise under which a given source stays where it was put


@dataclass(frozen=True)
class Guide:
    """What preconditions a curvature. It serves the next one too, if the sky has hardly moved."""

    field: Preconditioner
    point_precision: Array
    """Of each source's flux and offsets, over its squared amplitude."""
    hot: HotPixels | None
    blind: bool
    """The unseen waves are worth their dense solve."""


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
        earlier: Guide | None = None,
    ) -> None:
        self.model, self.space, self.metric, self.power = model, model.space, metric, power
        self.root_weight = weight_scale**0.5
        self.slope = model.slope(diffuse)
        sensitivity, response, self.occam_share = metric.local(self.space)
        self.sensitivity = np.broadcast_to(self.root_weight * sensitivity, diffuse.shape)
        self.response = np.broadcast_to(response, power.shape)
        self.ladder = Ladder(self.space, self.sensitivity * self.slope, power, self.response)
        self._weighted_slope = (self.root_weight * self.slope).astype(np.float32)
        self._extra = None if extra_diagonal is None else extra_diagonal.astype(np.float32)
        shape = model.search.shape if model.search is not None and len(points) else None
        homes = np.arange(0) if shape is None else home_pixels(shape, points.positions)
        fits = earlier is not None and len(earlier.point_precision) == len(homes)
        self.guide = earlier if earlier and fits and earlier.field.suits(self.ladder) else self._guide(homes)
        hot = self.guide.hot
        self._dense = None if hot is None else DenseSolve(self.space, hot, self._weighted_slope, self._extra)
        self._jacobian: Jacobian | None = None
        self._trades: Trades | None = None
        self.point_variance = np.zeros((0, 1 + self.space.dimensions), np.float32)
        self.mimicry = np.zeros(0)
        """Each source's precision with the field held, over that with the field free."""
        if shape is not None:
            self._take_in(shape, points, homes)
        self._prior_precision = np.r_[1 / power, np.ones(self.point_variance.size)].astype(np.float32)

    def _take_in(self, shape: PointShape, points: Points, homes: Array) -> None:
        square = (points.flux * self.sensitivity.flat[homes]) ** 2
        alone, precision = square * self.point_diagonal[0], square[:, None] * self.guide.point_precision
        movable = alone > LOCATABLE**2
        movable[points.given :] = True
        precision[~movable, 1:] = 0
        self.point_variance = (1 / (1 + precision)).astype(np.float32)
        jacobian = Jacobian.of(shape, points, movable)
        self._jacobian = replace(jacobian, columns=self.root_weight * jacobian.columns)
        self.mimicry = alone * self.point_variance[:, 0]
        mimicked = np.flatnonzero(self.mimicry > MIMICKED)
        if len(mimicked):
            self._trades = Trades.of(
                self.space,
                self.metric,
                shape,
                points,
                mimicked,
                self._jacobian,
                self._weighted_slope,
                self.power,
            )

    def _guide(self, homes: Array) -> Guide:
        """What the field can mimic of a source is less certain than the metric's diagonal says."""
        precision = np.full((len(homes), 1 + self.space.dimensions), self.ladder.unmodelled_response)
        if len(homes):
            moving = self.response * self.model.squared_frequency / self.space.dimensions
            precision[:, 0] += self.local.unmeasured(self.response, homes)
            precision[:, 1:] += self.local.unmeasured(moving, homes)[:, None]
        (hot, field), spot = self.model.team.share([self._field_guides, lambda: self._blind_spot])
        return Guide(field, precision, hot, spot is not None and spot.softness > SOFT)

    def _field_guides(self) -> tuple[HotPixels | None, Preconditioner]:
        hot = HotPixels.of(self.ladder, self.metric)
        return hot, Preconditioner(self.ladder, np.inf if hot is None else hot.ceiling)

    @cached_property
    def _blind_spot(self) -> BlindSpot | None:
        waves = self.metric.unseen_waves()
        return None if waves is None else BlindSpot.of(self.ladder, waves, self._extra)

    @cached_property
    def point_diagonal(self) -> Array:
        """The metric's diagonal for a unit source's flux, and for a move of one pixel along each axis."""
        space = self.space
        density = space.multiplicity * self.response / space.domain_size
        moving = density @ self.model.squared_frequency / space.dimensions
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
            self._jacobian.add_to(change, self.split(vector)[1] / self.root_weight)
        return change

    def pull_back(self, image: Array, on_field: Array | float = 0.0) -> Array:
        """The adjoint of `sky_change`. `on_field` adds to the field's pixels alone."""
        field = self.space.analyse(self.space.embed(self.slope * image + on_field))
        if self._jacobian is None:
            return field
        return np.r_[field, self._jacobian.adjoint(image).ravel() / self.root_weight]

    def apply(self, vector: Array) -> Array:
        """The hot loop: `pull_back` of the metric of `sky_change`, in single precision."""
        space, pixels = self.space, self.field_pixels(vector)
        change = self._weighted_slope * pixels
        if self._jacobian is not None:
            self._jacobian.add_to(change, self.split(vector)[1])
        seen = self.metric.apply(change)
        image = self._weighted_slope * seen
        if self._extra is not None:
            image += self._extra * pixels
        result = space.analyse(space.embed(image))
        if self._jacobian is not None:
            result = np.concatenate([result, self._jacobian.adjoint(seen).ravel()])
        result += self._prior_precision * vector
        return result

    def precondition(self, residual: Array) -> Array:
        field, sources = self.split(residual)
        smoothed, steps = self.guide.field(field), self.point_variance * sources
        if self.guide.blind and self._blind_spot is not None:
            smoothed += self._blind_spot(field)
        if self._trades is not None:
            following, steps[self._trades.sources] = self._trades(field, sources)
            smoothed += following
        return np.concatenate([smoothed, steps.ravel()]) if len(sources) else smoothed

    def solve(
        self,
        source: Array,
        *,
        relative: float = 0.0,
        absolute: float = 0.0,
        limit: int,
        least: int = 0,
        known: Subspace | None = None,
        recycle: bool = False,
    ) -> Solution:
        return conjugate_gradient(
            self.apply,
            source,
            self.precondition,
            exact_part=self._dense,
            relative=relative,
            absolute=absolute,
            limit=limit,
            least=least,
            known=known,
            recycle=recycle,
        )

    def sky_covariance(self, image: Array) -> Array:
        """The sky's posterior covariance times an image, roughly."""
        return self.sky_change(self.solve(self.pull_back(image), relative=1e-3, limit=100).vector)

    def random_source(self, white: Array, noise: Array, rng: np.random.Generator) -> Array:
        """Φ⁻¹ξ + n for ξ = √Φ white. Its covariance is this operator if that of `noise` is the metric."""
        prior = np.r_[white / np.sqrt(self.power), rng.standard_normal(self.point_variance.size)]
        return prior + self.pull_back(self.root_weight * noise)
