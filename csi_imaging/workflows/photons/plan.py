"""What is taken from each observation, and the grid that holds them all."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import ICRS, BaseCoordinateFrame, Galactic

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import (
    BareGrid,
    FlatGeometry,
    HealpixGeometry,
    MapGrid,
    directions,
    first_frame,
)
from csi_imaging.data.photons.energy import EnergyBand, format_energy
from csi_imaging.data.photons.events import EventList
from csi_imaging.data.photons.gadf import RunResponses
from csi_imaging.data.photons.intervals import Intervals
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.instruments.kernels import half_radius
from csi_imaging.instruments.photons.gadf import RunModel, default_offset
from csi_imaging.instruments.photons.grid import WIDEST, GridRequest, adapted, around, sphere_for, spread
from csi_imaging.instruments.photons.selection import Binned, EventSurvey, Selection, binned, survey
from csi_imaging.journal import held_back, note, warn
from csi_imaging.parallel.workers import ONE_THREAD
from csi_imaging.quantities import parse_coordinates
from csi_imaging.workflows.maps.inputs import check_frames, load_psf
from csi_imaging.workflows.photons.field_psf import is_auto
from csi_imaging.workflows.photons.responses import FRAME_FLAG, Responses, averaged_psf
from csi_imaging.workflows.photons.safe_mask import mask_within, masks_each_plane, unmasked_energies
from csi_imaging.workflows.photons.sources import EVERYTHING, Source, cut_in_energy, time_window
from csi_imaging.workflows.run import Run

COARSEST = 32
"""An exposure map with fewer pixels a side is a table to interpolate, not a grid to image on."""
WORTH_KEEPING = 200_000
"""Events. A shorter list is binned again in less time than a checkpoint's file takes to write."""


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The user's selection, which holds for all observations. Energies are in keV, angles in radians."""

    energy: tuple[float, float] | None = None
    channels: tuple[float, float] | None = None
    time: Any = None
    max_offset: float | None = None
    index: float = 2.0
    fit_background: bool = False


