"""What a correlator would record of a sky."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.correlator import Correlated
from csi_imaging.data.radio.visibilities import LIGHT, Chunk, Field, Telescope, Window
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.beams.primary_beam import DishPattern, dish_width
from csi_imaging.instruments.interferometer.fourier import Fourier
from csi_imaging.instruments.interferometer.grid import Grid, depth
from csi_imaging.instruments.interferometer.samples import samples_of
from csi_imaging.simulate.antennas import spiral_tracks
from csi_imaging.simulate.gains import GainErrors
from csi_imaging.simulate.radio_polarisation import Polarisation
from csi_imaging.simulate.radio_survey import MARGIN, band_limited

_MOST_VISIBILITIES = 50_000_000  # They are made in memory.


@dataclass(frozen=True, kw_only=True)
class Schedule:
    frequency: float = 5e9
    band: float = 0.1
    """Its width over the frequency."""
    channels: int = 8
    times: int = 60
    antennas: int = 24
    pointings: int = 1
    dynamic_range: float = 1000.0
    """The dirty image's peak over its noise."""
    beam: float | None = None
    """The primary beam's FWHM in radians. None suits it to the field, and infinity leaves it out."""

    def __post_init__(self) -> None:
        rules = {
            "frequency": (self.frequency > 0, "a positive one"),
            "band": (0 < self.band < 2, "a share of the frequency, above 0 and under 2"),
            "channels": (self.channels >= 1, "1 or more"),
            "antennas": (3 <= self.antennas <= 2047, "3 to 2047"),
            "pointings": (1 <= self.pointings <= 1000, "1 to 1000"),
            "times": (self.times >= self.pointings, "one or more for each pointing"),
            "dynamic_range": (1e-3 <= self.dynamic_range <= 1e9, "a number from 0.001 to 1e9"),
        }
        if self.beam == math.inf and self.pointings > 1:
            raise InputError("A mosaic needs a primary beam", "Leave out --beam-width or --pointings")
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(
                    f"--{name.replace('_', '-')} cannot be {getattr(self, name)}", f"Give {wanted}"
                )
        if (count := self.channels * self.times * math.comb(self.antennas, 2)) > _MOST_VISIBILITIES:
            raise InputError(
                f"That makes {count:,} visibilities, and the limit is {_MOST_VISIBILITIES:,}",
                "Lower --times, --channels or --antennas",
            )


