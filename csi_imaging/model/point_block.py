"""The point sources as a block of unknowns: a row for each, of its relative flux, offsets and values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.deflation import Deflation
from csi_imaging.linalg.stencils import Stencils
from csi_imaging.linalg.trades import TradeBlock, solve_trades
from csi_imaging.model.block import Block, LinearBlock, Linearisation
from csi_imaging.model.field_block import FIELDS, LinearFields
from csi_imaging.model.model import Model
from csi_imaging.model.points import Points, home_pixels, point_image
from csi_imaging.model.sky import Field, factor_columns
from csi_imaging.spaces.space import PointShape

POINTS = "points"
LOCATABLE = 5.0  # signal to noise under which a given source stays where it was put
MIMICKED = 10.0  # the `mimicry` from which a dense solve pays
STILL = 0.1  # a source's step, in pixels or of its flux, under which it has settled


@dataclass(frozen=True)
class Population:
    """The Gaussian that the sources' own values are drawn from, for each further field."""

    mean: Array
    std: Array

    @classmethod
    def guessed(cls, fields: Sequence[Field]) -> "Population":
        return cls(np.array([f.mean for f in fields]), np.array([f.mean_std for f in fields]))

    def drawn_to(self, fields: Sequence[Field], values: Array, variances: Array) -> "Population":
        """Where the evidence is highest, given the sources' posterior under this population.

        The guess counts as much as one source, so that a lone source keeps a wide prior.
        """
        guess, offsets = self.guessed(fields), values - self.mean[:, None]
        shares = (1 - variances / self.std[:, None] ** 2).clip(0)
        measured, firmness = shares.sum(axis=1), (self.std / guess.std) ** 2
        shift = (offsets.sum(axis=1) + firmness * (guess.mean - self.mean)) / (measured + firmness)
        scatter = np.sum((offsets - shares * shift[:, None]) ** 2, axis=1)
        return Population(self.mean + shift, np.sqrt((scatter + guess.std**2) / (measured + 1)))

    def members(self, points: Points) -> Points:
        """These new sources, with typical values."""
        return Points(points.positions, points.flux, points.given, np.outer(self.mean, np.ones(len(points))))


class PointBlock(Block):
    """Flux and offsets have no prior, but a given source has a barrier that keeps it positive."""

    name = POINTS

    def __init__(self, model: Model, shape: PointShape, population: Population, points: Points) -> None:
        self.model, self.shape, self.population, self.points = model, shape, population, points
        plain = np.ones((1, 1, len(points)))
        self.columns = plain if model.sky is None else factor_columns(model.sky, points.values)
        self.pulls = (points.values.T - population.mean) / population.std
        self.prior_energy = float(np.sum(self.pulls**2) / 2 - np.log(points.flux[: points.given]).sum())

    def added_to(self, sky: Array | None) -> Array:
        factors = None if self.model.sky is None else self.columns[0]
        planes = point_image(self.shape, self.points, self.model.space.shape, factors)
        return planes if sky is None else sky + planes

    def linearised(self, against: Linearisation) -> "LinearPoints":
        return LinearPoints(self, against)


