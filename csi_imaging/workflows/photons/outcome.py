"""A photon run's result: the posterior, with the images and figures that are this instrument's own."""

from dataclasses import replace
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Image, Labels
from csi_imaging.data.photons.energy import EnergyBand
from csi_imaging.free.posterior import Posterior
from csi_imaging.instruments.photons.bands import BandLikelihood
from csi_imaging.instruments.photons.footprint import observed_sky
from csi_imaging.instruments.photons.likelihood import PoissonLikelihood
from csi_imaging.instruments.photons.residual import significance
from csi_imaging.journal import note, warn
from csi_imaging.model.spectral_index import ALPHA
from csi_imaging.products.energy_flux import ERG_A_KEV, spectral_fluxes
from csi_imaging.products.result import Result
from csi_imaging.workflows.maps.grids import geometry_of, grid_facts
from csi_imaging.workflows.photons.observations import Assembly
from csi_imaging.workflows.photons.spectral_fit import PhotonFit
from csi_imaging.workflows.run import Run

POOR_FIT = 1.3
"""The reduced χ² above which the model misses something, if that is also 5σ."""


def photon_result(run: Run, assembly: Assembly, fit: PhotonFit, labels: Labels) -> Result:
    parts, unit, posterior = assembly.observations, assembly.unit, fit.posterior
    observed = observed_sky([each.used for each in parts], [each.psf for each in parts])
    if not observed.all():
        note(f"{observed.mean():.0%} of the grid was observed. The rest is blank, and in no flux")
    labels = _labels(labels, assembly.band, fit.reference)
    weights = observed * (assembly.grid.solid_angles() if unit.per_steradian else 1.0)
    images, details = _images(assembly, posterior), _details(assembly, posterior, fit.scales, weights)
    if (index := posterior.fields.get(ALPHA)) and assembly.band:
        cards = {name: value for name, (value, _) in labels.cards.items()}
        fluxes = weights * posterior.mean, weights * posterior.deviations
        details |= spectral_fluxes(cards, unit.flux, fluxes, (index.mean, index.deviations))
        energy = posterior.mean * ERG_A_KEV * assembly.band.mean_energy(index.mean)
        own = "erg/pixel" if unit.flux == "count" else f"erg {unit.pixel}"
        images["energy-flux"] = Image(energy, own, "Energy flux", on_show=False)
    geometry = geometry_of(assembly.grid)
    result = run.result(
        posterior, geometry, unit=unit, labels=labels, images=images, details=details | fit.details
    )
    if observed.all():
        return result
    result = replace(result, observed=observed)
    of_sky = {name: image for name, image in result.images.items() if name.startswith((ALPHA, "energy"))}
    blanked = {name: replace(image, data=result.blanked(image.data)) for name, image in of_sky.items()}
    return replace(result, images={**result.images, **blanked})


def _labels(labels: Labels, band: EnergyBand | None, reference: float | None) -> Labels:
    if band is None:
        return labels
    cards = {"E_MIN": (band.low, "[keV] lowest energy"), "E_MAX": (band.high, "[keV] highest energy")}
    if reference:
        cards["E_REF"] = (reference, "[keV] energy at which dN/dE is quoted")
    else:
        cards["SPINDEX"] = (float(band.index), "responses assume dN/dE ~ E^-SPINDEX")
    return replace(labels, cards=cards)


def _images(assembly: Assembly, posterior: Posterior) -> dict[str, Image]:
    parts, likelihood = assembly.observations, posterior.likelihood
    assert isinstance(likelihood, PoissonLikelihood | BandLikelihood)
    expected = np.sum(likelihood.expected(posterior.fitted), axis=0)
    fitted, used = (
        np.sum([each.counts * each.used for each in parts], axis=0),
        np.any([each.used for each in parts], axis=0),
    )
    residual, width = significance(fitted, expected, used, assembly.grid)
    smoothing = {"SMOOTH": (width, "[pixel] sigma of the Gaussian that counts are summed in")}
    return {
        "counts": Image(np.sum([each.counts for each in parts], axis=0), "count", "Counts"),
        "expected": Image(expected, "count", "Expected counts"),
        "residual": Image(residual, "", "Residual significance", smoothing),
    }


def _details(assembly: Assembly, posterior: Posterior, scales: Array, weights: Array) -> dict[str, Any]:
    parts, misfit = assembly.observations, posterior.likelihood.misfit(posterior.fitted)
    if misfit.chi2 > max(POOR_FIT * misfit.count, misfit.count + 5 * np.sqrt(2 * misfit.count)):
        warn(
            "The counts scatter about the model more than Poisson noise (reduced χ² "
            f"{misfit.chi2 / misfit.count:.3g}), "
            "so the errors are too small. Look at the residual, and check the PSF and the exposure."
        )
    rows = zip(assembly.responses, scales * assembly.scales, parts, strict=True)
    fitted = {maps.plan.source.name: scale for maps, scale, each in rows if each.background_is_free}
    if fitted:
        note(f"Background scales: {', '.join(f'{scale:.2f}' for scale in fitted.values())}")
    flux, error = posterior.total(weights)
    return {
        "grid": grid_facts(assembly.grid),
        "energy_kev": assembly.band and [assembly.band.low, assembly.band.high],
        "read": {"observations": len(parts), "counts": assembly.read, "used": assembly.used},
        "dropped": dict(+assembly.dropped),
        "background_scales": fitted,
        "observed_share": float(np.mean(weights > 0)),
        "observed_flux": flux,
        "observed_flux_std": error,
    }