class Plan:
    """One observation, before there is a grid."""

    def __init__(
        self, source: Source, responses: Responses, choices: Choices, number: int, within: Run | None
    ) -> None:
        self.choices = choices
        self._number, self._cached = number, within.cached if within else None
        self._workers = within.workers if within else ONE_THREAD
        self.run = _own_responses(source, responses)
        wanted, by_plane = (
            unmasked_energies(responses.mask, choices.energy),
            masks_each_plane(source, responses),
        )
        if by_plane and isinstance(source, SkyMap) and responses.mask:
            source = replace(source, planes=np.where(responses.mask.planes > 0, source.planes, 0))
        self.cube = source if isinstance(source, SkyMap) and source.energies is not None else None
        """The counts before their planes were summed."""
        cut = cut_in_energy(source, wanted, self.run is not None)
        self.source, self.cut = cut.source, cut.energies
        mask = mask_within(responses.mask, self.cut)
        self.safe = mask if by_plane else None
        """The mask of each plane, where a pixel counts as long as any of its planes does."""
        if self.safe:
            mask = replace(
                self.safe, planes=np.max(self.safe.planes > 0, axis=0, keepdims=True) * 1.0, energies=None
            )
        self.responses = replace(responses, mask=mask)
        self.selection = Selection()
        if isinstance(source, EventList):
            if choices.channels and "channel" not in source.columns:
                raise InputError(f"{source.name} has no PI column", "Select with --energy")
            limited = wanted or self.run
            self.selection = Selection(
                energy=self.cut if limited else None, channels=choices.channels, times=self._times(source)
            )
        elif choices.channels or choices.time is not None:
            raise InputError(
                f"{source.name} is binned already, so --pi and --time cannot apply", "Give the events"
            )

    def _times(self, events: EventList) -> Intervals | None:
        """Events count only while the exposure does."""
        window, exposure = time_window(self.choices.time, events), self.responses.exposure
        own, other = events.good_times, exposure.good_times if isinstance(exposure, SkyMap) else None
        if not (own and other and isinstance(exposure, SkyMap)):
            return window
        if (shared := (own & other).duration) < 0.98 * other.duration:
            warn(
                f"{events.name} spans only {shared / other.duration:.0%} of the good time of "
                f"{exposure.name}, so fluxes will be low."
            )
        return other & window if window else other

    @cached_property
    def time_share(self) -> float:
        """Of the exposure's good time, or else the events', that which --time keeps."""
        events = self.source
        if not isinstance(events, EventList) or (window := time_window(self.choices.time, events)) is None:
            return 1.0
        exposure = self.responses.exposure
        good = (isinstance(exposure, SkyMap) and exposure.good_times) or events.good_times
        if good is None or not good.duration:
            warn(f"{events.name} has no good-time intervals, so its exposure is not shortened for --time.")
            return 1.0
        return (good & window).duration / good.duration

    def _passed(self, key: str, make: Callable[[EventList], EventSurvey | Binned]) -> Mapping[str, Array]:
        """What a pass over the events gives, or gave before the run was interrupted."""
        events = self.source
        assert isinstance(events, EventList)
        if self._cached is None or events.count < WORTH_KEEPING:
            return make(events).to_arrays()
        return self._cached(f"{key}-{self._number}", lambda: make(events).to_arrays())

    @cached_property
    def survey(self) -> EventSurvey:
        return EventSurvey.from_arrays(
            self._passed("survey", lambda events: survey(events, self.selection, self._workers))
        )

    def binned_on(self, grid: FlatGeometry | HealpixGeometry, splits: tuple[float, ...] = ()) -> Binned:
        def make(events: EventList) -> Binned:
            return binned(events, self.selection, grid, workers=self._workers, splits=splits)

        return Binned.from_arrays(self._passed("bands" if splits else "counts", make))

    @cached_property
    def energies(self) -> tuple[float, float]:
        """The cut, with the events' own extremes for its open ends."""
        low, high = self.cut
        if (
            isinstance(self.source, SkyMap)
            or "energy" not in self.source.columns
            or (low > 0 and high < math.inf)
        ):
            return self.cut
        least, most = self.survey.energies or EVERYTHING
        return low or least, high if high < math.inf else most

    @property
    def max_offset(self) -> float:
        assert self.run is not None
        return self.choices.max_offset or default_offset(self.run)

    def resolution(self) -> float | None:
        if self.responses.psf is None and self.run:
            return half_radius(
                RunModel(self.run, EnergyBand(*self.cut, self.choices.index), self.cut).psf(0.0)
            )
        given = None if is_auto(self.responses.psf) else self.responses.psf
        with held_back():
            return half_radius(
                averaged_psf(load_psf(given, "--psf", None), given, self.energies, self.choices.index)
            )

    def outline(self) -> Array:
        """Unit vectors that the grid should hold."""
        if self.run is None:
            return self.survey.directions
        turns = np.linspace(0, 360, 72, endpoint=False) * u.deg
        return directions(self.run.pointing.directional_offset_by(turns, self.max_offset * u.rad))


def _own_responses(source: Source, given: Responses) -> RunResponses | None:
    run = source.responses if isinstance(source, EventList) else None
    if run and run.point_like and given.exposure is None:
        raise InputError(
            f"The responses in {source.name} are POINT-LIKE: they hold for one source after a cut in "
            "direction, "
            "and not for an image",
            "Give a file with FULL-ENCLOSURE responses, or --exposure 1 for an image in counts",
        )
    return None if run and run.point_like else run


def usable(plans: Sequence[Plan]) -> list[Plan]:
    """Without the observations that the selection leaves nothing of."""
    kept = [plan for plan in plans if plan.cut[0] < plan.cut[1] and plan.time_share > 0]
    if not kept:
        source = plans[0].source
        assert isinstance(source, EventList)
        if source.good_times and not plans[0].time_share:
            span = f"{source.good_times.starts[0]:.0f}s~{source.good_times.stops[-1]:.0f}s"
            raise InputError(
                "No good time lies within --time",
                f"{source.name} spans {span}, from {source.labels.date or 'an unstated date'}",
            )
        limits = plans[0].run.safe_energies if plans[0].run else source.energy_limits or EVERYTHING
        raise InputError(
            "The data hold nothing within --energy",
            f"{source.name} covers {':'.join(map(format_energy, limits))}",
        )
    for plan in plans:
        if plan not in kept:
            note(f"{plan.source.name} is left out: none of it lies in the chosen energies and times")
    return kept


