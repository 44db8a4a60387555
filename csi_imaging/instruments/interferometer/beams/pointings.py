"""Which fields belong in one image, and what each of them sees of it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.survey import Survey, Tally
from csi_imaging.data.radio.visibilities import LIGHT, Field, Telescope
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.array import Pointing
from csi_imaging.instruments.interferometer.beams.primary_beam import DishPattern, Pattern
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.journal import warn
from csi_imaging.wording import count

_NOMINAL_DISH = 25.0  # Metres. It only decides which fields overlap, where a file states no size.
_SAME_POINTING = 1e-3  # Of the beam's width.
_OVERLAP = 1.2  # Fields this many beam widths apart both still see a third of a source between them.
_FLAT = 1e-3  # A beam that stays this close to 1 is not worth its arithmetic.
_FLOOR = 1e-6  # Keeps the beam divisible at its nulls.
_BLIND = 0.01


@dataclass(frozen=True)
class Aim:
    """Fields at which one kind of baseline pointed in one direction."""

    direction: Direction
    telescope: Telescope
    frequency: float
    fields: tuple[Field, ...]

    @property
    def width(self) -> float:
        """The beam's FWHM, or a guess at it."""
        pattern = DishPattern.of(self.telescope, self.frequency)
        return pattern.fwhm if pattern else LIGHT / self.frequency / (self.telescope.dish or _NOMINAL_DISH)


def aims_of(survey: Survey) -> list[Aim]:
    groups: list[tuple[Aim, list[Field], list[Tally]]] = []
    for (field, telescope), tally in survey.fields.items():
        for first, fields, tallies in groups:
            same_beam = first.telescope == telescope and abs(first.frequency / tally.frequency - 1) < 0.1
            if same_beam and first.direction.separation(field.pointing) < _SAME_POINTING * first.width:
                fields.append(field)
                tallies.append(tally)
                break
        else:
            groups.append((Aim(field.pointing, telescope, tally.frequency, ()), [field], [tally]))
    return [
        Aim(first.direction, first.telescope, sum(tallies, Tally()).frequency, tuple(fields))
        for first, fields, tallies in groups
    ]


def directions_of(aims: list[Aim]) -> list[Direction]:
    """Each once: several kinds of baseline, or several bands, may look the same way."""
    found: list[Direction] = []
    for aim in aims:
        if all(aim.direction.separation(other) >= _SAME_POINTING * aim.width for other in found):
            found.append(aim.direction)
    return found


def look_one_way(aims: list[Aim]) -> bool:
    return all(aim.direction.separation(aims[0].direction) < _SAME_POINTING * aim.width for aim in aims)


def move_together(aims: list[Aim]) -> bool:
    """Whether all follow the stars, or all one moving object."""
    return len({field.body for aim in aims for field in aim.fields}) == 1


def form_one_mosaic(aims: list[Aim]) -> bool:
    """Whether they move together, and a chain of overlapping beams joins them all."""
    vectors = np.array([aim.direction.axes(aims[0].direction.equator)[2] for aim in aims])
    widths = np.array([aim.width for aim in aims])
    joined, frontier = np.arange(len(aims)) == 0, [0]
    while frontier:
        index = frontier.pop()
        near = np.linalg.norm(vectors - vectors[index], axis=1) < _OVERLAP * (widths + widths[index]) / 2
        frontier += np.flatnonzero(near & ~joined).tolist()
        joined |= near
    return bool(joined.all()) and move_together(aims)


def natural_centre(aims: list[Aim]) -> Direction:
    """The phase centre if there is one; the middle of the pointings if there are several."""
    first = aims[0].fields[0].centre
    if look_one_way(aims) or all(field.centre == first for aim in aims for field in aim.fields):
        return first
    plane = Grid((1, 1), 1.0, first)
    places = np.array([plane.cosines(aim.direction)[:2] for aim in aims])
    return plane.direction(*(places.min(axis=0) + places.max(axis=0)) / 2)


