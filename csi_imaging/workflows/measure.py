"""The flux in a region, with an error that knows how the pixels are correlated."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import flux_weighted
from csi_imaging.io.text.region_file import read_regions
from csi_imaging.journal import recording, warn
from csi_imaging.model.spectral_index import ALPHA
from csi_imaging.products.apertures import in_circle, in_regions
from csi_imaging.products.energy_flux import spectral_fluxes
from csi_imaging.products.findings import Reconstruction, results_of
from csi_imaging.products.polarisation.estimates import POLARISED, of_region
from csi_imaging.products.result import Cube, Result
from csi_imaging.products.stored_result import StoredResult
from csi_imaging.quantities import parse_angle, parse_coordinates

_DETECTION = 2.0  # Standard deviations, under which a flux is an upper limit.


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """Of a cube, `flux` is the mean over its planes."""

    flux: float
    flux_std: float
    unit: str
    is_upper_limit: bool
    """The data cannot tell this flux from zero."""
    pixels: int
    solid_angle: float
    """In steradians."""
    converged: bool
    plane_flux: tuple[float, ...]
    plane_flux_std: tuple[float, ...]
    warnings: tuple[str, ...]
    background: float | None = None
    """What was subtracted: the flux of the background regions, scaled to this area."""
    prior_flux: float = 0.0
    """The part of the flux that lies on scales which no datum sees, so that the prior holds it."""
    alpha: float | None = None
    alpha_std: float | None = None
    """The spectral index of the flux, if one was fitted and the flux is detected."""
    energy_flux: float | None = None
    energy_flux_std: float | None = None
    energy_flux_unit: str | None = None
    """Of photons whose spectral index was fitted, in the image's band."""
    differential_flux: float | None = None
    differential_flux_std: float | None = None
    differential_flux_unit: str | None = None
    reference_energy_kev: float | None = None
    """At which `differential_flux` is dN/dE."""
    q: float | None = None
    q_std: float | None = None
    u: float | None = None
    u_std: float | None = None
    v: float | None = None
    v_std: float | None = None
    """The fluxes of the Stokes parameters that were fitted."""
    fraction: float | None = None
    fraction_std: float | None = None
    angle: float | None = None
    angle_std: float | None = None
    """Of their linear polarisation. The electric vector's angle is in degrees east of north."""
    rm: float | None = None
    rm_std: float | None = None
    """In rad/m², weighted by the polarised intensity."""


def measure(
    result: Result | Cube | str | os.PathLike[str],
    *,
    circle: str | tuple[Any, ...] | None = None,
    region: str | os.PathLike[str] | None = None,
) -> Measurement:
    """Give the flux of the pixels whose centres lie in a region, with its error.

    The error includes the correlations between pixels. Pixels that were not observed are left out.

    Parameters
    ----------
    result : Result or path
        What a workflow returned, or the name that it was written under.
    circle : str or tuple, optional
        "LON,LAT,RADIUS" in the image's frame, those three as a tuple, or a SkyCoord and a radius.
    region : path, optional
        A region file of DS9, CIAO or CASA. Regions marked as background are subtracted, scaled by area.

    Returns
    -------
    Measurement
        It has the fields of ``csi-imaging measure --json`` as attributes, such as ``flux``, ``flux_std``,
        ``unit`` and ``is_upper_limit``.

    Raises
    ------
    InputError
        If the input cannot be used. It names the cause and the cure.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> data, truth = csi.simulate_map("sim", size=16, scale="0.1deg", center="150,40", sky="lognormal")
    >>> core = csi.measure(csi.image_map(data, noise=0.5), circle="150,40,0.35deg")
    >>> print(core.flux > 3 * core.flux_std)
    True
    """
    if (circle is None) == (region is None):
        raise InputError("One region is needed", "Give either --circle LON,LAT,RADIUS or --region FILE.reg")
    with recording() as journal:
        source: Reconstruction | StoredResult
        if isinstance(result, Result | Cube):
            planes = results_of(result)
            source, converged = planes[0], result.converged
            means = np.array([plane.blanked(plane.model) for plane in planes])
            limits = np.array([plane.upper_limit for plane in planes])
            deviations = np.stack([plane.posterior.deviations for plane in planes], axis=1)
            held = np.array([plane.prior_held for plane in planes])
            fitted = source.posterior.fields.get(ALPHA) if len(planes) == 1 else None
            index = None if fitted is None else (fitted.mean, fitted.deviations)
            cards = {name: value for name, (value, _) in source.labels.cards.items()}
            stokes = {name: _stacked(planes, name) for name in POLARISED if name in source.posterior.fields}
        else:
            source = StoredResult(result)
            means, limits = source.model.planes, source.image("limit").planes > 0
            deviations, converged = source.deviations, source.converged
            index, held = source.field(ALPHA), source.prior_held
            cards = dict(source.model.header)
            stokes = {name: pair for name in POLARISED if (pair := source.field(name))}
        if source.geometry is None:
            raise InputError("This result has no sky coordinates", "Sum its pixels in its samples instead")
        observed = np.isfinite(means).any(axis=0)
        inside, off = _apertures(source.geometry, circle, region, observed)

    areas = source.geometry.solid_angles()
    unit = areas if source.unit.per_steradian else np.ones(areas.shape)
    subtracted = off * (areas[inside].sum() / areas[off].sum() if off.any() else 0.0)
    used = inside | off
    weights = (unit * (inside - subtracted))[used]
    fluxes = means[:, used] @ weights
    errors = np.sqrt(np.mean((deviations[:, :, used] @ weights) ** 2, axis=0))
    filled = np.isfinite(fluxes)  # A plane that no data fell into is blank.
    flux, flux_std = float(fluxes[filled].mean()), math.hypot(*errors[filled]) / int(filled.sum())
    faint = limits[filled][:, inside]
    background = float(np.mean(means[filled][:, off] @ (unit * subtracted)[off])) if off.any() else None
    is_limit = bool(faint.all() or ((faint.any() or off.any()) and flux < _DETECTION * flux_std))
    spectral: dict[str, Any] = {}
    if index is not None:
        summed = means[0, used] * weights, deviations[:, 0, used] * weights
        index = index[0][used], index[1][:, used]
        spectral = spectral_fluxes(cards, source.unit.flux, summed, index)
        if flux > _DETECTION * flux_std:
            spectral["alpha"], spectral["alpha_std"] = flux_weighted(*summed, *index)
    in_region = {
        name: (mean.reshape(means.shape)[:, used], drawn.reshape(deviations.shape)[:, :, used])
        for name, (mean, drawn) in (stokes | {"I": (means, deviations)}).items()
    }
    spectral |= of_region(weights, in_region, cards)
    return Measurement(
        flux=flux,
        flux_std=flux_std,
        unit=source.unit.flux,
        is_upper_limit=is_limit,
        pixels=int(inside.sum()),
        solid_angle=float(areas[inside].sum()),
        converged=converged,
        plane_flux=tuple(fluxes.tolist()),
        plane_flux_std=tuple(errors.tolist()),
        warnings=tuple(journal.warnings),
        background=background,
        prior_flux=float(np.mean(held[filled][:, used] @ weights)),
        **spectral,
    )


