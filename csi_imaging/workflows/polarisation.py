"""From the fields of a `PolarisedSky` to Stokes parameters, for visibilities and for maps alike."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import FieldPosterior, Posterior
from csi_imaging.model.catalogue import Sources
from csi_imaging.model.points import Points, point_image
from csi_imaging.model.polarisation.sky import ROTATION, PolarisedSky
from csi_imaging.products.polarisation.estimates import RM, linear_size
from csi_imaging.products.polarisation.images import DETECTED, polarisation_images
from csi_imaging.products.result import Result
from csi_imaging.solver.resolution import at_resolution
from csi_imaging.spaces.space import PointShape


def stokes_planes(posterior: Posterior, sky: PolarisedSky, shape: PointShape | None) -> Array:
    """Q, U and V at the reported frequency, with point sources of this shape."""
    planes = posterior.diffuse * sky.fractions({n: f.diffuse for n, f in posterior.fields.items()})[0]
    if shape is None or (points := posterior.fitted_points) is None or not len(points.flux):
        return planes
    sources = Points(points.positions, points.flux)
    return planes + point_image(shape, sources, posterior.mean.shape, sky.fractions(points.values)[0])


def with_polarisation(result: Result, sky: PolarisedSky, shape: PointShape | None) -> Result:
    """Its fields become Q, U and V in the sky's unit, and the rotation measure. Their images are added."""
    posterior, fields = result.posterior, dict(result.posterior.fields)
    fractions, slopes = sky.fractions({name: field.mean for name, field in fields.items()})
    errors = np.sqrt(sum((slope * fields[name].std) ** 2 for name, slope in slopes.items()))
    means, diffuse = (stokes_planes(posterior, sky, each) for each in (shape and shape.pictured(), None))
    drawn = {name: fields[name].deviations for name in slopes}
    for row, name in enumerate(sky.parameters):
        fields[name] = FieldPosterior(
            mean=means[row],
            std=np.hypot(
                fractions[row] * posterior.std, errors[row] * np.hypot(posterior.mean, posterior.std)
            ),
            diffuse=diffuse[row],
            deviations=_deviations(row, fractions, slopes, posterior.mean, posterior.deviations, drawn),
            spectrum=fields[name].spectrum,
        )
    if sky.rotation:
        own, unit, zero = fields.pop(ROTATION), sky.rotation.unit, sky.rotation.zero
        spectrum = replace(own.spectrum, power=unit**2 * own.spectrum.power)
        fields[RM] = FieldPosterior(
            zero + unit * own.mean, unit * own.std, zero + unit * own.diffuse, unit * own.deviations, spectrum
        )
    # Empty sky has no polarisation, however smooth that is elsewhere.
    seen = np.where(np.abs(result.images["significance"].data) > DETECTED, 1, np.nan)
    linear = seen * fractions[0], seen * fractions[1], seen * errors[0], seen * errors[1]
    sign = np.where(posterior.mean < 0, -1, 1)
    angles = sign * linear[0], sign * linear[1], linear[2], linear[3]
    polarised = bool(sky.rotation) and _is_polarised(posterior, fields) & np.isfinite(seen)
    images = polarisation_images(fields, result.unit.pixel, linear, angles, polarised)
    listed, fitted = (each and _of_sources(each, sky) for each in (posterior.points, posterior.fitted_points))
    sources = posterior.sources and _of_sources(posterior.sources, sky)
    return replace(
        result,
        posterior=replace(posterior, fields=fields, points=listed, fitted_points=fitted, sources=sources),
        images={**result.images, **images},
        spectra={name: fields[name].spectrum for name in sky.parameters},
    )


def _is_polarised(posterior: Posterior, fields: Mapping[str, FieldPosterior]) -> Array:
    """At the instrument's resolution."""
    (q, q_std), (u, u_std) = (
        at_resolution(replace(posterior, mean=each.mean, std=each.std, deviations=each.deviations))
        for each in (fields["Q"], fields["U"])
    )
    size, error = linear_size(q, u, q_std, u_std)
    return size > DETECTED * error


def _deviations(
    row: int,
    fractions: Array,
    slopes: Mapping[str, Array],
    intensity: Array,
    intensity_deviations: Array,
    drawn: Mapping[str, Array],
) -> Array:
    total = fractions[row].astype(np.float32) * intensity_deviations.astype(np.float32)
    for name, slope in slopes.items():
        total += (intensity * slope[row]).astype(np.float32) * drawn[name]
    return total


def _of_sources(points: Sources, sky: PolarisedSky) -> Sources:
    assert points.flux_deviations is not None
    values, drawn = dict(points.values), dict(points.value_deviations)
    fractions, slopes = sky.fractions(values)
    for row, name in enumerate(sky.parameters):
        values[name] = points.flux * fractions[row]
        drawn[name] = _deviations(
            row, fractions, slopes, points.flux, points.flux_deviations, points.value_deviations
        )
    if sky.rotation:
        values[RM] = sky.rotation.zero + sky.rotation.unit * values.pop(ROTATION)
        drawn[RM] = sky.rotation.unit * drawn.pop(ROTATION)
    return replace(points, values=values, value_deviations=drawn)
