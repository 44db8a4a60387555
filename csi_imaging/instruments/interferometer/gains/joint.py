"""Data that are few enough to be held: the gains are marginalised exactly, in energy and metric.

With R the sky's response and J the gains', both whitened, and K = J†J + the gains' prior precision,

    M = R† (1 − J K⁻¹ J†) R.

Each product then costs two transforms of the visibilities, in place of one convolution.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.gains.calibrated import Sites
from csi_imaging.instruments.interferometer.gains.solution import Gains
from csi_imaging.instruments.interferometer.gains.sums import PHASE, Sums, share_of
from csi_imaging.instruments.interferometer.samples import Samples
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.model.metric import Metric
from csi_imaging.spaces.space import Space

_METRIC_ACCURACY = 1e-6
_COLUMNS = 2**21  # Entries of R that are made at a time.


@dataclass(frozen=True, eq=False)
class Held:
    """All the visibilities, uncalibrated and in one list."""

    array: Interferometer
    batches: list[Batch]
    sites: Sites

    @cached_property
    def samples(self) -> Samples:
        parts = [batch.samples for batch in self.batches]
        uvw, values, weights = (
            np.hstack([getattr(p, n) for p in parts]) for n in ("uvw", "values", "weights")
        )
        return Samples(
            uvw, values, weights, (), origins=tuple(rows for part in parts for rows in part.origins)
        )

    @cached_property
    def seen(self) -> Array:
        """Which of them see the image."""
        return ~self.sites.within(self.samples)

    def predict(self, sky: Array, w_term: bool, accuracy: float) -> Array:
        return self.seen * np.concatenate(
            [self.array.predict(b, sky, w_term, accuracy) for b in self.batches]
        )

    def image(self, values: Array, like: Array, w_term: bool, accuracy: float) -> Array:
        """The adjoint of `predict`."""
        total, values = np.zeros(like.shape), self.seen * values
        for batch in self.batches:
            part = values[batch.start : batch.start + len(batch.samples)]
            self.array.add_adjoint(total, batch, part, w_term, accuracy)
        return total

    def columns(self, pixels: Array, factors: Array) -> Array:
        """(pixels, samples): `predict` without a w-term, for fluxes (planes, pixels) at flat indices."""
        return self.seen * np.hstack([self._columns(batch, pixels, factors) for batch in self.batches])

    def _columns(self, batch: Batch, pixels: Array, factors: Array) -> Array:
        array, (u, v) = self.array, 2 * np.pi * batch.samples.uvw[:2]
        pointing, beam = array.pointings[batch.pointing], np.zeros(array.sky_shape)
        pointing.add_to(beam, np.ones(pointing.shape))
        (east, north), places = array.grid.offsets(), np.unravel_index(pixels, array.grid.shape)
        fluxes = (factors * beam[..., places[0], places[1]]).T
        if array.nodes is not None:
            fluxes = fluxes @ batch.samples.by_channel(array.nodes.shares)
        (rows, y), (columns, x) = (np.unique(place, return_inverse=True) for place in places)
        return fluxes * np.exp(1j * north[rows] * v)[y] * np.exp(1j * east.T[columns] * u)[x]


class Joint:
    """The energy of the sky under the gains that suit it best, and its metric at one sky."""

    def __init__(self, held: Held, weights: Array, gains: Gains, sky: Array, w_term: bool) -> None:
        self.held, self.weights, self.start, self.w_term = held, weights, gains, w_term
        self.cells = gains.lattice.cells_of(held.samples)
        sums = self._sums(self._model(sky, w_term))
        self.gauges = gains.gauges(sums)
        self._last: tuple[Array, Sums, Gains, float, Array] | None = None
        self.sky = sky

    def _model(self, sky: Array, w_term: bool) -> Array:
        return self.held.sites.model(self.held.samples, self.held.predict(sky, w_term, 1e-8))

    def _sums(self, model: Array) -> Sums:
        return Sums.of(self.start.lattice, [share_of(self.cells, self.held.samples, self.weights, model)])

    def each(self, by_cell: Array | float) -> Array:
        return np.broadcast_to(by_cell, self.start.baselines.shape).ravel()[self.cells]

    def at(self, sky: Array) -> tuple[Sums, Gains, float, Array]:
        """The sums, the gains that suit them, the energy and its gradient."""
        last = self._last
        if last is None or not np.array_equal(last[0], sky):
            sums = self._sums(model := self._model(sky, self.w_term))
            gains = self.start.fitted(sums, self.gauges)
            factors, weights = self.each(gains.baselines), self.weights * self.each(gains.floor_factors)
            miss = factors * model - self.each(gains.coherence) * self.held.samples.values
            energy = np.vdot(miss, weights * miss).real / 2 + gains.prior_energy / gains.weight_scale
            gradient = self.held.image(weights * factors.conj() * miss, sky, self.w_term, 1e-8)
            self._last = last = sky.copy(), sums, gains, float(energy), gradient
        return last[1:]

    def metric(self, plain: Metric) -> "MarginalMetric":
        """Like the plain one, it leaves out the w-term."""
        gains, model = self.start, self._model(self.sky, False)
        root = np.sqrt(self.weights * self.each(gains.floor_factors)) * np.abs(self.each(gains.baselines))
        return MarginalMetric(plain, self, root, model, self._sums(model))


class MarginalMetric(Metric):
    """`plain` is the metric for known gains. It stands in where an approximation will do."""

    def __init__(self, plain: Metric, joint: Joint, root: Array, model: Array, sums: Sums) -> None:
        self.plain, self.held, self.root, self.like = plain, joint.held, root, joint.sky
        self.sensitivity = plain.sensitivity
        gains = joint.start
        self.precisions = gains.precisions(sums)
        self.lever = gains.weight_scale**0.5 * root * model
        slots, antennas = gains.lattice.shape
        ends = gains.lattice.ends(joint.cells)
        places, shape = np.arange(len(root)), (slots * antennas, len(root))
        first, second = (sparse.csr_array((np.ones(len(root)), (end, places)), shape) for end in ends)
        self.designs = {sign: first + sign * second for sign in gains.terms}
        self._entries: dict[bytes, Array] = {}

    def _forces(self, whitened: Array) -> dict[int, Array]:
        """J† of whitened visibilities along the last axis."""
        pull = self.lever.conj() * whitened
        return {
            sign: (d @ (pull.imag if sign == PHASE else pull.real).T).T for sign, d in self.designs.items()
        }

    def _unexplained(self, whitened: Array, rng: np.random.Generator | None = None) -> Array:
        """The image of what the gains leave of them. With `rng` the gains' prior is drawn too."""
        change = np.zeros(len(whitened), complex)
        for sign, force in self._forces(whitened).items():
            precision = self.precisions[sign]
            if rng is not None:
                force = force + precision.prior.whitened_adjoint(rng.standard_normal(precision.shape)).ravel()
            change += (1j if sign == PHASE else 1) * (precision.solve(force).ravel() @ self.designs[sign])
        return self.held.image(
            self.root * (whitened - self.lever * change), self.like, False, _METRIC_ACCURACY
        )

    def apply(self, change: Array) -> Array:
        seen = self.root * self.held.predict(change, False, _METRIC_ACCURACY)
        return self._unexplained(seen).astype(change.dtype)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._unexplained(rng.standard_normal(2 * len(self.root)).view(complex), rng)

    def between(self, pixels: Array) -> Array | None:
        return self.between_planes(pixels, np.ones((1, len(pixels))))

    def between_planes(self, pixels: Array, factors: Array) -> Array | None:
        if (key := pixels.tobytes() + factors.tobytes()) not in self._entries:
            if (entries := self.plain.between_planes(pixels, factors)) is None or not len(pixels):
                return entries
            parts = np.array_split(np.arange(len(pixels)), -(-len(pixels) * len(self.root) // _COLUMNS))
            taken = np.vstack([self._taken(pixels[part], factors[:, part]) for part in parts])
            self._entries[key] = entries - taken @ taken.T
        return self._entries[key]

    def _taken(self, pixels: Array, factors: Array) -> Array:
        forces = self._forces(self.root * self.held.columns(pixels, factors))
        return np.hstack([self.precisions[sign].whitened(force) for sign, force in forces.items()])

    def response(self, space: Space) -> Array | float:
        return self.plain.response(space)

    def unseen_waves(self) -> LongWaves | None:
        return self.plain.unseen_waves()