def _mosaic(grid: Grid, count: int, width: float | None) -> tuple[list[Direction], float]:
    """Pointings on a hexagonal lattice half a beam apart, and the beam's FWHM."""
    field = max(grid.shape) * grid.scale
    if count == 1:
        return [grid.centre], width or 2 * field
    steps = np.arange(-20, 21)
    lattice = (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    lattice = lattice[np.argsort(np.abs(lattice).round(6), kind="stable")[:count]] / 2
    width = width or 0.5 * field / (np.abs(lattice).max() + 0.4)
    if width * np.abs(lattice).max() > 0.5:
        raise InputError("The mosaic is wider than a radian", "Lower --beam-width or --pointings")
    return [grid.direction(width * place.real, width * place.imag) for place in lattice], width


def _visibilities(
    grid: Grid, uvw: Array, beam: Callable[[Grid], Array], sky: Array, points: Sequence[tuple[float, ...]]
) -> Array:
    seen = Fourier(grid.shape, grid.scale, w_term=True).predict(uvw, sky * beam(grid))
    for east, north, flux in points:
        gain = beam(Grid((1, 1), grid.scale, grid.direction(east, north)))[0, 0]
        seen += flux * gain * np.exp(2j * np.pi * ([east, north, depth(east**2 + north**2)] @ uvw))
    return seen


def _crowded_visibilities(
    grid: Grid, uvw: Array, beam: Callable[[Grid], Array], sky: Array, points: Sequence[tuple[float, ...]]
) -> Array:
    wider = replace(grid, shape=(grid.shape[0] + 2 * MARGIN, grid.shape[1] + 2 * MARGIN))
    return _visibilities(wider, uvw, beam, np.pad(sky, MARGIN) + band_limited(wider, np.array(points)), [])


def observe(
    grid: Grid,
    sky: Array,
    schedule: Schedule,
    rng: np.random.Generator,
    sources: Array | None = None,
    index: Array | None = None,
    gains: GainErrors | None = None,
    polarisation: Polarisation | None = None,
    crowded: bool = False,
) -> Correlated:
    """With the w-term, an Airy beam, and noise that the weights state truly.

    `sources` are rows of (l, m, flux, spectral index). With a map of the `index`, sky and beam change from
    channel to channel. Without, all channels see those of the central frequency. The sources of a
    `crowded` field share the sky's transform, and are not summed one by one.
    """
    step = schedule.band * schedule.frequency / schedule.channels
    frequencies = schedule.frequency + step * (np.arange(schedule.channels) - (schedule.channels - 1) / 2)
    tracks = spiral_tracks(
        schedule.antennas, schedule.times, 0.249 * LIGHT / frequencies[-1] / grid.scale, grid.centre
    )
    aims, width = _mosaic(grid, schedule.pointings, schedule.beam)
    name = "SIMULATED"
    telescope = Telescope(name, (dish_width(Telescope(name, 1.0), schedule.frequency) or 0) / width)
    fields = tuple(
        Field(index, f"mock{index}" if index else "mock", aim, aim) for index, aim in enumerate(aims)
    )
    window = Window("", 0, frequencies, np.full(len(frequencies), step))

    field_ids = np.unique(tracks.times, return_inverse=True)[1] % len(fields)
    uvw, sources = np.empty((len(field_ids), 3)), np.zeros((0, 4)) if sources is None else sources
    values = np.empty((4 if polarisation else 1, len(field_ids), len(frequencies)), complex)
    peak, count = 0.0, len(frequencies)
    predict = _crowded_visibilities if crowded else _visibilities
    for field in fields:
        rows = np.flatnonzero(field_ids == field.id)
        uvw[rows], ones = tracks.uvw(field.centre, rows), np.ones((len(rows), len(frequencies)))
        # Unit visibilities come back as the phase that moves them to the grid's centre.
        moved = samples_of([Chunk(field, window, telescope, tracks.times[rows], uvw[rows], ones, ones)], grid)
        groups = [(slice(None), schedule.frequency)]
        if index is not None or (polarisation and polarisation.sky.rm.any()):
            groups = [(slice(c, None, count), f) for c, f in enumerate(frequencies)]
        seen = np.empty((len(values), len(moved)), complex)
        for part, frequency in groups:
            ratio = 1.0 if index is None else frequency / schedule.frequency
            diffuse, fluxes = (
                sky if index is None else sky * ratio**index,
                sources[:, 2] * ratio ** sources[:, 3],
            )
            beam = partial(DishPattern(width / ratio).on, pointing=field.pointing)
            shares = (
                polarisation.fractions(frequency, schedule.frequency)
                if polarisation
                else [(np.ones(()),) * 2]
            )
            for row, (of_sky, of_points) in zip(seen, shares, strict=True):
                points = list(zip(*sources.T[:2], fluxes * of_points, strict=True))
                row[part] = predict(grid, moved.uvw[:, part], beam, diffuse * of_sky, points)
        dirty = Fourier(grid.shape, grid.scale, accuracy=1e-3).image(moved.uvw, seen[0])
        peak = max(peak, dirty.max() / len(moved))
        values[:, rows] = (seen / moved.values).reshape(-1, *ones.shape)

    if gains:
        values *= gains.of_rows(tracks.times, tracks.first, tracks.second)[:, None]
    sigma = peak / schedule.dynamic_range * np.sqrt(2 * values[0].size / len(fields))
    pairs = [rng.standard_normal((*values.shape[1:], 4), np.float32) for _ in range(2 if polarisation else 1)]
    noise = sigma * np.concatenate(pairs, axis=-1).view(np.complex64)
    signal = polarisation.correlated(values, tracks, grid.centre) if polarisation else values[0, ..., None]
    return Correlated(
        telescope=telescope,
        positions=tracks.positions,
        fields=fields,
        frequencies=frequencies,
        channel_width=step,
        interval=tracks.interval,
        times=tracks.times,
        first=tracks.first,
        second=tracks.second,
        field_ids=field_ids,
        uvw=uvw,
        values=(signal + noise).astype(np.complex64),
        weight=float(sigma**-2),
        correlations=polarisation.correlations if polarisation else ("RR", "LL"),
    )
