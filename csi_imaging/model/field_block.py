"""The diffuse sky as a block of unknowns: the coefficients of its fields, a row for each."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.bright_pixels import BrightPixelBlock, BrightPixels
from csi_imaging.linalg.deflation import Deflation
from csi_imaging.linalg.ladder import Ladder, LocalPosterior
from csi_imaging.linalg.ladder_preconditioner import LadderPreconditioner
from csi_imaging.linalg.layout import stacked
from csi_imaging.linalg.small_matrices import times
from csi_imaging.linalg.unseen_waves import UnseenWaveBlock
from csi_imaging.model.block import Block, LinearBlock, Linearisation
from csi_imaging.model.brightness import bent
from csi_imaging.model.local_metric import LocalMetric, LocalPlanesMetric
from csi_imaging.model.metric import Metric
from csi_imaging.model.model import Model
from csi_imaging.model.occam import OccamTerm
from csi_imaging.model.sky import OwnPlanes, factor_columns

FIELDS = "fields"
_APPROXIMATION = "local approximation"


@dataclass(frozen=True)
class FieldPrior:
    """½ (ψ − centre)† Φ⁻¹ (ψ − centre) for each field, and the Occam term for the brightness."""

    powers: Array
    centres: Array
    occam: OccamTerm


class FieldBlock(Block):
    name = FIELDS

    def __init__(self, model: Model, prior: FieldPrior, coefficients: Array) -> None:
        self.model, self.prior, self.coefficients = model, prior, coefficients
        self.diffuse = model.diffuse(coefficients[0])
        further = zip(model.further, coefficients[1:], strict=True)
        self.values = np.array([field.mean + model.pixels(row) for field, row in further])
        """Of the further fields, in the sky's pixels."""
        self.columns = None if model.sky is None else factor_columns(model.sky, self.values)
        mean = coefficients - prior.centres
        self._field_energy = float(np.vdot(mean, mean / prior.powers)) / 2
        self._add_occam_term()

    def _add_occam_term(self) -> None:
        occam_energy, self.occam = self.prior.occam.at(self.diffuse)
        """The Occam term's derivative by the brightness."""
        self.prior_energy = self._field_energy + occam_energy

    def with_occam(self, occam: OccamTerm) -> "FieldBlock":
        block = copy.copy(self)
        block.prior = replace(self.prior, occam=occam)
        block._add_occam_term()
        return block

    def added_to(self, sky: Array | None) -> Array:
        planes = self.diffuse if self.columns is None else self.diffuse * self.columns[0]
        if isinstance(self.model.sky, OwnPlanes):
            planes[1:] = self.model.level * self.values
        return planes if sky is None else sky + planes

    def local_metric(self, metric: Metric) -> LocalMetric:
        if self.columns is None:
            return LocalMetric(self.model.space, metric)
        slope = self.model.brightness.slope(self.diffuse)
        return LocalPlanesMetric(self.model.space, metric, self.columns, slope)

    def linearised(self, against: Linearisation) -> "LinearFields":
        return LinearFields(self, against)


@dataclass(frozen=True)
class PreconditionerCache:
    """Approximation to D, reused across Newton steps while the sky has hardly moved."""

    ladder: LadderPreconditioner
    bright: BrightPixels | None
    unseen_waves_pay: bool


