"""From files and options to an interferometer on a grid, saying what was read and chosen."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.data.directions import Direction
from csi_imaging.data.labels import Band, Beam, Cards, Labels
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.survey import Survey
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.beams.pointings import (
    Aim,
    aims_of,
    directions_of,
    form_one_mosaic,
    look_one_way,
    move_together,
    natural_centre,
    pointings_on,
)
from csi_imaging.instruments.interferometer.beams.primary_beam import (
    DishPattern,
    ImagePattern,
    Pattern,
)
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.planning.auto_grid import choose_grid
from csi_imaging.io.radio.observations import Inputs, describe_dropped, read_observation
from csi_imaging.io.radio.row_selection import listing
from csi_imaging.journal import note
from csi_imaging.parallel.workers import Workers
from csi_imaging.quantities import format_angle, parse_angle, parse_coordinates, parse_size
from csi_imaging.wording import count
from csi_imaging.workflows.radio.memory import check_memory
from csi_imaging.workflows.radio.options import ImagingOptions, selection_of

PatternOf = Callable[[Aim], Pattern | None]
Beams = Callable[[list[Aim]], PatternOf]


def set_up(vis: Inputs, options: ImagingOptions, workers: Workers, bytes_a_pixel: float) -> Interferometer:
    size, scale, center = options.get("size"), options.get("scale"), options.get("center")
    shape = None if size is None else parse_size(size)
    pixel = None if scale is None else parse_angle(scale, "--scale")
    if center is not None:
        parse_coordinates(center)  # A slip should not cost a pass over the data.
    if shape:
        check_memory(shape, bytes_a_pixel)
    beams = beams_of(options)

    observation = read_observation(vis, selection_of(options), workers)
    _say_what_was_read(observation)
    aims = aims_of(observation.survey)
    if not form_one_mosaic(aims):
        _refuse_far_fields(aims, chosen=options.get("field") is not None or center is not None)
    centre = natural_centre(aims)
    if center is not None:
        centre = Direction.of(parse_coordinates(center, centre.equator.frame()), centre.equator)
    _refuse_far_centre(aims, centre)
    grid = choose_grid(observation, aims, centre, shape, pixel)
    note(f"Grid: {_in_words(grid)}")
    check_memory(grid.shape, bytes_a_pixel)
    pattern_of = beams(aims)
    array = Interferometer(observation, grid, pointings_on(grid, aims, pattern_of), workers)
    check_memory(grid.shape, bytes_a_pixel, workers.at_once(len(array.jobs)), announce=True)
    if array.has_beam:
        _say_which_beams(aims, pattern_of)
    return array


def _in_words(grid: Grid) -> str:
    size = str(grid.shape[0]) if grid.shape[0] == grid.shape[1] else "{1}x{0}".format(*grid.shape)
    return (
        f"--size {size} --scale {format_angle(grid.scale)}, "
        f"{format_angle(max(grid.shape) * grid.scale, 3)} across, centred on {grid.centre.text(grid.scale)}"
    )


def with_own_grid(
    array: Interferometer, options: ImagingOptions, phases: bool, bytes_a_pixel: float
) -> Interferometer:
    """For data that have changed since `set_up`: what the user left out is chosen again."""
    old, aims = array.grid, aims_of(array.observation.survey)
    shape = None if options.get("size") is None else old.shape
    pixel = None if options.get("scale") is None else old.scale
    # The rough CLEAN of a few stations' data can find emission anywhere, so it may only narrow the field.
    widest = (1 - 1e-9) * max(old.shape) * old.scale if phases else np.inf
    grid = choose_grid(array.observation, aims, old.centre, shape, pixel, phases, widest)
    if (grid.shape, grid.scale) == (old.shape, old.scale):
        return array
    note(f"Grid for the calibrated data: {_in_words(grid)}")
    check_memory(grid.shape, bytes_a_pixel)
    return replace(array, grid=grid, pointings=pointings_on(grid, aims, beams_of(options)(aims)))


def _say_which_beams(aims: list[Aim], pattern_of: PatternOf) -> None:
    patterns = {aim.telescope: pattern_of(aim) for aim in reversed(aims)}
    dishes = {kind: pattern for kind, pattern in patterns.items() if isinstance(pattern, DishPattern)}
    words = "from the image"
    if dishes:
        widths = {kind: f"{format_angle(pattern.fwhm, 3)} wide" for kind, pattern in dishes.items()}
        if len(set(widths.values())) > 1:
            widths = {kind: f"{width} for {kind.dishes}" for kind, width in widths.items()}
        shape = "Gaussian" if any(pattern.gaussian for pattern in dishes.values()) else "Airy"
        words = f"{shape}, {listing(dict.fromkeys(reversed(widths.values())))}"
    pointings = len(directions_of(aims))
    note(f"Primary beam: {words}" + f"; a mosaic of {pointings} pointings" * (pointings > 1))


def for_part(whole: Interferometer, part: Observation, beams: Beams) -> Interferometer:
    """Some of the channels on the same grid, with the beams of their own frequency."""
    aims = aims_of(part.survey)
    pointings = pointings_on(whole.grid, aims, beams(aims))
    return replace(whole, observation=part, pointings=pointings)


def _say_what_was_read(observation: Observation) -> None:
    survey = observation.survey
    fields = len({field for field, _ in survey.fields})
    note(
        f"Read {survey.total.count:,} visibilities: {count(fields, 'field')}, "
        f"{count(len(survey.windows), 'window')} about {survey.band.frequency / 1e9:.5g} GHz, "
        f"baselines of {survey.shortest:.3g} to {survey.longest:.3g} wavelengths"
    )
    if survey.dropped:
        note(f"Dropped {describe_dropped(survey.dropped)}")


def _refuse_far_fields(aims: list[Aim], chosen: bool) -> None:
    """Fields that the user chose may leave gaps, as long as one plane holds them."""
    fields = dict.fromkeys(f"{f.id} ({f.name} at {f.centre})" for aim in aims for f in aim.fields)
    if not move_together(aims):
        raise InputError(
            f"These fields follow different objects, so they make no mosaic: {listing(fields)}",
            "Choose with --field, and image the objects one by one",
        )
    if chosen and max(aim.direction.separation(aims[0].direction) for aim in aims) < 10 * aims[0].width:
        return
    raise InputError(
        f"These fields do not overlap, so they make no mosaic: {listing(fields)}",
        "Choose with --field, and image files of different targets one by one",
    )


def _refuse_far_centre(aims: list[Aim], centre: Direction) -> None:
    nearest = min(aims, key=lambda aim: aim.direction.separation(centre))
    if (distance := nearest.direction.separation(centre)) > np.pi / 2:
        raise InputError(
            f"--center lies {format_angle(distance, 3)} from the pointing at {nearest.direction}",
            "Give right ascension and declination in the data's frame",
        )


def beams_of(options: ImagingOptions) -> Beams:
    """The choice is checked now, and applied once the pointings are known."""
    choice = options.get("primary_beam") or "auto"
    kind, _, size = choice.partition(":") if isinstance(choice, str) else ("", "", "")
    if choice == "none":
        return lambda aims: lambda aim: None
    if choice == "auto" or kind in ("airy", "gaussian"):
        width = parse_angle(size, "--primary-beam's width") if size else None
        return lambda aims: _dish_patterns(aims, kind, width)
    if not os.access(choice, os.F_OK):
        raise InputError(
            f"--primary-beam {os.fspath(choice)!r} is neither a file nor a kind of beam",
            "Give auto, none, airy[:FWHM], gaussian[:FWHM] or a FITS file",
        )
    from csi_imaging.io.radio.images import read_radio_image

    image = read_radio_image(Path(choice))
    peak = np.max(image.pixels, initial=0, where=~np.isnan(image.pixels))
    if not 0 < peak < 1.5:
        raise InputError(
            f"The beam in {image.name} peaks at {peak:.3g}", "Give a power pattern that peaks at 1"
        )

    def placed(aims: list[Aim]) -> PatternOf:
        in_place = look_one_way(aims) and image.geometry.locate(aims[0].direction.coordinates()) >= 0
        pattern = ImagePattern(image.pixels, image.geometry, follows_pointing=not in_place)
        return lambda aim: pattern

    return placed


def _dish_patterns(aims: list[Aim], kind: str, width: float | None) -> PatternOf:
    def pattern_of(aim: Aim) -> Pattern | None:
        if width:
            return DishPattern(width, kind == "gaussian")
        return DishPattern.of(aim.telescope, aim.frequency, kind == "gaussian")

    if not all(map(pattern_of, aims)):
        if kind != "auto" or not look_one_way(aims):
            raise InputError(
                "The data state no size of dish from which the primary beam would follow",
                "Give its FWHM (--primary-beam gaussian:20arcsec), a FITS image of it, or none",
            )
        note("Primary beam: none, because the data state no size of dish")
    return pattern_of


def labels_of(array: Interferometer, band: Band, beam: Beam, cards: Cards) -> Labels:
    survey = array.observation.survey
    field, telescope = next(iter(survey.fields))
    dates = sorted(source.date for source in array.observation.sources if source.date)
    return Labels(
        source=field.name,
        telescope=telescope.name,
        date=dates[0] if dates else "",
        band=band,
        beam=beam,
        cards=cards,
    )


def details_of(array: Interferometer, beam: Beam) -> dict[str, Any]:
    survey, grid = array.observation.survey, array.grid
    return {
        "read": read_facts(survey),
        "dropped": dict(survey.dropped),
        "grid": {
            "size": grid.shape[::-1],
            "scale_arcsec": arcsec(grid.scale),
            "center_deg": np.degrees([grid.centre.ra, grid.centre.dec]),
            "frame": grid.centre.equator.system,
        },
        "beam": {
            "major_arcsec": arcsec(beam.major),
            "minor_arcsec": arcsec(beam.minor),
            "angle_deg": np.degrees(beam.angle),
        },
        "pointings": len(array.pointings),
        "largest_scale_arcsec": arcsec(1 / survey.shortest_imaging),
    }


def read_facts(survey: Survey) -> dict[str, Any]:
    return {
        "visibilities": survey.total.count,
        "fields": sorted({field.id for field, _ in survey.fields}),
        "windows": sorted({window.id for window in survey.windows}),
        "frequency_hz": survey.band.frequency,
        "bandwidth_hz": survey.band.width,
        "baselines_lambda": [survey.shortest, survey.longest],
    }


def arcsec(radians: float) -> float:
    return float(f"{np.degrees(radians) * 3600:.12g}")
