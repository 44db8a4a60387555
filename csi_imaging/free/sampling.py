"""Posterior residuals y, from D⁻¹y = Φ⁻¹ξ + n with ξ drawn from the prior and n from the metric."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.measured_modes import TIGHTEST
from csi_imaging.linalg.conjugate_gradient import Solution, Subspace
from csi_imaging.model.model import Stream

SAMPLE_TOLERANCE = 0.03  # squared standard deviations for each measured mode; less with over 16 samples
LARGEST_SPECTRAL_DRAW = 2.0  # in ln P: beyond it, neither the Gaussian nor the linear response holds
RECYCLED_STEPS = 80  # a solve that is recycled keeps every direction, so its cost grows as the square of this


def draw_residuals(
    curvature: Curvature,
    means: Array,
    shifts: Sequence[Array | None],
    measured_modes: float,
    error_modes: Sequence[Array],
    known: Subspace | None,
) -> Iterator[Solution]:
    """Samples less the mean m. `shifts` are each field's draws δt, if its spectrum is uncertain.

    δt scales the prior's draw, and moves the mean by D Φ⁻¹ δt m: both go into the one solve.
    """
    model, bands, count = curvature.model, curvature.model.bands, curvature.model.settings.samples
    pulls = means * np.sqrt(curvature.fields.prior_precision)

    def source(i: int) -> Array:
        white = model.white(Stream.PRIOR, i)
        for row, pull, drawn in zip(white, pulls, shifts, strict=True):
            if drawn is not None:
                shift = bands.hats @ drawn[i]
                row *= bands.spread(np.exp(shift / 2), 1)
                row += bands.spread(shift, 0) * pull
        noise = curvature.metric.draw(rng := model.generator(Stream.NOISE, i))
        for mode in error_modes:
            noise = noise + rng.standard_normal() * mode
        return curvature.random_source(white, noise, model.generator(Stream.POINTS, i))

    tolerance = SAMPLE_TOLERANCE * max(model.tightness, TIGHTEST) * measured_modes * min(1, 16 / count)

    def draw(i: int) -> Solution:
        return curvature.solve(source(i), absolute=tolerance, known=known)

    return (model.sample_map or model.team.map)(draw, range(count))


def spectral_draws(rng: np.random.Generator, count: int, covariance: Array, measured_modes: float) -> Array:
    """δt for each sample, centred so that the drawn powers average to their posterior mean.

    Data bound a barely measured band from above only. Draws symmetric in ln P would raise its mean power.
    The level of all bands is known from n modes, whose mean power is about exp(2/n) times the likeliest.
    """
    white = rng.standard_normal((count, len(covariance)))
    shifts = (white @ np.linalg.cholesky(covariance).T).clip(-LARGEST_SPECTRAL_DRAW, LARGEST_SPECTRAL_DRAW)
    return shifts - np.log(np.exp(shifts).mean(axis=0)) + 2 / max(measured_modes, 2)


class SlowDirections:
    """What a loose solve would leave out. Precise solves find it, and later ones take it out first."""

    def __init__(self, curvature: Curvature) -> None:
        self.curvature = curvature
        self.known: Subspace | None = None

    def solve(self, source: Callable[[int], Array], count: int) -> Iterator[Array]:
        """For so many sources. Each pair is solved side by side, and learns from the pairs before it."""
        for first in range(0, count, 2):
            pair, known = range(count)[first : first + 2], self.known
            for vector, found in self.curvature.model.team.map(partial(self._solved, source, known), pair):
                self.known = _extended(self.known, found)
                yield vector

    def _solved(
        self, source_of: Callable[[int], Array], known: Subspace | None, index: int
    ) -> tuple[Array, Subspace | None]:
        solve = partial(self.curvature.solve, source_of(index), relative=1e-3)
        first = solve(known=known, limit=RECYCLED_STEPS, recycle=True)
        last = first if first.converged else solve(known=_extended(known, first.troublesome))
        return last.vector, first.troublesome


def _extended(known: Subspace | None, found: Subspace | None) -> Subspace | None:
    return known if found is None else (found if known is None else known + found).mended()
