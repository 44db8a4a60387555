"""The one decision of the search: a place holds a point source if the odds for that are better than even.

The alternatives are a resolved knot, and the field alone. How common points and knots of each flux are
is learned from the sky.
"""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.points import Points, sampled
from csi_imaging.search.evidence import AROUND, CONTRAST, FAINTEST, PSF_ERROR, Evidence, Verdicts
from csi_imaging.search.matched_filter import TINY
from csi_imaging.search.pairs import as_pairs
from csi_imaging.search.spikes import cut_out, paste_in
from csi_imaging.spaces.neighbours import near_pairs

LISTED = 4.5  # σ. Fainter sources are fitted, so that the field stays smooth, but not listed
HYSTERESIS = 2.0  # the log odds against a source at which it is dropped: else it comes and goes


@dataclass(frozen=True)
class Edit:
    field: Array
    points: Points
    kept: Array
    """Indices of the former sources, which come first."""
    rejected: Array
    decisive: bool
    """It changes a larger share of the listed sources than the run's tolerance."""


def density(flux: Array, known: Array, pixels: int) -> Array:
    """Objects a pixel and e-fold of flux, from the power law that fits the `known` brighter ones.

    One more is assumed, an e-fold brighter, so that a sky without any can gain its first.
    """
    faintness = np.sort(-np.log(known))
    brighter = np.searchsorted(faintness, -np.log(flux))
    e_folds = -np.r_[0, np.cumsum(faintness)][brighter] - brighter * np.log(flux)
    return (brighter + 1) ** 2 / (e_folds + 1) / pixels


def log_odds(verdicts: Verdicts, points: Array, knots: Array, pixels: int) -> Array:
    """For a point, in a sky that has points and knots of these fluxes."""
    of_points, of_knots = (np.log(density(verdicts.flux, known, pixels)) for known in (points, knots))
    return of_points - np.logaddexp(-verdicts.over_field, of_knots - verdicts.over_knot)


def decided(evidence: Evidence, rejected: Array, final: bool) -> Edit | None:
    """None if the sources stay as they are. No place in `rejected` is tried again.

    Until the verdict is `final`, more data may yet support a faint source. They cannot unresolve a wide one.
    """
    points, pixels, positive = evidence.points, evidence.diffuse.size, evidence.model.brightness.positive
    groups = [evidence.residual_peaks(), evidence.sources(), *([evidence.field_peaks()] if positive else [])]
    new, present, *held = evidence.weighed(*groups)
    in_residual, new = len(new), sum(held, new)
    swallowed = np.arange(len(new)) >= in_residual
    if evidence.has_shot_noise:  # A source's counts are its noise, so only its fit can show its width.
        new = replace(new, over_knot=np.full(len(new), np.inf))
    knots = new.flux[(swallowed == positive) & (new.over_knot < 0) & (new.significance > FAINTEST)]

    keep = log_odds(present, present.flux, knots, pixels) > -HYSTERESIS
    if evidence.has_shot_noise:  # A doubtful companion would take flux from a source that is a little wide.
        keep &= (present.significance > LISTED) | (evidence.unshared(points) > 1 - PSF_ERROR)
    lasting = np.vstack([rejected, points.positions[~keep & (final | (present.over_knot < 0))]])
    rejected = np.vstack([rejected, points.positions[~keep]])
    untried = np.ones(len(new), bool)
    untried[near_pairs(evidence.shape, new.positions, rejected, AROUND * evidence.beam)[0]] = False
    likely, born = np.zeros((2, len(new)), bool)
    # Each source that is found raises the odds for the fainter peaks.
    while True:
        known = np.r_[present.flux[keep], new.flux[born]]
        if not (more := untried & ~likely & (log_odds(new, known, knots, pixels) > 0)).any():
            break
        likely = likely | more
        born = _alone(evidence, new, likely, swallowed)
    split, members = _pairs(evidence, new[swallowed], new.positions[born], rejected)
    seeds = _seeds(evidence, new[~swallowed & ~likely & (positive and not final)])
    if keep.all() and not born.any() and not len(members) and not len(seeds):
        return None

    field = evidence.fields.block.coefficients[0]
    if positive and not keep.all():
        field = paste_in(evidence, field, points[~keep], evidence.beam / AROUND)
    if len(seeds):
        field = paste_in(evidence, field, seeds, evidence.beam)
    if len(taken := np.vstack([new.positions[born & swallowed], split])):
        field = cut_out(evidence, field, taken)
    added = new[born]
    flux = np.where(swallowed[born], added.flux, np.minimum(added.flux, _available(evidence, added)))
    changes = np.sum(np.r_[present.significance[~keep], added.significance] > LISTED) + len(members)
    return Edit(
        field=field,
        points=points[keep] + evidence.population.members(Points(added.positions, flux) + members),
        kept=np.flatnonzero(keep),
        rejected=lasting,
        decisive=changes > evidence.model.settings.tolerance * len(points),
    )


def _seeds(evidence: Evidence, peaks: Verdicts) -> Points:
    """Resolved peaks of the residual, on a field that is too faint to feel them.

    The data pull at ln s in proportion to s. Left alone, such a field rises only as a whole, into a pedestal.
    """
    beneath = evidence.area * sampled(evidence.shape, peaks.positions, evidence.diffuse)
    peaks = peaks[
        (peaks.over_knot < 0) & (peaks.significance > 2 * LISTED) & (peaks.flux > CONTRAST * beneath)
    ]
    return Points(peaks.positions, peaks.flux)


def _pairs(evidence: Evidence, peaks: Verdicts, born: Array, rejected: Array) -> tuple[Array, Points]:
    """The knots that are tried as pairs, and their members. A place may have failed once, as one source."""
    shape, reach = evidence.shape, AROUND * evidence.beam
    places = peaks.positions[(peaks.over_knot < 0) & (peaks.significance > 2 * LISTED)]
    tried = np.vstack([rejected, *2 * [evidence.points.positions, born]])
    places = places[np.bincount(near_pairs(shape, places, tried, reach)[0], minlength=len(places)) < 2]
    first, second, _ = near_pairs(shape, places, places, reach)
    places = np.delete(places, second[second > first], axis=0)
    if not len(places) or evidence.space.dimensions != 2:
        return places[:0], Points(places[:0], np.zeros(0))
    thin, members = as_pairs(evidence, places)
    return places[thin], members


def _alone(evidence: Evidence, new: Verdicts, chosen: Array, swallowed: Array) -> Array:
    """Of peaks that lie together, only the likeliest. A swallowed one comes first, to clear the field."""
    order = np.flatnonzero(chosen)
    order = order[np.lexsort((-new.over_field[order], ~swallowed[order]))]
    positions, alone = new.positions[order], chosen.copy()
    first, second, _ = near_pairs(evidence.shape, positions, positions, AROUND * evidence.beam)
    alone[order[second[second > first]]] = False
    return alone


def _available(evidence: Evidence, new: Verdicts) -> Array:
    """The flux that the residual and the diffuse sky beneath can give a new source at once."""
    residual, sensitivity, beneath = (
        abs(sampled(evidence.shape, new.positions, image))
        for image in (evidence.residual, evidence.sensitivity, evidence.diffuse)
    )
    return residual / (sensitivity**2 * evidence.fields.point_diagonal[0] + TINY) + beneath * evidence.area