def pointings_on(
    grid: Grid, aims: list[Aim], pattern_of: Callable[[Aim], Pattern | None]
) -> tuple[Pointing, ...]:
    """A mosaic's pointings each get the part of the image that they see, and are left out if that is none."""
    everywhere = slice(0, grid.shape[0]), slice(0, grid.shape[1])
    pointings: list[Pointing] = []
    beamless: set[tuple[Field, Telescope]] = set()
    is_mosaic = not look_one_way(aims)
    for aim, pattern, fields in _by_beam(aims, pattern_of):
        beam = None if pattern is None else pattern.on(grid, aim.direction)
        if beam is None or pattern is None or np.abs(beam - 1).max() < _FLAT:
            beamless |= fields
        elif not is_mosaic and beam.max() > _FLOOR:
            pointings.append(Pointing(frozenset(fields), everywhere, _divisible(beam)))
        elif cut := _main_lobe(grid, beam, aim.direction, pattern.reach):
            pointings.append(Pointing(frozenset(fields), *cut))
    if beamless:
        pointings.append(Pointing(frozenset(beamless), everywhere))
    if not pointings:
        raise InputError(
            f"The image at {grid.centre} lies outside the primary beam, which points at {aims[0].direction}",
            "Move it with --center, or give --primary-beam none",
        )
    seen = set().union(*(pointing.fields for pointing in pointings))
    if blind := sum((aim.fields[0], aim.telescope) not in seen for aim in aims):
        warn(f"Left out {count(blind, 'pointing')} whose primary beam does not reach the image.")
    return tuple(pointings)


def across_band(
    grid: Grid, pointing: Pointing, aims: list[Aim], pattern_of: Callable[[Aim], Pattern | None], nodes: Array
) -> Pointing:
    """One of `pointings_on`, with its beam at each of these frequencies."""
    aim = next(aim for aim in aims if (aim.fields[0], aim.telescope) in pointing.fields)
    if pointing.beam is None or (pattern := pattern_of(aim)) is None:
        return pointing
    patterns = [pattern.shrunk(frequency / aim.frequency) for frequency in nodes]
    beams = np.array([each.on(grid, aim.direction) for each in patterns])
    cut = not look_one_way(aims) and _main_lobe(
        grid, beams, aim.direction, max(each.reach for each in patterns)
    )
    region, beams = cut or (pointing.region, _divisible(beams))
    return Pointing(pointing.fields, region, beams)


def _divisible(beam: Array) -> Array:
    return np.where(np.abs(beam) < _FLOOR, _FLOOR, beam).astype(np.float32)


def _by_beam(
    aims: list[Aim], pattern_of: Callable[[Aim], Pattern | None]
) -> list[tuple[Aim, Pattern | None, set[tuple[Field, Telescope]]]]:
    """Kinds of baseline that were given the same pattern share their transforms."""
    groups: dict[object, tuple[Aim, Pattern | None, set[tuple[Field, Telescope]]]] = {}
    for aim in aims:
        pattern = pattern_of(aim)
        _, _, fields = groups.setdefault((aim.fields, pattern), (aim, pattern, set()))
        fields.update((field, aim.telescope) for field in aim.fields)
    return list(groups.values())


def _main_lobe(
    grid: Grid, beam: Array, pointing: Direction, reach: float
) -> tuple[tuple[slice, slice], Array] | None:
    (east, north), (l0, m0, _) = grid.offsets(), grid.cosines(pointing)
    beam = beam * (np.hypot(east - l0, north - m0) < reach)
    if beam.max() < _BLIND:
        return None
    lit = beam.reshape(-1, *grid.shape).any(axis=0)
    rows, columns = np.flatnonzero(lit.any(axis=1)), np.flatnonzero(lit.any(axis=0))
    region = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
    return region, beam[..., *region].astype(np.float32)
