"""The point sources in a posterior: as a list, and within its images."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import FieldPosterior, PointSources, Posterior
from csi_imaging.model.catalogue import Sources
from csi_imaging.model.model import Model
from csi_imaging.model.points import Points, point_image
from csi_imaging.parallel.stacks import mean_square, page_out, streamed, zero_stack
from csi_imaging.search.detection import LISTED
from csi_imaging.solver.resolution import unless_refuted
from csi_imaging.spaces.space import PointShape


def catalogue_of(model: Model, points: Points, steps: Array, variances: Array, sigmas: Array) -> PointSources:
    """All that were fitted, in the solver's order. `variances` are of ln flux, and `sigmas` the search's."""
    placed, spread = 1 + model.space.dimensions, np.sqrt(np.mean(steps**2, axis=0))
    values = points.values if len(points) else np.zeros((len(model.further), 0))
    given, names = np.arange(len(points)) < points.given, model.search.names if model.search else ()
    if model.settings.temperature:  # Only the samples know of an uncertain spectrum, or uncertain gains.
        variances = unless_refuted(variances, spread[:, 0] ** 2, len(steps))
        # The search asked whether the field could be the source. That is now decided.
        sigmas = np.maximum(sigmas, np.sqrt((1 / variances - 2 * given).clip(0)))
    return PointSources(
        positions=points.positions,
        position_std=spread[:, 1:placed],
        flux=points.flux,
        flux_std=points.flux * np.sqrt(variances),
        flux_deviations=points.flux * steps[..., 0],
        values={field.name: values[i] for i, field in enumerate(model.further)},
        value_deviations={field.name: steps[..., placed + i] for i, field in enumerate(model.further)},
        significance=sigmas,
        given=given,
        names=np.array([*names, *[""] * (len(points) - len(names))], str),
    )


def listed(fitted: Sources) -> Sources:
    """The user's and the significant ones, brightest first."""
    order = np.argsort(-fitted.flux)
    return fitted[order[(fitted.given | (fitted.significance > LISTED))[order]]]


def with_point_sources(diffuse: Posterior, shape: PointShape, points: Points, steps: Array) -> Posterior:
    """A pixel's two errors add in quadrature. Only the samples keep the correlation between them."""
    fields = {
        name: _mixed(diffuse, field, shape, points, row, steps)
        for row, (name, field) in enumerate(diffuse.fields.items())
    }
    sources, variance = point_image(shape, points, diffuse.mean.shape), np.zeros(diffuse.mean.shape)
    for sample, deviation, step in zip(
        streamed(diffuse.samples), streamed(diffuse.deviations), steps, strict=True
    ):
        drawn = point_image(shape, points.moved(shape, step), sources.shape)
        sample += drawn
        deviation += drawn - sources
        variance += (drawn - sources) ** 2 / len(steps)
    spread, half_width = np.sqrt(variance), (diffuse.upper - diffuse.lower) / 2
    widening = np.hypot(half_width, spread) - half_width
    std = np.hypot(diffuse.std, spread)
    return replace(
        diffuse,
        mean=diffuse.mean + sources,
        std=std,
        fields=fields,
        lower=diffuse.lower + (sources - widening).clip(0),
        upper=diffuse.upper + sources + widening,
        upper_limit=diffuse.upper_limit & (sources <= std),
    )


def _mixed(
    diffuse: Posterior, field: FieldPosterior, shape: PointShape, points: Points, row: int, steps: Array
) -> FieldPosterior:
    """The flux-weighted mean of the field and the sources' values in this row, linearised."""

    def image(amounts: Array) -> Array:
        return point_image(shape, Points(points.positions, amounts), diffuse.mean.shape)

    values, sources = points.values[row], image(points.flux)
    whole = np.where(sources > 0, sources + abs(diffuse.mean), 1)
    share = 1 - sources / whole
    mean = share * field.mean + image(points.flux * values) / whole
    deviations = zero_stack(field.deviations.shape, field.deviations.dtype)
    for i, step in enumerate(steps):
        gained, moved = points.flux * step[:, 0], points.flux * step[:, row - len(points.values)]
        traded = diffuse.deviations[i] * np.sign(diffuse.mean) * (field.mean - mean) - image(gained) * mean
        deviations[i] = share * field.deviations[i] + (traded + image(gained * values + moved)) / whole
        page_out(deviations, field.deviations, diffuse.deviations)
    std = np.where(share < 1 / 2, np.sqrt(mean_square(deviations)), field.std)
    return replace(field, mean=mean, std=std, deviations=deviations)
