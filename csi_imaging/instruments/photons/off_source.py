"""Background scales from the parts of a field that show no emission.

A Cherenkov telescope sees cosmic rays and gamma rays through nearly the same acceptance, so a
uniform sky and a higher background look alike. Its fluxes are by convention the excess over the
empty part of the field, and that fixes each run's scale.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import MapGrid
from csi_imaging.data.psf import GaussianPsf
from csi_imaging.instruments.kernels import blur_on
from csi_imaging.instruments.photons.likelihood import LOOSELY_HELD, CountsObservation
from csi_imaging.instruments.photons.residual import smoothed_significance

WIDTHS = np.radians([0.05, 0.15])
"""σ of the Gaussians that emission is sought with: a PSF's core, and a nebula."""
DETECTED = 4.0
"""Chance excesses that are left out would bias the scales low. At 4σ there are hardly any."""
MARGIN = np.radians(0.3)
"""Around emission, for the PSF's tail."""
ROUNDS = 4


def empty_field(runs: Sequence[CountsObservation], grid: MapGrid) -> Array:
    """The observed pixels that show no emission."""
    counts = np.sum([run.counts * run.used for run in runs], axis=0)
    seen = np.any([run.used for run in runs], axis=0)
    empty = np.asarray(seen)
    for _ in range(ROUNDS):
        expected = np.sum([_scale([run], empty)[0] * run.background * run.used for run in runs], axis=0)
        empty = seen & ~_emission(counts, expected, seen, grid)
    return empty


def anchored(run: CountsObservation, empty: Array) -> tuple[CountsObservation, float]:
    """With its background scaled, and the scale. It stays free within the off-source counts' error."""
    scale, held = _scale([run], empty)
    return replace(run, background=scale * run.background, background_counts=held), scale


def anchored_together(runs: Sequence[CountsObservation], empty: Array) -> list[CountsObservation]:
    """For runs with too few counts to show the error that their background models share."""
    common, _ = _scale(runs, empty)
    return [anchored(replace(run, background=common * run.background), empty)[0] for run in runs]


def _scale(runs: Sequence[CountsObservation], empty: Array) -> tuple[float, float]:
    """The scale, and the counts that it rests on."""
    counts = sum(float(run.counts[run.used & empty].sum()) for run in runs) + LOOSELY_HELD
    modelled = sum(float(np.sum(run.background * (run.used & empty))) for run in runs)
    return counts / (modelled + LOOSELY_HELD), counts


def _emission(counts: Array, expected: Array, seen: Array, grid: MapGrid) -> Array:
    found = np.zeros(counts.shape, bool)
    for width in WIDTHS:
        found |= seen & (smoothed_significance(counts, expected, grid, width / grid.spacing[0]) > DETECTED)
    # A blurred region falls to 1% at one FWHM beyond its edge.
    spread = blur_on(grid, GaussianPsf(MARGIN)).apply(found.astype(float))
    return found | (spread > 0.01)
