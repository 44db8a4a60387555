"""The paper's operator probing: D̂ and Tr(P D) from random vectors, clipped to what a posterior allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.model.field_block import FIELDS
from csi_imaging.model.model import Stream


@dataclass(frozen=True)
class Traces:
    """At temperature 1, and without the constant mode."""

    variance: Array
    """The brightness's D̂, between 0 and the prior's."""
    measured: Array
    """γ = ϱ − Tr(P D) e^−t′ for each field and band, between 0 and ϱ."""
    converged: bool
    applications: int


def probe_traces(curvature: Curvature, count: int, tolerance: float) -> Traces:
    """The average of (Φ^½ ξ)(D Φ^−½ ξ)† over white ξ is D. The ξ are the same in every iteration.

    Without the roots of Φ, the large scales' variance would drown that of all other bands in noise.
    """
    model, space, root = curvature.model, curvature.model.space, curvature.fields.prior_precision**-0.5
    bands, varying = model.bands, space.wavenumber > 0

    def band_sums(rows: Array) -> Array:
        return np.array([bands.ring_sums(row) for row in rows]) @ bands.hats

    def probe(i: int) -> tuple[Array, Array, Array, bool, int]:
        white = varying * model.white(Stream.TRACES, i)
        solution = curvature.solve(curvature.layout.vector(**{FIELDS: white / root}), absolute=tolerance)
        answer = varying * curvature.layout.split(solution.vector)[FIELDS]
        return (
            model.pixels(root[0] * white[0]) * model.pixels(answer[0]),
            band_sums(white * answer / root),
            band_sums(white**2),
            solution.converged,
            solution.applications,
        )

    totals: list[Any] = [0.0] * 5
    for parts in model.team.map(probe, range(count)):
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    variance, unseen, drawn, converged, applications = map(np.asarray, totals)
    # Counting against the power that was drawn, and not its average ϱ, makes an unseen band exact.
    unseen_share = unseen / np.maximum(drawn, 1e-300)
    return Traces(
        variance=(variance / count).clip(0, curvature.fields.local().prior_variance),
        measured=bands.modes * (1 - unseen_share.clip(0, 1)),
        converged=bool(converged == count),
        applications=int(applications),
    )