def _base(plans: Sequence[Plan]) -> SkyMap | None:
    """The map whose grid is the default."""
    if counts := [plan.source for plan in plans if isinstance(plan.source, SkyMap)]:
        return counts[0]
    exposure = plans[0].responses.exposure
    if not isinstance(exposure, SkyMap) or (
        isinstance(exposure.grid, FlatGeometry) and max(exposure.grid.shape) < COARSEST
    ):
        return None
    return None if isinstance(exposure.grid, BareGrid) else exposure


def choose_grid(plans: Sequence[Plan], request: GridRequest, centre: Any) -> MapGrid:
    """`centre` is as the user gave it: it is read in --frame, or else in the frame of the default grid."""
    base = _base(plans)
    has_maps = any(isinstance(plan.source, SkyMap) for plan in plans)
    if centre is not None:
        frame = first_frame(
            request.frame, base.grid.frame if base and isinstance(base.grid, FlatGeometry) else ICRS()
        )
        request = replace(request, centre=parse_coordinates(centre, frame))
    if request.nside and request.is_flat:
        raise InputError(
            "--nside asks for the sphere, and --center, --size and --scale for a flat image", "Give one kind"
        )
    if base and isinstance(base.grid, BareGrid):
        if request.is_flat or request.nside or not all(isinstance(plan.source, SkyMap) for plan in plans):
            raise InputError(
                f"{base.name} has no sky coordinates, so its grid cannot change",
                "Leave out the grid's options",
            )
        return base.grid
    if base and isinstance(base.grid, FlatGeometry) and not request.nside:
        return adapted(base.grid, request)
    sphere = base.grid if base and isinstance(base.grid, HealpixGeometry) else None
    if base and sphere and not has_maps:
        check_frames(base, HealpixGeometry(1, ICRS()), FRAME_FLAG)
    if request.nside or (sphere and has_maps and not request.is_flat):
        nside = request.nside or (sphere.nside if sphere else 0)
        return HealpixGeometry(nside, _sphere_frame(plans, request, sphere))
    if has_maps:
        raise InputError(
            "A HEALPix count map cannot be imaged on a flat grid", "Leave out --center, --size and --scale"
        )
    return _from_events(plans, request, sphere)


def _sphere_frame(
    plans: Sequence[Plan], request: GridRequest, default: HealpixGeometry | None
) -> BaseCoordinateFrame | None:
    own = all(isinstance(plan.source, EventList) and "galactic" in plan.source.columns for plan in plans)
    return first_frame(request.frame, default.frame if default else Galactic() if own else ICRS())


def _from_events(plans: Sequence[Plan], request: GridRequest, sphere: HealpixGeometry | None) -> MapGrid:
    places, count = (
        np.concatenate([plan.outline() for plan in plans]),
        sum(plan.survey.count for plan in plans),
    )
    if not count:
        raise no_events(plans[0].source.name, plans[0].survey.dropped)
    if not request.is_flat and spread(places) > WIDEST:
        if all(plan.run for plan in plans):
            raise InputError(
                "The runs point at fields that are far apart",
                "Give the runs of one field, or --center and --size",
            )
        frame = _sphere_frame(plans, request, sphere)
        return HealpixGeometry(sphere.nside, frame) if sphere else sphere_for(count, frame)
    if sphere and not request.is_flat:
        note(
            "The events cover a small part of the exposure's sphere, so the grid is flat (--nside keeps "
            "the sphere)"
        )
    resolution = min(filter(None, (plan.resolution() for plan in plans)), default=None)
    finest = min(plan.source.pixel for plan in plans if isinstance(plan.source, EventList))
    return around(places, request, count=count, resolution=resolution, finest=finest)


def no_events(name: str, dropped: dict[str, int]) -> InputError:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    return InputError(
        f"No counts of {name} are left" + (f": {reasons}" if reasons else ""),
        "Check the selection, the grid, the mask and the exposure. `csi-imaging inspect` shows what the "
        "file holds",
    )
