"""From correlations to a Stokes parameter, dropping and counting what cannot be used."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import LIGHT, Chunk, Field, Reading, Remark, Selection, Window
from csi_imaging.data.stokes import STOKES, factors_for
from csi_imaging.errors import InputError
from csi_imaging.io.radio.antennas import Antennas

ONE_HAND, NO_HANDS = "one hand unusable", "without parallel hands"
ZERO, NOT_FINITE = "exactly zero", "not finite"
_CHANCE_ZEROS = 0.01  # The largest share of a channel's rows that is zero by chance.
_HANDS = (["I"], ["RR", "LL"], ["XX", "YY"], ["PP", "QQ"])


class NoUsableData(InputError):
    """The file is sound, and holds no Stokes I to image."""


def parallel_hands(names: Sequence[str]) -> tuple[int, ...]:
    """The places of the correlations whose mean is Stokes I: a whole set if there is one. It may be empty."""
    found = [tuple(names.index(name) for name in wanted if name in names) for wanted in _HANDS]
    whole = [places for places, wanted in zip(found, _HANDS, strict=True) if len(places) == len(wanted)]
    return whole[0] if whole else max(found, key=len)


def chosen_hands(names: Sequence[str], chosen: Selection) -> tuple[int, ...]:
    if chosen.stokes != "I":
        return tuple(map(names.index, factors_for(chosen.stokes, names)))
    hands = parallel_hands(names)
    return hands if chosen.hand is None else hands[chosen.hand : chosen.hand + 1]


def no_stokes_i(names: Iterable[str], file: str) -> NoUsableData:
    return NoUsableData(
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
    reading: Reading, raw: Correlations, field: Field, window: Window, antennas: Antennas, chosen: Selection
) -> None:
    """Append the rows that hold anything usable to the reading, and count the rest."""
    if chosen.stokes != "I":
        factors = factors_for(chosen.stokes, raw.names)
        with np.errstate(invalid="ignore"):
            raw = replace(raw, values=[factors[n] * v for n, v in zip(raw.names, raw.values, strict=True)])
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
    drop(NOT_FINITE, ~(np.isfinite(u) & np.isfinite(v) & np.isfinite(w))[:, None])
    drop(NOT_FINITE, ~(finite[0] | finite[-1]))
    drop("no positive weight", ~(usable[0] | usable[-1]))
    if not chosen.zeros:
        dead = [ok & zero for ok, zero in zip(usable, _dead(raw.values), strict=True)]
        if np.any(affected := keep & (dead[0] | dead[-1])):
            reading.remarks.update(_about_zeros(affected, keep, raw.antennas, antennas))
            usable = [ok & ~zero for ok, zero in zip(usable, dead, strict=True)]
            drop(ZERO, ~(usable[0] | usable[-1]))
    if not chosen.lone_hands:
        drop(ONE_HAND, usable[0] ^ usable[-1])
    drop("no baseline", ((u == 0) & (v == 0) & (w == 0))[:, None])
    if limits := chosen.uv_range:
        scales = window.frequencies / LIGHT if limits.unit == "lambda" else [1.0]
        lengths = np.outer(np.hypot(u, v), scales)
        drop("outside the uv range", (lengths < limits.low) | (lengths > limits.high))

    rows = keep[:, 0] if keep.size and keep.all() else np.any(keep, axis=1)
    if rows.any():
        values, weights = _combine(raw, usable, keep, reading.remarks)
        origin = raw.antennas, raw.file_rows, tuple(raw.names)
        chunk = Chunk(field, window, antennas.telescope, raw.times, raw.uvw, values, weights, *origin)
        reading.chunks.extend(antennas.by_kind(chunk if rows.all() else chunk.rows(rows)))


def _dead(values: Sequence[Array]) -> list[Array]:
    """The exact zeros of a receiver that was off, or of cells that were never written.

    Correlators that count in integers, such as ALMA's, measure a zero in some 0.1% of the channels.
    Those stand alone, while dead data fill both hands, neighbouring channels, or one channel in many rows.
    """
    zeros = [hand == 0 for hand in values]
    if zeros[0].shape[1] == 1 or not any(zero.any() for zero in zeros):
        return zeros
    dead = []
    for zero in zeros:
        beside = np.pad(zero, ((0, 0), (1, 1)))
        often = zero.sum(axis=0) > max(_CHANCE_ZEROS * len(zero), 2)
        both = len(zeros) == 2 and zeros[0] & zeros[1]
        dead.append(zero & (beside[:, :-2] | beside[:, 2:] | often | both))
    return dead


def _about_zeros(dead: Array, among: Array, pairs: Array | None, antennas: Antennas) -> list[Remark]:
    """It names the antennas that have twice the usual share of them."""
    remarks = [Remark("Dropped data that are exactly zero and not flagged", grave=True)]
    if pairs is None:
        return remarks
    used = among.any(axis=1)
    numbers, places = np.unique(antennas.listed(pairs[used]), return_inverse=True)
    zeros, every = (np.bincount(places.ravel(), mask[used].sum(axis=1).repeat(2)) for mask in (dead, among))
    shares = zeros / every
    blamed = numbers[(shares > 0) & (shares >= 2 * np.median(shares))]
    text = "The zeros lie mostly on the baselines of antenna {}"
    return remarks + [
        Remark(text, antennas.names.get(number) or str(number), grave=True) for number in blamed
    ]


def _combine(
    raw: Correlations, usable: list[Array], keep: Array, remarks: set[Remark]
) -> tuple[Array, Array]:
    values, weights = raw.values[0], raw.weights[0]
    if len(raw.values) == 2:
        other, other_weights = raw.values[1], raw.weights[1]
        both = keep & usable[0] & usable[1]
        copies = both.any() and not np.any((values != other) & both)
        if copies:
            remarks.add(Remark(f"{' and '.join(raw.names)} are identical, so they count as one measurement"))
        with np.errstate(all="ignore"):  # what is not finite is dropped below
            mean = (values + other) * 0.5
            mean_weights = (2 if copies else 4) / (1 / weights + 1 / other_weights)
        if np.any(keep & ~both):
            remarks.add(Remark("One parallel hand serves as Stokes I where the other is unusable"))
            mean = np.where(both, mean, np.where(usable[0], values, other))
            mean_weights = np.where(both, mean_weights, np.where(usable[0], weights, other_weights))
        values, weights = mean, mean_weights
    elif raw.names[0] not in STOKES:
        remarks.add(Remark(f"{raw.names[0]} is the only parallel hand and serves as Stokes I"))
    # By selection, not by a product: 0 × NaN is NaN.
    return np.where(keep, values, 0), np.where(keep, weights, 0)
