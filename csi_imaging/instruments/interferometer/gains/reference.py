"""Data without a phase reference, as VLBI's often are: their phases close, but make no image."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.visibilities import Chunk
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gains.lattice import Lattice, Sharing
from csi_imaging.instruments.interferometer.gains.sums import Sums, baseline_gains, share_of
from csi_imaging.instruments.interferometer.planning.scouting import source_outside

_ROWS = 20_000
_ALIGNMENTS = 20
_COMPACT = 0.3  # Of the way from what antennas' phases can do for random ones, to a point source.
_LOST = 0.5  # Of a point source's coherence with free phases, which a mere shift must reach.


def aligned_phases(product: Array) -> Array:
    """The antennas' phases that turn the sums Σ w m* d of each slot most nearly real."""
    phasors = np.exp(1j * np.angle(np.linalg.eigh(product)[1][..., -1]))
    damping = np.abs(product).sum(axis=2) / 2
    for _ in range(_ALIGNMENTS):
        phasors = np.exp(1j * np.angle(np.einsum("tab,tb->ta", product, phasors) + damping * phasors))
    mean = np.sum(phasors * (damping > 0), axis=1, keepdims=True)
    return np.angle(phasors * mean.conj()) * (damping > 0)


def _coherence(product: Array) -> float:
    phases = aligned_phases(product)
    return float(np.vdot(baseline_gains(0 * phases, phases), product).real)


def _averaged(chunk: Chunk) -> Chunk:
    """Over the channels."""
    weights, window = chunk.weights.sum(axis=1, keepdims=True), chunk.window
    values = np.sum(chunk.weights * chunk.values, axis=1, keepdims=True) / weights
    window = replace(window, frequencies=window.frequencies.mean(keepdims=True))
    return replace(chunk, window=window, values=values, weights=weights)


def _whole_slots(observation: Observation) -> Iterator[Chunk]:
    """Rows in runs, so that they hold closure phases."""
    parts = observation.sampled_parts
    for part in parts:
        chunks = observation.read(part)
        share = _ROWS / len(parts) / sum(len(chunk.uvw) for chunk in chunks)
        for chunk in chunks:
            places = np.arange(len(chunk.uvw)) / len(chunk.uvw)
            yield _averaged(chunk.rows(places * 4 % 1 < share))


@dataclass(frozen=True)
class Coherences:
    """The mean cosine of the data's phases against those of a model."""

    sky: float
    """The best sky without gains, with the best phase for each antenna and slot."""
    shifted: float
    """A point source in the best place."""
    free: float
    """A point source, with such phases."""
    chance: float
    """The same, for data with random phases."""
    error: float

    @property
    def lack_reference(self) -> bool:
        compact = self.free - self.chance > max(_COMPACT * (1 - self.chance), 5 * self.error)
        return compact and self.shifted < _LOST * self.free and self.sky < self.free


def lacks_reference(array: Interferometer, sky: Array, w_term: bool) -> bool:
    """`sky` is the best fit without gains."""
    if len(array.pointings) > 1:
        return False
    chunks, survey = list(_whole_slots(array.observation)), array.observation.survey
    lattice = Lattice.of(array.observation, Sharing.WINDOW, chunks)
    batch = next(array.batches_of(chunks))
    samples, model = batch.samples, array.predict(batch, sky, w_term, 1e-4)
    # Capped, or one sensitive antenna's baselines would count alone, and they close no triangle.
    weights = samples.weights * np.abs(samples.values) ** 2
    weights = np.minimum(weights, np.quantile(weights, 0.75))
    weights *= np.hypot(*samples.uvw[:2]) >= survey.shortest_imaging / 2
    weights /= weights.sum() + 1e-300
    phasors, cells = np.exp(1j * np.angle(samples.values)), lattice.cells_of(samples)

    def free(values: Array) -> float:
        share = share_of(cells, replace(samples, values=values), weights, np.ones(len(values)))
        return _coherence(Sums.of(lattice, [share]).product) / 2

    found = Coherences(
        sky=free(phasors * np.exp(-1j * np.angle(model))),
        shifted=float(array.fourier(0, False, 1e-3).image(samples.uvw, weights * phasors).max()),
        free=free(phasors),
        chance=free(np.exp(2j * np.pi * np.random.default_rng(0).random(len(weights)))),
        error=float(np.linalg.norm(weights)),
    )
    return found.lack_reference and not source_outside(samples, array.grid, survey.shortest_imaging)
