"""The spectral index in a photon run: if one spectrum misfits the bands' counts, the sky is fitted again."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.photons.energy import EnergyBand, PhotonSpectrum
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior
from csi_imaging.instruments.photons.bands import BandLikelihood, PhotonPowerLaw
from csi_imaging.instruments.photons.hardness import Hardness, hardness
from csi_imaging.instruments.photons.likelihood import PoissonLikelihood
from csi_imaging.journal import held_back, note, repeat, warn
from csi_imaging.quantities import parse_quantity
from csi_imaging.workflows.maps.grids import (
    check_size,
    geometry_of,
    point_shape_on,
    smoother,
    solve_on,
    space_on,
)
from csi_imaging.workflows.photons.energy_bands import BandCounts, split, why_no_bands
from csi_imaging.workflows.photons.observations import Assembly
from csi_imaging.workflows.photons.response_maps import ResponseMaps
from csi_imaging.workflows.run import Run
from csi_imaging.workflows.spectral_index import index_mode

SIGNIFICANT = 4.0
"""σ."""
HARMLESS = 0.05
"""An error of the assumed index that no response is calibrated well enough to feel."""
CALIBRATED = 0.1
"""The share by which a band's responses may be off."""


@dataclass(frozen=True)
class PhotonFit:
    posterior: Posterior
    scales: Array
    """The fitted factor on each observation's background."""
    reference: float | None = None
    """The energy in keV at which dN/dE is quoted, if an index was fitted."""
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class IndexChoices:
    mode: str
    reference: float | None
    """keV."""

    @classmethod
    def of(cls, mode: Any, energy: Any) -> "IndexChoices":
        reference = None if energy is None else parse_quantity(energy, "keV", "--reference-energy", "1TeV")
        if reference is not None and reference <= 0:
            raise InputError("--reference-energy is not positive", "Write it like 1TeV")
        return cls(index_mode(mode), reference)

    def fit(self, run: Run, assembly: Assembly) -> PhotonFit:
        """To all energies together, and then to the bands if they ask for it."""
        cause = why_no_bands(assembly)
        if cause and self.mode == "on":
            raise InputError(
                f"{cause}, so no spectral index can be fitted",
                "Give events with energies or a cube of counts, over a wide --energy",
            )
        if cause or not (self.mode == "on" or all(map(_shows_spectrum, assembly.responses))):
            return self._without_index(_plain_fit(run, assembly))
        with held_back() as remarks:
            plain = _plain_fit(run, assembly)
        bands = Bands(assembly, split(assembly, plain.posterior.fitted, plain.scales), plain.posterior)
        reason = bands.misfit()
        if self.mode == "on" or (reason and self.mode == "auto"):
            bands.announce(reason)
            posterior = bands.solve(run)
            details = {"energy_bands": bands.checked_totals(posterior)}
            return PhotonFit(
                posterior, bands.background_scales(posterior), self.reference or bands.pivot, details
            )
        repeat(remarks)
        if reason:
            warn(
                f"{reason}, and no spectral index was fitted: fluxes may be biased by more than their errors "
                "say. Give --spectral-index auto."
            )
        return self._without_index(plain)

    def _without_index(self, fit: PhotonFit) -> PhotonFit:
        if self.reference:
            note("No spectral index was fitted, so --reference-energy has no effect")
        return fit


def _plain_fit(run: Run, assembly: Assembly) -> PhotonFit:
    likelihood = PoissonLikelihood(assembly.observations, smoother(assembly.grid))
    posterior = solve_on(run, assembly.grid, likelihood, [each.psf for each in assembly.observations])
    return PhotonFit(posterior, np.array(likelihood.background_scales(posterior.fitted)))


def _shows_spectrum(maps: ResponseMaps) -> bool:
    """Whether the responses tell the sky's spectrum from the counts', and depend on it.

    An X-ray telescope's area changes too fast with energy for one map to serve.
    """
    if maps.exposure_has_energies:
        return True
    has_area = maps.exposure[1] == "cm2 s" and not maps.background_lacks_energies
    return not maps.is_x_ray and (maps.psf_has_energies or has_area)


