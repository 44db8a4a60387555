"""Data without a phase reference, as VLBI's often are: their phases close, but make no image."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from csi_imaging.arrays import Array
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.visibilities import LIGHT, Chunk
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gains.lattice import Lattice, Sharing
from csi_imaging.instruments.interferometer.gains.sums import Sums, baseline_gains, share_of
from csi_imaging.instruments.interferometer.planning.scouting import source_outside

_ROWS = 20_000
_ALIGNMENTS = 20
_COMPACT = 0.3  # Of the way from what antennas' phases can do for random ones, to a point source.
_TRIALS, _CLEARLY = 4, 1.2
_NEAR_MIDDLE = 0.05  # Of the image.
_OUTLINE = 0.2  # Of the peak.
_VLBI = 3e5  # Metres.
_FITS, _BETTER = 0.9, 0.1


def aligned_phases(product: Array) -> Array:
    """The antennas' phases that turn the sums Σ w m* d of each slot most nearly real."""
    phasors = np.exp(1j * np.angle(np.linalg.eigh(product)[1][..., -1]))
    damping = np.abs(product).sum(axis=2) / 2
    for _ in range(_ALIGNMENTS):
        phasors = np.exp(1j * np.angle(np.einsum("tab,tb->ta", product, phasors) + damping * phasors))
    mean = np.sum(phasors * (damping > 0), axis=1, keepdims=True)
    return np.angle(phasors * mean.conj()) * (damping > 0)


def shift_to_middle(array: Interferometer, sky: Array) -> Array:
    """In pixels, or none if it is too small to matter. It goes by the source's outline, since a ring's flux
    may lie to one side.
    """
    fringe = 1 / (array.observation.survey.longest * array.grid.scale)
    seen = ndimage.gaussian_filter(array.band_mean(sky), fringe / 5)
    islands = ndimage.label(seen > _OUTLINE * seen.max())[0]
    middle = ndimage.center_of_mass(islands == islands.flat[np.argmax(seen)])
    shift = np.rint(np.array(seen.shape) // 2 - middle).astype(int)
    return shift * (np.hypot(*shift) > max(fringe / 2, _NEAR_MIDDLE * min(seen.shape)))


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
    """The best sky without gains."""
    freed_sky: float
    """That sky, with the best phase for each antenna and slot."""
    point: float
    """A point source in the best place."""
    point_by_chance: float
    """The same, at best, after each antenna was given a random phase."""
    freed_point: float
    """A point source, with the best phase for each antenna and slot."""
    freed_point_by_chance: float
    """The same, for data with random phases."""
    error: float

    def closes(self, shows_gains: bool) -> bool:
        """As a compact source does. Few stations close by chance almost as well, so gains count as proof."""
        chance = self.freed_point_by_chance
        return self.freed_point - chance > max(_COMPACT * (1 - chance), 0 if shows_gains else 5 * self.error)

    def lack_reference(self, shows_gains: bool, vlbi: bool) -> bool:
        """The few stations of VLBI leave a sky so free that its fit proves nothing."""
        placed = self.point > _CLEARLY * self.point_by_chance + 3 * self.error
        fitted = self.sky > _FITS * self.freed_sky and not (vlbi and shows_gains)
        imaged = fitted or self.freed_sky > self.freed_point + _BETTER
        return self.closes(shows_gains) and not placed and not imaged


def first_model(array: Interferometer, sky: Array, w_term: bool, shows_gains: bool) -> Array | None:
    """What the first gains are to be fitted to. None if the phases have no reference.

    `sky` is the best fit without gains. If that is mostly their errors, a point at the peak closes better.
    """
    if len(array.pointings) > 1:
        return sky
    chunks, survey = list(_whole_slots(array.observation)), array.observation.survey
    lattice = Lattice.of(array.observation, Sharing.WINDOW, chunks)
    batch = next(array.batches_of(chunks))
    samples, model = batch.samples, array.predict(batch, sky, w_term, 1e-4)
    # Capped, or one sensitive antenna's baselines would count alone, and they close no triangle.
    weights = samples.weights * np.abs(samples.values) ** 2
    weights = np.minimum(weights, np.quantile(weights, 0.75))
    weights /= weights.sum() + 1e-300
    phasors, cells = np.exp(1j * np.angle(samples.values)), lattice.cells_of(samples)
    against_sky, rng = phasors * np.exp(-1j * np.angle(model)), np.random.default_rng(0)
    first, second = (end % len(lattice.names) for end in lattice.ends(cells))

    def freed(values: Array) -> float:
        share = share_of(cells, replace(samples, values=values), weights, np.ones(len(values)))
        return _coherence(Sums.of(lattice, [share]).product) / 2

    def dirty(phases: Array) -> Array:
        turned = weights * phasors * np.exp(1j * (phases[first] - phases[second]))
        return array.fourier(0, False, 1e-3).image(samples.uvw, turned)

    as_given = dirty(np.zeros(len(lattice.names)))
    found = Coherences(
        sky=float(weights @ against_sky.real),
        freed_sky=freed(against_sky),
        point=as_given.max(),
        point_by_chance=max(
            dirty(rng.uniform(0, 2 * np.pi, len(lattice.names))).max() for _ in range(_TRIALS)
        ),
        freed_point=freed(phasors),
        freed_point_by_chance=freed(np.exp(2j * np.pi * rng.random(len(weights)))),
        error=float(np.linalg.norm(weights)),
    )
    lacking = found.lack_reference(shows_gains, survey.longest * LIGHT / survey.total.frequency > _VLBI)
    if lacking and not source_outside(samples, array.grid, survey.shortest_imaging):
        return None
    if lacking or not (shows_gains and found.closes(True) and found.freed_point > found.freed_sky):
        return sky
    return np.broadcast_to((as_given == as_given.max()) * np.median(np.abs(samples.values)), sky.shape).copy()
