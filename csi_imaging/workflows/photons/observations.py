"""Planned observations on their grid: counts and responses, ready for the likelihood."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import BareGrid, MapGrid
from csi_imaging.data.labels import SkyUnit
from csi_imaging.data.photons.energy import EnergyBand
from csi_imaging.data.photons.events import EventList
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.instruments.photons.footprint import footprint
from csi_imaging.instruments.photons.likelihood import CountsObservation
from csi_imaging.instruments.photons.off_source import anchored, empty_field
from csi_imaging.instruments.photons.selection import inside_cone
from csi_imaging.instruments.regrid import rebinned
from csi_imaging.journal import note, warn
from csi_imaging.workflows.maps.inputs import check_frames, mask_on
from csi_imaging.workflows.photons.plan import Plan, no_events
from csi_imaging.workflows.photons.response_maps import COUNTS, Pixels, ResponseMaps
from csi_imaging.workflows.photons.responses import FRAME_FLAG

LEAST_EMPTY = 0.4
_FLUX_UNITS = {"cm2 s": "cm-2 s-1", "s": "s-1", "": ""}


@dataclass
class Assembly:
    """Adds observations on one grid, and keeps the tally of what was read and dropped."""

    grid: MapGrid
    band: EnergyBand | None
    observations: list[CountsObservation] = field(default_factory=list)
    responses: list[ResponseMaps] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    """By which each observation's background differs from its model."""
    read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    runs: list[int] = field(default_factory=list)
    """The observations whose background is a GADF model."""
    off_source: Array | None = None
    """The pixels that their scales rest on."""
    _units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, plans: Sequence[Plan], grid: MapGrid, band: EnergyBand | None) -> "Assembly":
        assembly = cls(grid, band)
        times = np.array([(plan.source.live_time or np.nan) * plan.time_share for plan in plans])
        shares = times / times.sum() if np.isfinite(times).all() else np.full(len(plans), 1 / len(plans))
        pixels = Pixels(grid)
        for plan, share in zip(plans, shares, strict=True):
            assembly._add(ResponseMaps(plan, pixels, band, float(share)))
        if not assembly.used:
            raise no_events(plans[0].source.name if len(plans) == 1 else "the files", +assembly.dropped)
        if len(assembly._units) > 1:
            kinds = "; ".join(
                f"{name}: {'none' if unit == COUNTS else unit or 'no unit'}"
                for unit, name in assembly._units.items()
            )
            raise InputError(
                f"The exposures are of different kinds ({kinds})", "Give every file one in the same unit"
            )
        _announce_defaults(plans, assembly.unit)
        assembly._anchor_backgrounds()
        return assembly

    @property
    def used(self) -> int:
        return int(sum(each.counts[each.used].sum() for each in self.observations))

    @property
    def unit(self) -> SkyUnit:
        [exposure] = self._units
        if exposure == COUNTS:
            return SkyUnit("count/pixel", COUNTS)
        flux = _FLUX_UNITS[exposure]
        if isinstance(self.grid, BareGrid):
            return SkyUnit(f"{flux} pixel-1".strip(), flux)
        return SkyUnit(f"{flux} sr-1".strip(), flux, per_steradian=True)

    def _add(self, maps: ResponseMaps) -> None:
        plan, model = maps.plan, maps.model
        counts, mask = self._counts(plan.source, plan)
        if model:
            inside = model.offsets(maps.pixels.places) <= plan.max_offset
            self.dropped["beyond the largest offset"] += int(counts[~inside].sum())
            counts, mask = counts * inside, mask & inside
        (exposure, unit), background = maps.exposure, maps.background
        self._units.setdefault(unit, plan.source.name)
        cuts = {
            "where the exposure is zero": exposure > 0,
            "where the background is not known": np.isfinite(background),
        }
        if plan.responses.mask is not None:
            cuts["masked"] = mask_on(self.grid, plan.responses.mask, FRAME_FLAG)
        for reason, kept in cuts.items():
            self.dropped[reason] += int(counts[mask & ~kept].sum())
            mask = mask & kept
        if model is None:
            mask = self._covered(plan, counts, mask)
        if not mask.any():
            note(f"{plan.source.name} is left out: it covers none of the grid")
            return
        if plan.responses.background is None and background.any():
            self.runs.append(len(self.observations))
        self.observations.append(maps.observation(counts, mask))
        self.responses.append(maps)
        self.scales.append(1.0)

    def _anchor_backgrounds(self) -> None:
        if not self.runs:
            return
        runs = [self.observations[i] for i in self.runs]
        self.off_source = empty_field(runs, self.grid)
        for i, run in zip(self.runs, runs, strict=True):
            self.observations[i], self.scales[i] = anchored(run, self.off_source)
        empty = self.off_source.sum() / np.any([run.used for run in runs], axis=0).sum()
        note(f"Each run's background is scaled to the {empty:.0%} of the field that shows no emission")
        if empty < LEAST_EMPTY:
            warn(
                "Emission fills most of the field, so the background may take some of its flux. "
                "Widen the grid."
            )

    def _counts(self, source: EventList | SkyMap, plan: Plan) -> tuple[Array, Array]:
        """The counts, and the pixels in which they are complete."""
        if isinstance(source, SkyMap):
            check_frames(source, self.grid, "--frame")
            values = rebinned(np.rint(source.planes[0]), source.grid, self.grid, source.name)
            total = int(np.nansum(source.planes, dtype=float))
            self.read += total
            self.dropped["off the grid"] += total - int(np.nansum(values))
            return np.nan_to_num(values), np.isfinite(values)
        assert not isinstance(self.grid, BareGrid)
        binned = plan.binned_on(self.grid)
        self.read += source.count
        self.dropped += binned.dropped
        mask = np.ones(self.grid.shape, bool)
        for centre, radius in source.cones:
            mask &= inside_cone(self.grid, centre, radius)
            note(
                f"{source.name} was cut to a circle of {math.degrees(radius):g}deg, "
                "and has no data outside it"
            )
        self.dropped["on the rim of the selection cone"] += int(binned.counts[~mask].sum())
        return binned.counts, mask

    def _covered(self, plan: Plan, counts: Array, mask: Array) -> Array:
        covered = footprint(counts, mask, self.grid)
        if (lost := np.sum(mask & ~covered)) > 0:
            note(
                f"{plan.source.name} ends at a sharp edge: the {lost / mask.size:.0%} of the grid beyond "
                "it are not observed"
            )
        return covered


def _announce_defaults(plans: Sequence[Plan], unit: SkyUnit) -> None:
    if runs := [plan for plan in plans if plan.run]:
        note(
            f"{len(runs)} GADF run(s) bring their own responses and safe energies. They are used to "
            f"{math.degrees(runs[0].max_offset):.3g}deg from the pointing (--max-offset), "
            f"for a spectral index of {runs[0].choices.index:g} (--index)"
        )
    if unit.flux == COUNTS:
        note(
            "No exposure was given: the result is in counts, and the exposure is flat over the area that "
            "they cover"
        )
    if any(plan.responses.psf is None and plan.run and not plan.run.psf for plan in plans):
        note("No PSF was given, so none is removed")
    if any(plan.responses.background is None and not (plan.run and plan.run.background) for plan in plans):
        note("No background was given, so it is zero and every photon counts as sky")
        if plans[0].choices.fit_background:
            warn("--fit-background scales a background, and there is none.")
    if any(plan.run and plan.run.background and plan.run.background.up is None for plan in plans):
        warn(
            "A background is aligned with the horizon, but GEOLAT, ALT_PNT or AZ_PNT is missing: "
            "it is averaged in angle."
        )
