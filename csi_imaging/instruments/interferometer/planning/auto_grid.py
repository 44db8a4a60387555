"""Pixel and field from the data, where the user leaves them out."""

import math

import numpy as np

from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.observation import Observation
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.beams.pointings import Aim, look_one_way
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.planning.scouting import emission_radius, excerpt
from csi_imaging.journal import warn
from csi_imaging.quantities import format_angle

# Pixels a fringe of the longest baseline. Point sources between pixels need the first; small
# fields can afford the second.
_COARSEST, _FINEST = 4, 10
_ABSURDLY_FINE = 5e-4  # Fringes a pixel: a slip of the unit, such as mas for arcsec.
_SIZES = (128, 160, 192, 256, 320, 384, 448, 512, 640, 768, 1024, 1280, 1536, 2048)
_SMALL_SIZES = (64, 96)  # Without phases, each empty part of the field is room for a false knot.
_LARGEST_SINGLE = 1024  # A run without flags should stay quick.
_LARGEST_BLIND = 256  # Pixels that the shortest baseline alone can ask for.
_MARGIN = 1.25  # Emission fades on beyond where a rough CLEAN finds it.
_MOSAIC_RIM = 0.7  # Beam widths beyond the outer pointings, where the beam is down to a quarter.
_HORIZON = 1.35  # The corners of a wider square are not on the sky.
_SCOUTED_SAMPLES = 200_000
_UNRESOLVED = 0.97  # Of the highest amplitudes.
_SMALLEST = 8


def choose_grid(
    observation: Observation,
    aims: list[Aim],
    centre: Direction,
    shape: tuple[int, int] | None = None,
    scale: float | None = None,
    phases: bool = True,
    widest: float = math.inf,
) -> Grid:
    """Without `phases` that can be trusted, no image shows where the emission lies."""
    longest = observation.survey.longest
    if scale is not None and scale * longest < _ABSURDLY_FINE:
        raise InputError(
            f"Pixels of {format_angle(scale)} are far finer than these baselines resolve",
            f"Check the unit: --scale {format_angle(_rounded_down(1 / (_COARSEST * longest)))} suits them",
        )
    if shape is None or scale is None:
        coarsest = _rounded_down(1 / (_COARSEST * longest))
        point = Grid((1, 1), coarsest, centre)
        field = _field(observation, aims, point) if phases else _field_from_amplitudes(observation, point)
        field, pixel = min(field, widest), scale or coarsest
        if shape is None:
            largest = _SIZES[-1] if scale or not look_one_way(aims) else _LARGEST_SINGLE
            sizes = _SIZES if phases else (*_SMALL_SIZES, *_SIZES)
            side = next((n for n in sizes if n * pixel >= field or n == largest), largest)
            if side * pixel < field / _MARGIN:
                warn(
                    f"The sky worth imaging is about {format_angle(field, 2)} wide, more than the automatic "
                    f"limit of {side} pixels. To image it all, give --size {math.ceil(field / pixel)}."
                )
            side = side if scale is None else max(min(side, int(_HORIZON / scale)), _SMALLEST)
            shape = (side, side)
        if scale is None:
            if shape[0] <= _SIZES[0] or field < min(shape) * coarsest / 2:
                pixel = np.clip(field / min(shape), 1 / (_FINEST * longest), coarsest)
            scale = _rounded_down(min(pixel, _HORIZON / max(shape)))
    grid = Grid(shape, scale, centre)
    _check(grid, observation)
    return grid


def _field(observation: Observation, aims: list[Aim], grid: Grid) -> float:
    """The side of the square that the data ask for, in radians."""
    survey = observation.survey
    places = [np.abs(grid.cosines(aim.direction)[:2]).max() for aim in aims]
    if max(aim.direction.separation(aims[0].direction) for aim in aims) > 0.1 * aims[0].width:
        return min(
            2 * max(p + _MOSAIC_RIM * aim.width for p, aim in zip(places, aims, strict=True)), _HORIZON
        )
    widest = min(2 * max(aim.width for aim in aims), 2 * _LARGEST_SINGLE * grid.scale, _HORIZON)
    samples = excerpt(observation, grid, _SCOUTED_SAMPLES)
    radius = emission_radius(samples, survey.longest, survey.shortest_imaging, widest)
    measured = min(1 / survey.shortest_imaging, _LARGEST_BLIND * grid.scale)
    return min(max(2 * _MARGIN * radius, measured), widest)


def _field_from_amplitudes(observation: Observation, grid: Grid) -> float:
    """A source that a baseline does not resolve is smaller than its fringe, to either side of its peak.

    Where twin stations measure the flux of larger scales, the image need only hold one fringe.
    """
    samples, shortest = excerpt(observation, grid, _SCOUTED_SAMPLES), observation.survey.shortest_imaging
    octaves = np.log2(np.hypot(*samples.uvw[:2]).clip(shortest / 4) / shortest)
    rings, amplitudes = np.floor(octaves[octaves >= 0]), np.abs(samples.values[octaves >= 0])
    unresolved, levels = 0.0, {ring: np.median(amplitudes[rings == ring]) for ring in np.unique(rings)}
    for ring, level in levels.items():
        if level < _UNRESOLVED * max(levels.values()):
            break
        unresolved = ring
    twins = observation.survey.shortest < shortest / 4
    return min((1 if twins else 2) / (shortest * 2**unresolved), 2 * _LARGEST_BLIND * grid.scale, _HORIZON)


def _rounded_down(angle: float) -> float:
    """To two digits in the unit that it is printed in, so that the printed flag gives the same grid."""
    arcsec = math.degrees(angle) * 3600
    unit = 3600 if arcsec >= 360 else 60 if arcsec >= 120 else 1
    step = 10.0 ** (math.floor(math.log10(arcsec / unit)) - 1)
    return math.radians(math.floor(arcsec / unit / step + 1e-6) * step * unit / 3600)


def _check(grid: Grid, observation: Observation) -> None:
    survey = observation.survey
    if min(grid.shape) < _SMALLEST:
        raise InputError(f"An image needs {_SMALLEST} pixels a side or more", "Raise --size")
    # Rephasing turns the baselines, so their lengths count, not their u and v.
    rephased = any(field.centre != grid.centre for field, _ in survey.fields)
    if (survey.longest if rephased else survey.reach) * grid.scale >= 0.5:
        raise InputError(
            f"Pixels of {format_angle(grid.scale)} are too coarse for baselines of up to "
            f"{survey.longest:.3g} wavelengths",
            f"Give --scale {format_angle(_rounded_down(1 / (_COARSEST * survey.longest)))}, or leave out the "
            f"long baselines with --uv-range :{1 / (_COARSEST * grid.scale):.3g}lambda",
        )
    if math.hypot(*grid.shape) / 2 * grid.scale >= 1:
        raise InputError("The image's corners lie beyond the horizon", "Lower --size or --scale")
