"""Finding point sources in the residual, and dropping those that the data stop supporting."""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.field import FieldEnergy, Location
from csi_imaging.free.points import Points, PointSearch, sampled

THRESHOLD = 5.0  # σ
EARLY_THRESHOLD = 3.0  # while annealing: the field would swallow a source before it reached 5σ
SIDELOBE = 0.5  # of the highest peak: a lower one may be its echo, and waits an iteration
CLOSEST = 2.0  # pixels
RETRIES = 2
HYSTERESIS = 0.9  # of the threshold, for a source to stay: else one at the threshold comes and goes
MOST_CANDIDATES = 2000
KNOT = 0.3  # of its flux: a source on a larger bump of the diffuse sky is that bump's tip


@dataclass(frozen=True)
class Edit:
    points: Points
    kept: Array
    """Indices of the former sources, which come first."""
    rejected: Array
    changed: bool


def edit_points(
    search: PointSearch,
    energy: FieldEnergy,
    here: Location,
    curvature: Curvature,
    rejected: Array,
    annealing: bool,
) -> Edit:
    """Judge the present sources and the residual's peaks together, by one rule."""
    shape, points = search.shape, here.points
    threshold = EARLY_THRESHOLD if annealing else THRESHOLD
    positions, flux = _candidates(search, here, curvature, threshold)
    fresh = (shape.distances(positions, points.positions) > CLOSEST).all(axis=1)
    fresh &= (shape.distances(positions, rejected) < CLOSEST).sum(axis=1) < RETRIES
    trial = replace(
        points,
        positions=np.vstack([points.positions, positions[fresh]]),
        flux=np.r_[points.flux, flux[fresh]],
    )
    if not len(trial):
        return Edit(points, np.arange(0), rejected, False)

    sigmas = _significance(search, energy, here.diffuse, trial, curvature.local.point_response)
    old = np.arange(len(trial)) < len(points)
    keep = sigmas > threshold * np.where(old, HYSTERESIS, 1)
    if not annealing:  # until then, a bump may be the source itself, swallowed before it was found
        bump = sampled(shape, trial.positions, _bumps(curvature, here.diffuse))
        keep &= (bump < KNOT * trial.flux) | (~old & (sigmas > 2 * THRESHOLD))
    keep &= old | (sigmas > SIDELOBE * sigmas.max(where=keep & ~old, initial=0))
    stronger = keep & (sigmas > sigmas[:, None])
    keep &= ~(stronger & (shape.distances(trial.positions, trial.positions) < CLOSEST)).any(axis=1)
    keep[: points.given] = True
    if not annealing:
        rejected = np.vstack([rejected, trial.positions[old & ~keep]])
    edited = replace(trial, positions=trial.positions[keep], flux=trial.flux[keep])
    return Edit(edited, np.flatnonzero(keep & old), rejected, bool((keep != old).any()))


def _candidates(
    search: PointSearch, here: Location, curvature: Curvature, threshold: float
) -> tuple[Array, Array]:
    """Positions and fluxes at the highest peaks of the matched-filtered residual."""
    root_precision = curvature.sensitivity * np.sqrt(curvature.local.point_response)
    score = np.divide(-here.sky_gradient, root_precision, np.zeros(here.sky.shape), where=root_precision > 0)
    peaks = curvature.space.peaks(score)
    peaks = peaks[score.flat[peaks] > threshold]
    peaks = peaks[np.argsort(-score.flat[peaks])[:MOST_CANDIDATES]]
    return search.shape.positions(peaks), score.flat[peaks] / root_precision.flat[peaks]


def _bumps(curvature: Curvature, diffuse: Array) -> Array:
    """The flux of the point source that would bend the dirty image as the diffuse sky does."""
    space = curvature.space
    bend = curvature.response * space.cycles**2
    bend /= bend @ space.multiplicity / space.domain_size
    return space.crop(space.synthesise(bend * space.analyse(space.extend(diffuse, fade=False))))


def _significance(
    search: PointSearch, energy: FieldEnergy, diffuse: Array, points: Points, response: Array
) -> Array:
    """Flux over its error, with the field free to mimic the source.

    Shot noise grows with the flux. Taken at a third of it, the square is near the likelihood ratio.
    """
    model = energy.model
    metric = energy.likelihood.metric(model.with_points(diffuse, replace(points, flux=points.flux / 3)))
    precision = energy.weight_scale * metric.local(model.space)[0] ** 2 * response
    return points.flux * np.sqrt(sampled(search.shape, points.positions, precision))
