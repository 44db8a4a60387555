"""What a flux of photons and its spectral index amount to: energy flux, and dN/dE at one energy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.photons.energy import EnergyBand

ERG_A_KEV = 1.602176634e-9
_STEP = 1e-4


def spectral_fluxes(
    cards: Mapping[str, Any], unit: str, flux: tuple[Array, Array], alpha: tuple[Array, Array]
) -> dict[str, Any]:
    """Summed over some pixels, with errors and units. Empty unless the header `cards` are of photons.

    `flux` and `alpha` each hold the pixels' means and the samples' deviations from them.
    """
    if "E_REF" not in cards:
        return {}
    band, reference = EnergyBand(cards["E_MIN"], cards["E_MAX"]), cards["E_REF"]

    def energy(index: Array) -> Array:
        return ERG_A_KEV * band.mean_energy(index)

    def density(index: Array) -> Array:
        return np.exp(index * np.log(reference / band.low) - band.log_integral(index)) / band.low

    found, index = {"reference_energy_kev": reference}, alpha[0].astype(float)
    for name, per_photon, own in (("energy_flux", energy, "erg"), ("differential_flux", density, "keV-1")):
        factors = per_photon(index)
        slopes = flux[0] * (per_photon(index + _STEP) - per_photon(index - _STEP)) / (2 * _STEP)
        changes = [np.sum(a * factors + b * slopes) for a, b in zip(flux[1], alpha[1], strict=True)]
        found[name] = float(np.sum(flux[0] * factors))
        found[f"{name}_std"] = float(np.sqrt(np.mean(np.square(changes))))
        found[f"{name}_unit"] = own if (own, unit) == ("erg", "count") else f"{own} {unit}".strip()
    return found
