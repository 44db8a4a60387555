"""Q, U and V with gains, leakage and a mean Faraday rotation taken out, as they are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.observation import Observation, Part
from csi_imaging.data.radio.visibilities import LIGHT, Chunk
from csi_imaging.data.stokes import STOKES
from csi_imaging.instruments.interferometer.polarisation.feeds import Feeds


@dataclass(frozen=True, eq=False)
class Corrections:
    raw: Mapping[str, Observation]
    """By parameter, I included."""
    calibrate: Callable[[Chunk], Chunk] | None = None
    """Divides out gains that both hands share, and that therefore commute with the rest."""
    feeds: Feeds | None = None
    leakages: Array | None = None
    rm: float = 0.0
    reference: float = 1.0
    """The frequency to which `rm` turns all others."""

    def observation(self, stokes: str) -> Observation:
        raw = self.raw[stokes]
        if self.calibrate is None and self.leakages is None and not self.rm:
            return raw
        return CorrectedObservation(raw.sources, raw.survey, raw.parts, raw.store, stokes, self)

    def shares(self, stokes: str, frequencies: Array) -> dict[str, Array]:
        """What the derotation takes of each parameter, for this one."""
        if not self.rm or stokes == "V":
            return {stokes: np.ones(len(frequencies))}
        angles = 2 * self.rm * ((LIGHT / frequencies) ** 2 - (LIGHT / self.reference) ** 2)
        cosine, sine = np.cos(angles), np.sin(angles)
        return {"Q": cosine, "U": sine} if stokes == "Q" else {"Q": -sine, "U": cosine}


@dataclass(frozen=True, eq=False, repr=False)
class CorrectedObservation(Observation):
    """It lacks the samples for which a parameter is missing that the corrections need."""

    stokes: str
    corrections: Corrections

    def read(self, part: Part) -> list[Chunk]:
        raw, calibrate = self.corrections.raw, self.corrections.calibrate
        wanted = {*self.corrections.shares(self.stokes, np.ones(1)), *"I" * bool(calibrate)}
        wanted = wanted if self.corrections.leakages is None else set(raw)
        chunks = {name: raw[name].read(part) if part in raw[name].parts else [] for name in wanted}
        mixed = (self._mixed(own, chunks) for own in chunks[self.stokes])
        return [calibrate(chunk) if calibrate else chunk for chunk in mixed if len(chunk.uvw)]

    def _mixed(self, own: Chunk, chunks: Mapping[str, list[Chunk]]) -> Chunk:
        beside = {name: _in_rows_of(own, others) for name, others in chunks.items()}
        feeds, leakages = self.corrections.feeds, self.corrections.leakages
        shares = self.corrections.shares(self.stokes, own.window.frequencies)
        values: dict[str, Any] = {name: beside[name][0] for name in shares}
        if feeds is not None and leakages is not None:
            matrices = feeds.unmixing(own, leakages)
            for name in shares:
                row = matrices[:, STOKES.index(name)]
                values[name] = sum(row[:, STOKES.index(k), None] * pair[0] for k, pair in beside.items())
        kept = np.all([beside[name][1] > 0 for name in {*shares, "I"} & beside.keys()], axis=0)
        variances = sum(share**2 / np.where(kept, beside[name][1], 1) for name, share in shares.items())
        turned = sum(share * values[name] for name, share in shares.items())
        chunk = replace(own, values=kept * turned, weights=kept / variances)
        return chunk if kept.all() else chunk.rows(kept.any(axis=1))


def _in_rows_of(own: Chunk, others: list[Chunk]) -> tuple[Array, Array]:
    """The values and weights of another parameter, with zeros where it has none."""
    assert own.file_rows is not None
    values, weights = np.zeros_like(own.values), np.zeros_like(own.weights)
    for other in others:
        if other.window == own.window and other.file_rows is not None:
            if np.array_equal(other.file_rows, own.file_rows):
                return other.values, other.weights
            _, here, there = np.intersect1d(own.file_rows, other.file_rows, True, return_indices=True)
            values[here], weights[here] = other.values[there], other.weights[there]
    return values, weights
