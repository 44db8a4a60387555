"""One observation's exposure, background and PSF on the grid: for all of its energies, or for a band."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import BareGrid, FlatGeometry, MapGrid, directions
from csi_imaging.data.photons.energy import EnergyBand, EnergyDispersion, PhotonSpectrum
from csi_imaging.data.photons.events import EventList
from csi_imaging.data.photons.missions import is_x_ray_telescope
from csi_imaging.data.psf import OffAxisPsf, Psf, PsfTable
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.instruments.blur import Blur, NoBlur
from csi_imaging.instruments.kernels import blur_on
from csi_imaging.instruments.photons.gadf import RunModel
from csi_imaging.instruments.photons.likelihood import LOOSELY_HELD, CountsObservation
from csi_imaging.journal import warn
from csi_imaging.workflows.maps.inputs import load_psf
from csi_imaging.workflows.photons.field_psf import is_auto, psf_of_field
from csi_imaging.workflows.photons.plan import Plan
from csi_imaging.workflows.photons.responses import Projector, averaged_psf

COUNTS = "count"
HARDEST_X_RAYS = 200.0
"""keV."""


@dataclass
class Pixels:
    """A grid, with what all observations on it share."""

    grid: MapGrid
    psfs: dict[Any, Psf | PsfTable | None] = field(default_factory=dict)
    blurs: dict[Any, Blur] = field(default_factory=dict)

    @cached_property
    def places(self) -> Array:
        assert not isinstance(self.grid, BareGrid)
        return directions(self.grid.centres())

    @cached_property
    def middle(self) -> SkyCoord | None:
        return self.grid.middle() if isinstance(self.grid, FlatGeometry) else None


@dataclass(frozen=True, eq=False)
class ResponseMaps:
    """For a sky that is the flux in `band`."""

    plan: Plan
    pixels: Pixels
    band: EnergyBand | None
    share: float
    """The observation's part of the live time, which stands in for a missing exposure."""
    within: tuple[float, float] | None = None
    """The measured energies, if they are only some of the observation's."""
    dispersion: EnergyDispersion | None = None

    @cached_property
    def model(self) -> RunModel | None:
        run = self.plan.run
        return RunModel(run, self.band, self.within or self.plan.cut) if run and self.band else None

    @property
    def _projector(self) -> Projector:
        plan, grid = self.plan, self.pixels.grid
        energies = self.within or plan.energies
        return Projector(grid, self.band, energies, plan.choices.index, plan.safe, self.dispersion)

    def observation(self, counts: Array, mask: Array) -> CountsObservation:
        exposure, background, plan = self.exposure[0], np.nan_to_num(self.background), self.plan
        is_free = plan.choices.fit_background and plan.responses.background is not None and background.any()
        efficiency: Array | float = 1.0
        blur = self._blur(counts, exposure * mask)
        # An X-ray exposure map is sharp where the detector is, behind the mirror. Its vignetting is
        # smooth over a PSF, and so may act on either side.
        if self.is_x_ray and not isinstance(blur, NoBlur) and isinstance(plan.responses.exposure, SkyMap):
            efficiency, exposure = exposure / exposure.max(), np.full(exposure.shape, exposure.max())
        held = LOOSELY_HELD if is_free else np.inf
        return CountsObservation(counts, exposure, background, blur, mask, held, efficiency)

    @property
    def is_x_ray(self) -> bool:
        maps = (self.plan.source, self.plan.responses.exposure)
        is_named = any(
            is_x_ray_telescope(each.labels) for each in maps if isinstance(each, SkyMap | EventList)
        )
        return is_named or self.exposure[1] == "s" or self.plan.energies[1] < HARDEST_X_RAYS

    @property
    def exposure_has_energies(self) -> bool:
        given = self.plan.responses.exposure
        return self.model is not None if given is None else _has_energies(given)

    @property
    def psf_has_energies(self) -> bool:
        if self.plan.responses.psf is None:
            return bool(self.model and self.model.responses.psf)
        return isinstance(self._given_psf[1], PsfTable)

    @property
    def background_lacks_energies(self) -> bool:
        given = self.plan.responses.background
        return given is not None and not _has_energies(given) and bool(np.any(self.background > 0))

    @cached_property
    def exposure(self) -> tuple[Array, str]:
        """Counts for a unit of the sky, and the unit of the exposure."""
        plan, areas, live_time = self.plan, self.pixels.grid.solid_angles(), self.plan.source.live_time
        if plan.responses.exposure is not None:
            exposure, unit = self._projector.exposure(plan.responses.exposure)
            if plan.time_share < 1:
                warn(
                    f"--time keeps {plan.time_share:.1%} of the good time of {plan.source.name}. The "
                    "exposure and background given are taken to be for all of it, and are scaled by that "
                    "share."
                )
            exposure = exposure * areas * plan.time_share
        elif self.model:
            if not live_time or live_time < 0:
                raise InputError(
                    f"{plan.source.name} states no live time", "Restore LIVETIME in its EVENTS header"
                )
            exposure, unit = (
                self.model.area(self.pixels.places) * areas * live_time * plan.time_share,
                "cm2 s",
            )
        else:
            exposure, unit = self.share * (areas > 0), COUNTS
        if self.within and self.band and not self.exposure_has_energies:
            exposure = exposure * self.band.photons(*self.within) / self.band.photons(*plan.energies)
        return exposure, unit

    @cached_property
    def background(self) -> Array:
        """Counts, NaN where they are not known. One that lacks energies is that of all bands together."""
        plan, grid = self.plan, self.pixels.grid
        if plan.responses.background is not None:
            return self._projector.background(plan.responses.background) * plan.time_share
        if self.model is None or (rates := self.model.background(self.pixels.places)) is None:
            return np.zeros(grid.shape)
        events = plan.source
        assert isinstance(events, EventList)
        on_time = events.good_times.duration if events.good_times else events.live_time or 0.0
        counts = rates * grid.solid_angles() * on_time * plan.time_share
        return np.where(counts > 0, counts, np.nan)

    def spectrum(self) -> PhotonSpectrum:
        """The true energies of the sky's photons that are counted, in any unit."""
        assert self.band and self.within
        given = self.plan.responses.exposure
        if given is None and self.model:
            return self.model.spectrum(self._offset)
        if not isinstance(given, SkyMap) or given.energies is None:
            return self.band.measured(*self.within)
        energies, photons = self.band.measured(*self.within, self.dispersion)
        means = np.nansum(given.planes.reshape(len(given.planes), -1), axis=1, dtype=float)
        return PhotonSpectrum(
            energies, photons * np.interp(np.log(energies), np.log(given.energies.nodes), means)
        )

    @property
    def _offset(self) -> float:
        """From a run's pointing, at which its PSF is taken."""
        assert self.model
        largest, middle = self.plan.max_offset, self.pixels.middle
        return largest / 2 if middle is None else min(float(self.model.offsets(directions(middle))), largest)

    @property
    def _given_psf(self) -> tuple[Any, Psf | PsfTable | None]:
        given, pixels = self.plan.responses.psf, self.pixels
        given = None if is_auto(given) else given
        key = id(given) if isinstance(given, np.ndarray) else str(given)
        if key not in pixels.psfs:
            pixels.psfs[key] = load_psf(given, "--psf", pixels.grid, pixels.middle)
        return key, pixels.psfs[key]

    def _blur(self, counts: Array, exposure: Array) -> Blur:
        plan, grid, blurs = self.plan, self.pixels.grid, self.pixels.blurs
        if plan.responses.psf is None and self.model:
            return blur_on(grid, self.model.psf(self._offset))
        if plan.responses.psf is None or is_auto(plan.responses.psf):
            if id(plan) not in blurs:  # All energies together come first, and the bands keep their PSF.
                learned = psf_of_field(
                    plan.source.name, grid, counts, exposure, plan.responses.psf is not None
                )
                blurs[id(plan)] = blur_on(grid, learned, exposure)
            return blurs[id(plan)]
        name, psf = self._given_psf
        own = (self.within or plan.cut) if isinstance(psf, PsfTable) else None
        key = name, id(plan) if isinstance(psf, OffAxisPsf) else own
        if key not in blurs:
            energies = self.within or plan.energies
            blurs[key] = blur_on(grid, averaged_psf(psf, name, energies, plan.choices.index), exposure)
        return blurs[key]


def _has_energies(given: object) -> bool:
    return isinstance(given, SkyMap) and given.energies is not None
