"""From correlations to Stokes I, dropping and counting what cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT, Chunk, Field, Reading, Selection, Telescope, Window
from csi_imaging.errors import InputError

ONE_HAND = "one hand unusable"


class NoUsableData(InputError):
    """The file is sound, and holds no Stokes I to image."""


def parallel_hands(names: Sequence[str], file: str, only: int | None = None) -> tuple[int, ...]:
    """The places of the correlations whose mean is Stokes I, or of `only` one of them, if it is there."""
    for wanted in (["I"], ["RR", "LL"], ["XX", "YY"]):
        if found := tuple(names.index(name) for name in wanted if name in names):
            return found if only is None else found[only : only + 1]
    raise NoUsableData(
        f"{file} holds only the correlations {', '.join(names)}, which give no Stokes I",
        "Export the data with their parallel hands (XX and YY, or RR and LL)",
    )


@dataclass(frozen=True)
class Correlations:
    """Rows as stored. `values`, `weights` and `flags` hold one (rows, channels) array a hand."""

    names: Sequence[str]
    times: Array
    uvw: Array
    antennas: Array | None
    file_rows: Array
    values: Sequence[Array]
    weights: Sequence[Array]
    flags: Sequence[Array]


def add_stokes_i(
    reading: Reading, raw: Correlations, field: Field, window: Window, telescope: Telescope, chosen: Selection
) -> None:
    """Append the rows that hold anything usable to the reading, and count the rest."""
    keep = np.ones(raw.values[0].shape, bool)

    def drop(cause: str, where: Array) -> None:
        if where.any():
            lost = keep & where
            reading.dropped.update({cause: count} if (count := int(np.count_nonzero(lost))) else {})
            keep[lost] = False

    finite = [np.isfinite(v) & np.isfinite(w) for v, w in zip(raw.values, raw.weights, strict=True)]
    usable = [ok & ~flag & (w > 0) for ok, flag, w in zip(finite, raw.flags, raw.weights, strict=True)]
    u, v, w = raw.uvw.T
    if raw.antennas is not None:
        drop("autocorrelations", raw.antennas[:, :1] == raw.antennas[:, 1:])
    drop("flagged", raw.flags[0] & raw.flags[-1])
    drop("not finite", ~(np.isfinite(u) & np.isfinite(v) & np.isfinite(w))[:, None])
    drop("not finite", ~(finite[0] | finite[-1]))
    drop("no positive weight", ~(usable[0] | usable[-1]))
    if not chosen.lone_hands:
        drop(ONE_HAND, usable[0] ^ usable[-1])
    drop("no baseline", ((u == 0) & (v == 0) & (w == 0))[:, None])
    if limits := chosen.uv_range:
        scales = window.frequencies / LIGHT if limits.unit == "lambda" else [1.0]
        lengths = np.outer(np.hypot(u, v), scales)
        drop("outside the uv range", (lengths < limits.low) | (lengths > limits.high))

    rows = keep[:, 0] if keep.size and keep.all() else np.any(keep, axis=1)
    if rows.any():
        values, weights = _combine(raw, usable, keep, reading.notes)
        origin = raw.antennas, raw.file_rows, tuple(raw.names)
        chunk = Chunk(field, window, telescope, raw.times, raw.uvw, values, weights, *origin)
        reading.chunks.append(chunk if rows.all() else chunk.rows(rows))


def _combine(raw: Correlations, usable: list[Array], keep: Array, notes: set[str]) -> tuple[Array, Array]:
    values, weights = raw.values[0], raw.weights[0]
    if len(raw.values) == 2:
        other, other_weights = raw.values[1], raw.weights[1]
        both = keep & usable[0] & usable[1]
        copies = both.any() and not np.any((values != other) & both)
        if copies:
            notes.add(f"{' and '.join(raw.names)} are identical, so they count as one measurement")
        with np.errstate(all="ignore"):  # what is not finite is dropped below
            mean = (values + other) * 0.5
            mean_weights = (2 if copies else 4) / (1 / weights + 1 / other_weights)
        if np.any(keep & ~both):
            notes.add("One parallel hand serves as Stokes I where the other is unusable")
            mean = np.where(both, mean, np.where(usable[0], values, other))
            mean_weights = np.where(both, mean_weights, np.where(usable[0], weights, other_weights))
        values, weights = mean, mean_weights
    elif raw.names[0] != "I":
        notes.add(f"{raw.names[0]} is the only parallel hand and serves as Stokes I")
    # By selection, not by a product: 0 × NaN is NaN.
    return np.where(keep, values, 0), np.where(keep, weights, 0)
