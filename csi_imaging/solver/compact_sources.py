"""One list of everything compact, be it held by a point source, by the field, or by both."""

from dataclasses import replace
from functools import partial

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import Posterior
from csi_imaging.free.sampling import SlowDirections
from csi_imaging.model.catalogue import CompactSources, PointSources
from csi_imaging.model.field_block import FIELDS, LinearFields
from csi_imaging.model.point_block import POINTS
from csi_imaging.parallel.stacks import streamed
from csi_imaging.search.evidence import AROUND
from csi_imaging.solver.blobs import Aperture, Blob, BlobFinder
from csi_imaging.solver.flux_errors import diagonal, spread_groups
from csi_imaging.solver.point_sources import listed
from csi_imaging.solver.reported import ReportedSky
from csi_imaging.solver.resolution import unless_refuted
from csi_imaging.spaces.neighbours import near_pairs
from csi_imaging.spaces.space import PointShape

Found = tuple[BlobFinder, list[Blob], list[Aperture]]


def find_blobs(fields: LinearFields, shape: PointShape, sky: ReportedSky) -> Found | None:
    """It needs no samples, so it can run beside their solves."""
    if fields.space.dimensions != 2:
        return None
    finder = BlobFinder(fields, shape, sky.diffuse, sky.levers[0] * sky.slope / fields.slope)
    marks = np.zeros(fields.space.shape, bool)
    for position in sky.points.positions:
        marks.flat[shape.within(position, finder.beam)[0]] = True
    blobs, apertures = finder.blobs(marks)
    return (finder, blobs, apertures) if blobs else None


def compact_sources(
    diffuse: Posterior, points: PointSources, found: Found | None, sky: ReportedSky, slow: SlowDirections
) -> CompactSources:
    """`diffuse` lacks the point sources, and `points` are all of those, in the solver's order."""
    fields, plain = slow.curvature.fields, CompactSources.of(points, len(diffuse.deviations))
    if found is None:
        return listed(plain)
    finder, blobs, apertures = found
    shape = finder.shape
    held = _measured(diffuse, finder, blobs, apertures)
    halos, cores = _halos(shape, held, plain, finder)
    held = _with_cores(held, halos, plain[cores])

    def covariance(amounts: Array) -> Array:
        """Of the fluxes, times these amounts."""
        space, layout, image = fields.space, slow.curvature.layout, np.zeros(fields.space.shape)
        for aperture, amount in zip(apertures, amounts, strict=True):
            image.flat[aperture.pixels] += amount * aperture.weights
        image, source = sky.slope * finder.smoothed(image), layout.vector()
        layout.split(source)[FIELDS][:] = [space.analyse(space.embed(image * lever)) for lever in sky.levers]
        gradients = (points.flux[:, None] * sky.point_gradients)[cores]
        if len(cores):
            layout.split(source)[POINTS][cores] = amounts[halos, None] * gradients
        solved = layout.split(slow.curvature.solve(source, relative=0.01, known=slow.known).vector)
        change = sum(
            lever * sky.model.pixels(row) for lever, row in zip(sky.levers, solved[FIELDS], strict=True)
        )
        image = finder.smoothed(sky.slope * change)
        fluxes = np.array([aperture.read(image) for aperture in apertures])
        if len(cores):
            fluxes[halos] += np.sum(gradients * solved[POINTS][cores], axis=1)
        return fluxes

    if temperature := sky.model.settings.temperature:
        drawn = held.flux_std**2
        groups = spread_groups(shape.cartesian(held.positions))
        solved = temperature * diagonal(partial(sky.model.team.map, covariance), groups, drawn)
        variances = unless_refuted(np.maximum(solved, drawn / 4), drawn, len(diffuse.deviations))
        held = replace(held, flux_std=np.maximum(np.sqrt(variances), held.flux / held.significance))
    major, error = held.axes()[0][:, 0], held.axes()[1][:, 0]
    held = replace(held, extended=major - error > finder.smoothing)
    measured = np.union1d(np.flatnonzero(held.flux > 2 * held.flux_std), halos)
    return listed(plain[np.setdiff1d(np.arange(len(points.flux)), cores)] + held[measured])


