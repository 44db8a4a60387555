"""Posterior residuals y, from D⁻¹y = Φ⁻¹ξ + n with ξ drawn from the prior and n from the metric."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.contracts import Metric
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.model import Model

PROBES = 2
CG_LIMIT = 300
PRIOR, NOISE, POINTS, SPECTRUM = range(4)  # what a generator is for


@dataclass(frozen=True)
class Probing:
    residuals: Array
    measured: Array
    """γ, for each band."""
    gradient_power: float
    """The squared length that the weighted likelihood's gradient should have, over the weight scale."""
    converged: bool
    applications: int


class Prober:
    """Counts measured modes with fixed random numbers, so that the iteration can converge."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.white = [model.space.white(model.generator(PRIOR, i)) for i in range(PROBES)]
        self._metric: Metric | None = None
        self._noise: list[Array] = []

    def noise(self, metric: Metric) -> list[Array]:
        if metric is not self._metric:
            self._metric = metric
            self._noise = self.model.side_by_side(
                lambda i: metric.draw(self.model.generator(NOISE, i)), range(PROBES)
            )
        return self._noise

    def probe(self, curvature: Curvature, starts: Array, tolerance: float) -> Probing:
        """z = ξ − y is what the data would measure of ξ, and γ = ϱ |z|² / (|z|² + |y|²)."""
        bands, root = self.model.spectrum.bands, np.sqrt(curvature.power)
        noise = self.noise(curvature.metric)

        def solve(i: int) -> tuple[Array, Array, Array, float, bool, int]:
            source = curvature.random_source(self.white[i] / root, noise[i], self.model.generator(POINTS, i))
            start = starts[i]
            solution = curvature.solve(source - curvature.apply(start), absolute=tolerance, limit=CG_LIMIT)
            residual = start + solution.vector
            whitened = curvature.split(residual)[0] / root
            seen = curvature.metric.apply(
                (curvature.root_weight * curvature.sky_change(residual)).astype("f")
            )
            return (
                residual,
                bands.ring_sums(whitened**2) @ bands.hats,
                bands.ring_sums((self.white[i] - whitened) ** 2) @ bands.hats,
                float(np.sum((noise[i] - seen) ** 2)),
                solution.converged,
                solution.applications + 2,
            )

        residuals, unseen, seen, powers, converged, counts = zip(
            *self.model.side_by_side(solve, range(PROBES)), strict=True
        )
        measured = bands.modes * sum(seen) / np.maximum(sum(seen) + sum(unseen), 1e-300)
        return Probing(np.array(residuals), measured, float(np.mean(powers)), all(converged), sum(counts))
