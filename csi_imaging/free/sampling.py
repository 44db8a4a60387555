"""Posterior residuals y, from D⁻¹y = Φ⁻¹ξ + n with ξ drawn from the prior and n from the metric."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.conjugate_gradient import Solution, Subspace
from csi_imaging.free.contracts import Metric
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.model import Model

PROBES, CG_LIMIT = 2, 300
SAMPLE_TOLERANCE = 0.03  # squared standard deviations for each measured mode; less with over 16 samples
LARGEST_SPECTRAL_DRAW = 2.0  # in ln P: beyond it, neither the Gaussian nor the linear response holds
SLOW_TRADE = 2.5  # the `Curvature.mimicry` under which a source converges with all else
FLUX_SOLVES = 3  # one solve cannot tell apart sources that trade flux with the field equally easily
RECYCLED_STEPS = 80  # such a solve keeps every direction, so its cost grows as the square of this
PRIOR, NOISE, POINTS, SPECTRUM = range(4)  # what a generator is for


@dataclass(frozen=True)
class Probing:
    residuals: Array
    measured: Array
    """γ, for each band."""
    mock_gradients: Array
    """What the weighted likelihood's gradient would look like if the model were true."""
    converged: bool
    applications: int


class Prober:
    """Counts measured modes with fixed random numbers, so that the iteration can converge."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.white = np.array([model.space.white(model.generator(PRIOR, i)) for i in range(PROBES)])
        self._metric: Metric | None = None
        self._noise: list[Array] = []

    def noise(self, metric: Metric) -> list[Array]:
        if metric is not self._metric:
            model, self._metric = self.model, metric
            self._noise = model.side_by_side(lambda i: metric.draw(model.generator(NOISE, i)), range(PROBES))
        return self._noise

    def probe(self, curvature: Curvature, starts: Array, tolerance: float) -> Probing:
        """z = ξ − y is what the data would measure of ξ, and γ = ϱ |z|² / (|z|² + |y|²)."""
        model, noise, weight = self.model, self.noise(curvature.metric), curvature.root_weight

        def solve(i: int) -> tuple[Array, Array, bool, int]:
            source = curvature.random_source(self.white[i], noise[i], model.generator(POINTS, i))
            missing = source - curvature.apply(starts[i].astype(np.float32))
            solution = curvature.solve(missing, absolute=tolerance, limit=CG_LIMIT)
            residual = starts[i] + solution.vector
            change = weight * curvature.sky_change(residual.astype(np.float32))
            seen = curvature.metric.apply(change.astype(np.float32))
            return residual, weight * (noise[i] - seen), solution.converged, solution.applications + 2

        residuals, mocks, converged, counts = map(
            np.array, zip(*model.side_by_side(solve, range(PROBES)), strict=True)
        )
        bands, whitened = (
            model.spectrum.bands,
            residuals[:, : len(curvature.power)] / np.sqrt(curvature.power),
        )
        unseen, seen = (
            bands.ring_sums(np.sum(x**2, axis=0)) @ bands.hats for x in (whitened, self.white - whitened)
        )
        measured = bands.modes * seen / np.maximum(seen + unseen, 1e-300)
        return Probing(residuals, measured, mocks, bool(converged.all()), int(counts.sum()))


def draw_residuals(
    curvature: Curvature, mean: Array, spectral_covariance: Array | None, measured_modes: float
) -> Iterator[Solution]:
    """Samples less the mean m. Each has its own draw δt of the spectrum, if that is uncertain.

    δt scales the prior's draw, and moves the mean by D Φ⁻¹ δt m: both go into the one solve.
    """
    model, bands = curvature.model, curvature.model.spectrum.bands
    known = _slow_directions(curvature)
    shifts = (
        None if spectral_covariance is None else _spectral_draws(model, spectral_covariance, measured_modes)
    )

    def draw(i: int) -> Solution:
        white = model.space.white(model.generator(PRIOR, i))
        if shifts is not None:
            shift = bands.spread(bands.hats @ shifts[i], 0)
            white = white * np.exp(shift / 2) + shift * mean / np.sqrt(curvature.power)
        noise = curvature.metric.draw(model.generator(NOISE, i))
        source = curvature.random_source(white, noise, model.generator(POINTS, i))
        tolerance = SAMPLE_TOLERANCE * measured_modes * min(1, 16 / model.settings.samples)
        return curvature.solve(source, absolute=tolerance, limit=CG_LIMIT, known=known)

    return (model.sample_map or model.pool.map)(draw, range(model.settings.samples))


def _spectral_draws(model: Model, covariance: Array, measured_modes: float) -> Array:
    """δt for each sample, centred so that the drawn powers average to their posterior mean.

    Data bound a barely measured band from above only. Draws symmetric in ln P would raise its mean power.
    The level of all bands is known from n modes, whose mean power is about exp(2/n) times the likeliest.
    """
    white = model.generator(SPECTRUM).standard_normal((model.settings.samples, len(covariance)))
    shifts = (white @ np.linalg.cholesky(covariance).T).clip(-LARGEST_SPECTRAL_DRAW, LARGEST_SPECTRAL_DRAW)
    return shifts - np.log(np.exp(shifts).mean(axis=0)) + min(2 / measured_modes, 1)


def _slow_directions(curvature: Curvature) -> Subspace | None:
    """What a loose solve would leave out: the total flux, and each source's trade with the sky beneath it."""
    sources = [curvature.pull_back(np.ones(curvature.space.shape))]
    slow, variance = np.flatnonzero(curvature.mimicry > SLOW_TRADE), curvature.point_variance[:, 0]
    for group in (slow[first::FLUX_SOLVES] for first in range(min(len(slow), FLUX_SOLVES))):
        sources.append(np.zeros(len(sources[0])))
        curvature.split(sources[-1])[1][group, 0] = variance[group] ** -0.5
    known = None
    for source in sources:
        solution = curvature.solve(source, relative=1e-3, limit=RECYCLED_STEPS, known=known, recycle=True)
        if solution.troublesome is not None:
            known = (solution.troublesome if known is None else known + solution.troublesome).mended()
    return known
