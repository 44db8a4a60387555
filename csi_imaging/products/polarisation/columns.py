"""A catalogue's columns for the sources' further fields."""

import numpy as np
from astropy import units as u

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import PointSources
from csi_imaging.products.polarisation.estimates import RM, of_fluxes
from csi_imaging.products.polarisation.images import RM_UNIT


def field_columns(points: PointSources, flux: Array, unit: u.UnitBase) -> dict[str, tuple[Array, Array, str]]:
    """By name: values, errors and unit. `flux` is the catalogue's, in that unit."""
    drawn = {name: (values, points.value_deviations[name]) for name, values in points.values.items()}
    stokes = {name: drawn.pop(name) for name in "QUV" if name in drawn}
    columns = {
        name.upper(): (values, np.sqrt(np.mean(deviations**2, axis=0)), RM_UNIT if name == RM else "")
        for name, (values, deviations) in drawn.items()
    }
    if stokes and points.flux_deviations is not None:
        found, scale = of_fluxes((points.flux, points.flux_deviations), stokes), flux / points.flux
        for name in stokes:
            mean, std = found[name.lower()]
            columns[name] = scale * mean, scale * std, str(unit)
        columns |= {"FRACTION": (*found["fraction"], ""), "EVPA": (*found["angle"], "deg")}
    return columns