def _stacked(planes: list[Reconstruction], name: str) -> tuple[Array, Array]:
    fields = [plane.posterior.fields[name] for plane in planes]
    return np.array([each.mean for each in fields]), np.stack([each.deviations for each in fields], axis=1)


def _parse_circle(circle: str | tuple[Any, ...], geometry: Geometry) -> tuple[SkyCoord, float]:
    parts = circle.split(",") if isinstance(circle, str) else list(circle)
    if len(parts) == 2 and isinstance(parts[0], SkyCoord):
        return parts[0], parse_angle(parts[1], "The radius")
    if len(parts) != 3:
        raise InputError(f"--circle {circle!r} is not LON,LAT,RADIUS", "Write it like 83.633,22.014,0.5deg")
    return parse_coordinates((parts[0], parts[1]), geometry.frame, "--circle"), parse_angle(
        parts[2], "The radius"
    )


def _drawn(geometry: Geometry, path: Path) -> tuple[Array, Array | None]:
    regions = read_regions(path)
    sources, backgrounds = (
        [each for each in regions if each.is_background == kind] for kind in (False, True)
    )
    if not sources:
        warn(f"{path} holds only background regions, so their own flux is given.")
    off = in_regions(geometry, backgrounds) if sources and backgrounds else None
    return in_regions(geometry, sources or backgrounds), off


def _apertures(geometry: Geometry, circle: Any, region: Any, observed: Array) -> tuple[Array, Array]:
    """The observed pixels of the source, and those of the background."""
    if circle is not None:
        inside, off = in_circle(geometry, *_parse_circle(circle, geometry)), None
    else:
        inside, off = _drawn(geometry, Path(region))
    if not inside.any():
        frame = "its own frame" if geometry.frame is None else geometry.frame.name
        raise InputError(
            "The region holds no pixel's centre: it lies off the image, or is smaller than a pixel",
            f"Check its size and position. The image is in {frame}, and --circle is read in that frame",
        )
    if isinstance(geometry, FlatGeometry) and inside.sum() > inside[1:-1, 1:-1].sum():
        warn("The region reaches the edge of the image. Flux beyond the edge is not counted.")
    if not observed[inside].any():
        raise InputError("None of the region was observed", "Choose one where the image is not blank")
    if not observed[inside].all():
        missed = np.sum(~observed[inside])
        warn(f"{missed:,} of the region's {inside.sum():,} pixels were not observed, and are left out.")
    if off is None:
        return inside & observed, np.zeros_like(inside)
    if not (off := off & observed & ~inside).any():
        raise InputError(
            "The background regions hold no observed pixel outside the source", "Move or widen them"
        )
    return inside & observed, off
