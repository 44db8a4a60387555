"""The paper's operator probing: D̂ and Tr(P D) from random vectors, clipped to what a posterior allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature

PURPOSE = 100  # of the generator: none that the samples use
CG_LIMIT = 300


@dataclass(frozen=True)
class Traces:
    """At temperature 1, and without the constant mode."""

    variance: Array
    """D̂, between 0 and the prior's."""
    measured: Array
    """γ = ϱ − Tr(P D) e^−t′ for each band, between 0 and ϱ."""
    converged: bool
    applications: int


def prior_variance(curvature: Curvature) -> float:
    """Φ̂, without the constant mode."""
    space = curvature.space
    return float(space.multiplicity @ (curvature.power * (space.wavenumber > 0)) / space.domain_size)


def probe_traces(curvature: Curvature, count: int, tolerance: float) -> Traces:
    """The average of (Φ^½ ξ)(D Φ^−½ ξ)† over white ξ is D. The ξ are the same in every iteration.

    Without the roots of Φ, the large scales' variance would drown that of all other bands in noise.
    """
    model, space, root = curvature.model, curvature.space, np.sqrt(curvature.power)
    bands, varying = model.spectrum.bands, space.wavenumber > 0
    sources = (0, len(curvature.pull_back(np.zeros(space.shape))) - len(root))

    def probe(i: int) -> tuple[Array, Array, Array, bool, int]:
        white = varying * space.white(model.generator(PURPOSE, i))
        solution = curvature.solve(np.pad(white / root, sources), absolute=tolerance, limit=CG_LIMIT)
        answer = varying * curvature.split(solution.vector)[0]
        return (
            space.crop(space.synthesise(root * white) * space.synthesise(answer)),
            bands.ring_sums(white * answer / root) @ bands.hats,
            bands.ring_sums(white**2) @ bands.hats,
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
        variance=(variance / count).clip(0, prior_variance(curvature)),
        measured=bands.modes * (1 - unseen_share.clip(0, 1)),
        converged=bool(converged == count),
        applications=int(applications),
    )