def _measured(
    diffuse: Posterior, finder: BlobFinder, blobs: list[Blob], apertures: list[Aperture]
) -> CompactSources:
    """The same filters on each sample give the errors."""
    flux, pixels = np.array([blob.flux for blob in blobs]), [blob.window.pixels for blob in blobs]
    filters, changes = (
        [blob.filters()[1:7].astype(np.float32) for blob in blobs],
        np.empty((len(diffuse.deviations), len(blobs), 7)),
    )
    for change, deviation in zip(changes, streamed(diffuse.deviations), strict=True):
        image = finder.smoothed(deviation.astype(float))
        change[:, 0] = [aperture.read(image) for aperture in apertures]
        change[:, 1:] = [rows @ image.flat[where] for rows, where in zip(filters, pixels, strict=True)]
    weights = [blob.profile * diffuse.mean.flat[blob.window.pixels].clip(1e-300) for blob in blobs]

    def means(image: Array) -> Array:
        return np.array([w @ image.flat[where] / w.sum() for w, where in zip(weights, pixels, strict=True)])

    spread = np.sqrt(np.mean(changes**2, axis=0))
    return CompactSources(
        positions=np.array([finder.position(blob) for blob in blobs]),
        position_std=spread[:, 1:3] / flux[:, None],
        flux=np.array([aperture.flux for aperture in apertures]),
        flux_std=spread[:, 0],
        flux_deviations=changes[..., 0],
        values={name: means(field.mean) for name, field in diffuse.fields.items()},
        value_deviations={
            n: np.array([means(each) for each in streamed(f.deviations)]) for n, f in diffuse.fields.items()
        },
        significance=np.array([finder.significance(blob) for blob in blobs]),
        given=np.zeros(len(blobs), bool),
        names=np.full(len(blobs), ""),
        moments=np.array([blob.covariance for blob in blobs]) - finder.smoothing**2 * np.eye(2),
        moment_deviations=(changes[..., 3:] / flux[:, None]).reshape(len(changes), -1, 2, 2),
        extended=np.zeros(len(blobs), bool),
    )


def _halos(
    shape: PointShape, blobs: CompactSources, points: PointSources, finder: BlobFinder
) -> tuple[Array, Array]:
    """Small blobs, and the point source that each lies on: one source, a little wider than the PSF.

    The PSF of photon counts is only roughly known, so a wider blob may be its error.
    """
    widest = finder.smoothing * (2 * AROUND if finder.has_shot_noise else 1)
    halos, cores, distance = near_pairs(shape, blobs.positions, points.positions, 2 * widest)
    sizes = np.sqrt(np.mean(blobs.axes()[0][halos] ** 2, axis=1))
    order = np.lexsort((distance, -points.flux[cores]))
    order = order[((sizes < widest) & (distance < np.hypot(sizes, finder.beam)))[order]]
    for side in (halos, cores):
        order = order[np.sort(np.unique(side[order], return_index=True)[1])]
    return halos[order], cores[order]


def _with_cores(blobs: CompactSources, halos: Array, cores: CompactSources) -> CompactSources:
    """The sums stand at the cores' places, with their values."""
    own = blobs[halos]
    assert own.flux_deviations is not None and cores.flux_deviations is not None
    flux, deviations = own.flux + cores.flux, own.flux_deviations + cores.flux_deviations
    share = (own.flux / flux)[:, None, None]
    sums = replace(
        cores,
        flux=flux,
        flux_std=np.sqrt(np.mean(deviations**2, axis=0)),
        flux_deviations=deviations,
        significance=np.hypot(own.significance, cores.significance),
        moments=share * own.moments,
        moment_deviations=share * own.moment_deviations,
    )
    order = np.arange(len(blobs.flux))
    order[halos] = len(order) + np.arange(len(halos))
    return (blobs + sums)[order]
