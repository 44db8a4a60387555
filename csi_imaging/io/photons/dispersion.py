"""The energy dispersion of a gammapy dataset."""

from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.data.photons.energy import EnergyAxis, EnergyDispersion
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.headers import column, find_column
from csi_imaging.io.sky_maps import values_at


def read_dispersion(path: Path, place: SkyCoord | None) -> EnergyDispersion:
    """At `place`. For each true energy, it holds chances for bins of energy or a density in their ratio."""
    with open_fits(path) as hdus:
        values = values_at(hdus, hdus["EDISP"], place).clip(0)
        bands, count = hdus[hdus["EDISP"].header["BANDSHDU"]], values.shape[1]
        true = (column(bands, f"ENERGY_TRUE_{end}", "keV", "TeV")[::count] for end in ("MIN", "MAX"))
        is_relative = find_column(bands, "MIGRA_MIN") is not None
        name, unit = ("MIGRA", "") if is_relative else ("E", "keV")
        low, high = (column(bands, f"{name}_{end}", unit, "TeV")[:count] for end in ("MIN", "MAX"))
        below = np.insert(np.cumsum(values * (high - low if is_relative else 1), axis=1), 0, 0, axis=1)
        return EnergyDispersion(EnergyAxis(*true), np.append(low[0], high), below, is_relative)