@dataclass(frozen=True, eq=False)
class Bands:
    assembly: Assembly
    counts: list[list[BandCounts]]
    plain: Posterior

    @property
    def band(self) -> EnergyBand:
        assert self.assembly.band
        return self.assembly.band

    @cached_property
    def spectra(self) -> list[PhotonSpectrum]:
        return [
            PhotonSpectrum(*map(np.concatenate, zip(*(part.spectrum for part in band), strict=True)))
            for band in self.counts
        ]

    @cached_property
    def hardness(self) -> Hardness:
        counts, sources, backgrounds = np.zeros((3, len(self.counts), *self.assembly.grid.shape))
        for number, band in enumerate(self.counts):
            for each in (part.observation for part in band):
                counts[number] += each.counts * each.used
                sources[number] += each.source_counts(self.plain.fitted).clip(0)
                backgrounds[number] += each.background * each.used
        law = PhotonPowerLaw(self.band, self.spectra, -self.band.index)
        return hardness(counts, sources, backgrounds, law, -self.band.index, self.assembly.grid)

    def misfit(self) -> str:
        """What is wrong with the assumed spectrum, if anything."""
        found, assumed = self.hardness, self.band.index
        if found.variation > SIGNIFICANT:
            return f"The spectrum varies over the sky ({found.variation:.0f}σ)"
        matters = any(maps.exposure_has_energies or maps.psf_has_energies for maps in self.assembly.responses)
        if matters and abs(found.alpha + assumed) > max(SIGNIFICANT * found.alpha_std, HARMLESS):
            return (
                f"The photon index is {-found.alpha:.2f} ± {found.alpha_std:.2f}, not the assumed {assumed:g}"
            )
        return ""

    def announce(self, reason: str) -> None:
        responses = self.assembly.responses
        note(f"{reason and reason + '. '}A spectral index is fitted, to {len(self.counts)} bands of energy")
        if any(maps.background_lacks_energies for maps in responses):
            note("The background has no energies, so its spectrum is taken from where it outshines the sky")
        if not all(maps.exposure_has_energies for maps in responses):
            warn(
                "The exposure is the same at all energies, so the index is that of the counts. For the sky's "
                "own, give --exposure as a cube."
            )

    @property
    def pivot(self) -> float:
        """The energy, in keV, at which dN/dE depends least on the index: the counts' geometric mean."""
        energies, photons = map(np.concatenate, zip(*self.spectra, strict=True))
        tilted = photons * (energies / self.band.low) ** (self.hardness.alpha + self.band.index)
        return float(f"{math.exp(np.average(np.log(energies), weights=tilted)):.2g}")

    def solve(self, run: Run) -> Posterior:
        grid, whole = self.assembly.grid, self.plain.likelihood
        observations = [[part.observation for part in band] for band in self.counts]
        blurs = [each.psf for band in observations for each in band]
        check_size(grid, 2 * run.settings.samples, len(blurs), ". Or give --spectral-index off")
        likelihood = BandLikelihood(
            [PoissonLikelihood(band, smoother(grid)) for band in observations], whole.level()
        )
        return run.again("index").solve(
            space_on(grid, whole),
            likelihood,
            geometry_of(grid),
            point_shape_on(grid, blurs),
            sky_model=PhotonPowerLaw(self.band, self.spectra, self.hardness.alpha),
        )

    def checked_totals(self, posterior: Posterior) -> list[dict[str, Any]]:
        """Each band's counts beside the model's, with a warning if no power law can follow them."""
        likelihood, rows, misfits = posterior.likelihood, [], {}
        assert isinstance(likelihood, BandLikelihood)
        images = likelihood.counts, likelihood.expected(posterior.fitted)
        for band, seen, modelled in zip(self.counts, *images, strict=True):
            ends = [end for part in band for end in part.energies]
            own, counts, expected = EnergyBand(min(ends), max(ends)), int(seen.sum()), float(modelled.sum())
            rows.append({"energy_kev": [own.low, own.high], "counts": counts, "expected": expected})
            allowed = max(SIGNIFICANT * math.sqrt(expected + 1), CALIBRATED * expected)
            misfits[abs(counts - expected) / allowed] = (
                f"{own} holds {counts:,} counts where power laws give {expected:,.0f}"
            )
        if max(misfits) > 1:
            warn(
                f"{misfits[max(misfits)]}, so the index is only a mean slope. Narrow --energy, or check that "
                "band's background and exposure."
            )
        return rows

    def background_scales(self, posterior: Posterior) -> Array:
        """For each observation, its fitted background in all bands over that of the assembly."""
        assert isinstance(posterior.likelihood, BandLikelihood)
        fitted = np.zeros(len(self.assembly.observations))
        for band, likelihood, plane in zip(
            self.counts, posterior.likelihood.bands, posterior.fitted, strict=True
        ):
            for part, scale in zip(band, likelihood.background_scales(plane), strict=True):
                fitted[part.owner] += scale * part.observation.background_total
        return fitted / [each.background_total or 1.0 for each in self.assembly.observations]