class LinearPoints(LinearBlock):
    """Flux and offsets have unit prior precision here, which matters only where the data say nothing."""

    def __init__(self, block: PointBlock, against: Linearisation) -> None:
        self.block, points, axes = block, block.points, block.model.space.dimensions
        self._fields: LinearFields = against.blocks[FIELDS]
        self._placed = 1 + axes  # The columns of flux and offsets.
        prior = np.r_[np.ones(self._placed), block.population.std**-2.0]
        self._prior_precision = np.tile(prior, (len(points), 1))
        homes = home_pixels(block.shape, points.positions)
        weighted_flux = against.root_weight * points.flux
        couplings = weighted_flux[:, None, None] ** 2 * self._fields.metric.couplings(block.columns, homes)
        alone = couplings[:, 0, 0] * self._fields.point_diagonal[0]
        movable = alone > LOCATABLE**2
        movable[points.given :] = True

        free = self._free_response(against, homes)
        precision = self.prior_precision[:, None] * np.eye(len(prior))
        spectral, offsets = np.r_[0, self._placed : len(prior)], np.arange(1, self._placed)
        precision[:, spectral[:, None], spectral] += couplings * free[:, :1, None]
        precision[:, offsets, offsets] += (movable * couplings[:, 0, 0] * free[:, 1])[:, None]
        self.covariance = np.linalg.inv(precision)
        self.mimicry = alone / precision[:, 0, 0]
        """Each source's precision with the field held, over that with the field free."""

        indices, weights, slopes = block.shape.stencils(points.positions)
        slopes = slopes * self._unblocked(against, indices, slopes)[..., None]
        columns = np.concatenate([weights[:, None], movable[:, None, None] * slopes], axis=1)
        self._stencils = Stencils(indices, columns * weighted_flux[:, None, None])
        self._trades = self._solved_trades()
        self._own_steps = self.covariance.astype(np.float32)
        if self._trades is not None:  # Their values still step here, with the rest held.
            rows = self._trades.traded[0]
            given = self._own_steps[rows, :, : self._placed]
            self._own_steps[rows] -= given @ np.linalg.solve(
                given[:, : self._placed], self._own_steps[rows, : self._placed]
            )

    @property
    def prior_precision(self) -> Array:
        return self._prior_precision

    def _unblocked(self, against: Linearisation, indices: Array, slopes: Array) -> Array:
        """False along an axis where the data push a source against the image's edge: no step could follow."""
        block, free = self.block, np.ones(slopes.shape[:2], bool)
        if against.sky_gradient is not None:
            gradient = self._fields.metric.projected(against.sky_gradient).ravel()[indices]
            ways = np.where(np.einsum("nap,np->na", slopes, gradient) > 0, -0.1, 0.1)
            for axis, along in enumerate(np.eye(ways.shape[1])):
                positions = block.points.positions
                free[:, axis] = (block.shape.moved(positions, ways * along) != positions).any(axis=1)
        return free

    def _free_response(self, against: Linearisation, homes: Array) -> Array:
        """To flux and to a move. What the field can mimic is less certain than the metric's diagonal says."""
        fields, (built_for, response) = self._fields, against.cache.get(POINTS, (None, None))
        if built_for is not fields.cache:
            moving = fields.model.squared_frequency / fields.space.dimensions
            response = np.transpose([fields.local().free_response(f, homes) for f in (1.0, moving)])
            response += fields.ladder.unmodelled_response
            against.cache[POINTS] = fields.cache, response
        return response

    def _solved_trades(self) -> TradeBlock | None:
        rows, fields, block = np.flatnonzero(self.mimicry > MIMICKED), self._fields, self.block
        if not len(rows):
            return None
        sources = Stencils(self._stencils.pixels[rows], self._stencils.columns[rows])
        positions = block.points.positions[rows]
        solved = solve_trades(
            fields.ladder, fields.metric.between, block.shape, positions, sources, fields.weighted_slope
        )
        return solved and TradeBlock(fields.space, FIELDS, POINTS, (rows, slice(self._placed)), *solved)

    def deflations(self) -> list[Deflation]:
        return [] if self._trades is None else [self._trades]

    def sky_change(self, step: Array, onto: Array | None) -> Array:
        columns, shape = self.block.columns, self.block.model.space.shape
        if onto is None:
            onto = np.zeros(shape if self.block.model.sky is None else (columns.shape[1], *shape), step.dtype)
        by_plane = columns[0][..., None] * step[:, : self._placed]
        by_plane[..., 0] += np.einsum("fpn,nf->pn", columns[1:], step[:, self._placed :])
        for plane, steps in zip(onto.reshape(-1, *shape), by_plane, strict=True):
            self._stencils.add_to(plane, steps)
        return onto

    def pull_back(self, planes: Array) -> Array:
        columns, shape = self.block.columns, self.block.model.space.shape
        by_plane = np.array([self._stencils.adjoint(plane) for plane in planes.reshape(-1, *shape)])
        placed = np.einsum("pn,pnc->nc", columns[0], by_plane)
        return np.hstack([placed, np.einsum("fpn,pn->nf", columns[1:], by_plane[..., 0])], dtype=planes.dtype)

    def gradient(self, planes: Array) -> Array:
        gradient = self.pull_back(planes)
        gradient[: self.block.points.given, 0] -= 1  # the barrier's
        gradient[:, self._placed :] += self.block.pulls / self.block.population.std
        return gradient

    def precondition(self, residual: Array) -> Array:
        return (self._own_steps @ residual[..., None])[..., 0]

    def path(self, step: Array) -> Callable[[float], PointBlock]:
        block = self.block
        return lambda length: PointBlock(
            block.model, block.shape, block.population, block.points.moved(block.shape, length * step)
        )

    def is_moving(self, step: Array) -> bool:
        """Among hundreds of faint sources, some always move within their errors."""
        errors = np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))
        return bool((abs(step) > errors.clip(STILL))[:, : self._placed].any())

    def next_population(self) -> Population:
        variances = self.covariance.diagonal(axis1=1, axis2=2)[:, self._placed :].T
        return self.block.population.drawn_to(self.block.model.further, self.block.points.values, variances)