class LinearFields(LinearBlock):
    def __init__(self, block: FieldBlock, against: Linearisation) -> None:
        self.block, self.model, self.space = block, block.model, block.model.space
        self.slope = self.model.brightness.slope(block.diffuse)
        self._root_weight = against.root_weight
        self._approximate(against)
        self.weighted_slope = against.root_weight * self.slope
        self._columns = self._jacobian()
        self.sky_shape = self.space.shape if block.columns is None else self._columns.shape[1:]
        self._own_curvature = self._own_curvature_along(against)
        self._waves = against.metric.unseen_waves
        self._local: dict[int, LocalPosterior] = {}
        self._precondition_with(against)

    def _approximate(self, against: Linearisation) -> None:
        """Several fields share the costly part with the earlier Newton steps, while the metric stays."""
        block, (metric, local, ladder) = self.block, against.cache.get(_APPROXIMATION, (None,) * 3)
        if metric is against.metric:
            self.metric: LocalMetric = local.with_columns(block.columns)
            self.ladder: Ladder = ladder.with_amplitude(self.sensitivity * self.slope)
        else:
            self.metric = block.local_metric(against.metric)
            amplitude = self.sensitivity * self.slope
            self.ladder = Ladder(self.space, amplitude, block.prior.powers, self.metric.responses)
        if block.columns is not None:
            against.cache[_APPROXIMATION] = against.metric, self.metric, self.ladder

    def _jacobian(self) -> Array:
        """(fields, planes, pixels...) in single precision, with one plane for a sky that has none."""
        block = self.block
        if block.columns is None:
            return self.weighted_slope[None, None].astype(np.float32)
        columns = np.empty(block.columns.shape, np.float32)
        carrier = self.model.level if isinstance(self.model.sky, OwnPlanes) else block.diffuse
        np.multiply(self.weighted_slope, block.columns[0], out=columns[0])
        np.multiply(self._root_weight * carrier, block.columns[1:], out=columns[1:])
        return columns

    @property
    def sensitivity(self) -> Array:
        return self._root_weight * self.metric.sensitivity

    @property
    def prior_precision(self) -> Array:
        return 1 / self.block.prior.powers

    def _own_curvature_along(self, against: Linearisation) -> Array | None:
        """The exponential's: the paper's −ĵ."""
        gradient, share = against.sky_gradient, against.own_curvature
        if gradient is None or share is None or not self.model.brightness.positive:
            return None
        force = self.block.diffuse * (self.metric.projected(gradient) + self.block.occam)
        return share(force).astype(np.float32)

    def _precondition_with(self, against: Linearisation) -> None:
        cache, waves = against.cache.get(FIELDS), None
        if cache is None or not cache.ladder.suits(self.ladder):
            (ladder, bright), waves = self.model.team.share([self._ladder_and_bright, self._unseen_waves])
            cache = PreconditionerCache(ladder, bright, waves is not None and waves.pays)
        self.cache = against.cache[FIELDS] = cache
        self._fresh_waves = waves

    def _ladder_and_bright(self) -> tuple[LadderPreconditioner, BrightPixels | None]:
        bright = BrightPixels.of(self.ladder, self.metric.between)
        return LadderPreconditioner(self.ladder, np.inf if bright is None else bright.ceiling), bright

    def _unseen_waves(self) -> UnseenWaveBlock | None:
        waves = self._waves()
        return None if waves is None else UnseenWaveBlock(self.ladder, FIELDS, waves, self._own_curvature)

    def deflations(self) -> list[Deflation]:
        found: list[Deflation | None] = []
        if (bright := self.cache.bright) is not None:
            found.append(
                BrightPixelBlock(self.space, FIELDS, bright, self.weighted_slope, self._own_curvature)
            )
        if self.cache.unseen_waves_pay:
            found.append(self._fresh_waves or self._unseen_waves())
        return [each for each in found if each is not None]

    def local(self, field: int = 0) -> LocalPosterior:
        if field not in self._local:
            self._local[field] = LocalPosterior(self.ladder, self.model.bands, field)
        return self._local[field]

    @cached_property
    def point_diagonal(self) -> Array:
        """The metric's diagonal for a unit source's flux, and for a move of one pixel along each axis."""
        space = self.space
        density = space.multiplicity * self.ladder.response / space.domain_size
        moving = density @ self.model.squared_frequency / space.dimensions
        return np.r_[density.sum(), np.full(space.dimensions, moving)] + self.ladder.unmodelled_response

    def sky_change(self, step: Array, onto: Array | None) -> Array:
        return self.product(step, onto)[0]

    def pull_back(self, planes: Array) -> Array:
        return self._pull_back(planes, None)

    def product(self, step: Array, onto: Array | None) -> tuple[Array, Callable[[Array], Array]]:
        pixels, own = stacked(map(self.model.pixels, step)), self._own_curvature
        change = times(self._columns.swapaxes(0, 1), pixels)
        change = change[0] if self.block.columns is None else change
        if onto is not None:
            change = np.add(onto, change, out=onto)
        return change, lambda seen: self._pull_back(seen, None if own is None else own * pixels[0])

    def gradient(self, planes: Array) -> Array:
        block, prior = self.block, self.block.prior
        return (
            self._pull_back(planes, self.slope * block.occam)
            + (block.coefficients - prior.centres) / prior.powers
        )

    def _pull_back(self, planes: Array, on_first_field: Array | None) -> Array:
        images = times(self._columns, planes.reshape(-1, *self.space.shape))
        if on_first_field is not None:
            images[0] += on_first_field
        return stacked(self.space.analyse(self.space.embed(image)) for image in images)

    def precondition(self, residual: Array) -> Array:
        return self.cache.ladder(residual)

    def path(self, step: Array) -> Callable[[float], FieldBlock]:
        space, block = self.space, self.block
        pixels = space.synthesise(step[0].astype(np.float32)) if self.model.brightness.positive else None

        def after(length: float) -> FieldBlock:
            coefficients = block.coefficients + length * step
            if pixels is not None:
                straight = length * pixels
                coefficients[0] += space.analyse(bent(straight, self.cache.ladder.measured) - straight)
            return FieldBlock(self.model, block.prior, coefficients)

        return after
