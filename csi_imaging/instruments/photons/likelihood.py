"""Photon counts: expected = efficiency × PSF ∗ (exposure × sky) + background, in each observation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.blur import Blur, NoBlur
from csi_imaging.instruments.photons.metric import GapBridge, PoissonMetric, Pool, Term, pools
from csi_imaging.model.likelihood import Likelihood, Metric, Misfit

LOOSELY_HELD = 10.0
"""`background_counts` for a scale that is hardly known (±32%). It keeps the scale finite in an
observation that is empty, or that the sky alone could explain."""
LEAST_EXPECTED = 1e-9
"""Counts a pixel. Below it the energy is continued as a parabola, so that it stays finite."""
SPARSE = 0.01
"""Counts a pixel. Without it one photon where almost none was expected would rule χ²."""


@dataclass(frozen=True, eq=False)
class CountsObservation:
    """Counts and their response. All arrays have the sky's shape and are finite."""

    counts: Array
    exposure: Array
    """Counts for a unit of the sky's pixel value: for an intensity, exposure times solid angle."""
    background: Array | float = 0.0
    """In counts."""
    psf: Blur = field(default_factory=NoBlur)
    mask: Array | None = None
    """True for the pixels whose counts are data. Those with no exposure never are."""
    background_counts: float = np.inf
    """If finite, the background's scale is fitted, and held near 1 as firmly as by this many counts."""
    efficiency: Array | float = 1.0
    """The part of the response that acts after the PSF, as a detector's gaps and bad pixels do."""

    @property
    def background_is_free(self) -> bool:
        return self.background_counts < np.inf

    @cached_property
    def used(self) -> Array:
        return (self.exposure * self.efficiency > 0) & (True if self.mask is None else self.mask)

    @property
    def background_total(self) -> float:
        return float(np.sum(self.background * self.used))

    def source_counts(self, sky: Array) -> Array:
        """Zero in the pixels that are not used."""
        return self.psf.apply(self.exposure * sky) * self.efficiency * self.used


def pearson_chi2(counts: Array, expected: Array) -> float:
    return float(np.sum(((counts - expected) ** 2 + SPARSE) / (expected + SPARSE)))


class Expected(NamedTuple):
    counts: Array
    """In the pixels that are used."""
    background_scale: float


class _Counts:
    """One observation, cut down to the pixels that are used."""

    def __init__(self, observation: CountsObservation) -> None:
        self.observation, self.used = observation, observation.used
        self._kept = slice(None) if self.used.all() else np.flatnonzero(self.used)  # A slice copies nothing.
        counts = observation.counts[self.used].astype(float)
        self.counts, self.hit = counts, np.flatnonzero(counts)
        self.background = np.broadcast_to(observation.background, self.used.shape)[self.used]
        self.efficiency = np.broadcast_to(observation.efficiency, self.used.shape)[self.used]
        self.held = observation.background_counts if observation.background_is_free else 0.0
        self.floor = max(LEAST_EXPECTED, observation.psf.undershoot * counts.max(initial=0))

    def expected(self, sky: Array) -> Expected:
        source = self.observation.psf.apply(self.observation.exposure * sky).ravel()[self._kept]
        source = source * self.efficiency
        scale = self._best_scale(source) if self.observation.background_is_free else 1.0
        return Expected(source + scale * self.background, scale)

    def _best_scale(self, source: Array) -> float:
        """Newton's method on scale × dH/d(scale), which is convex: from above it cannot overshoot."""
        counts, background = self.counts[self.hit], self.background[self.hit]
        source, total = np.maximum(source[self.hit], self.floor), self.background.sum() + self.held
        scale = (counts.sum() + self.held) / total
        for _ in range(100):
            expected = source + scale * background
            share = counts * background / expected
            step = (scale * (total - share.sum()) - self.held) / (total - share @ (source / expected))
            scale -= step
            if not abs(step) > 1e-10 * scale:
                break
        return float(scale)

    def energy(self, expected: Array, scale: float) -> tuple[float, Array]:
        """Half the deviance: each term is of order 1 at the fit, however many the counts."""
        counts, at_hits = self.counts[self.hit], expected[self.hit]
        safe = np.maximum(at_hits, self.floor)
        below = (at_hits - safe) / safe
        terms, slopes = expected.copy(), np.ones(len(expected))
        terms[self.hit] = at_hits - counts - counts * (np.log(safe / counts) + below - below**2 / 2)
        slopes[self.hit] -= counts / safe * (1 - below)
        energy = terms.sum() + self.held * (scale - 1 - np.log(scale))
        slopes *= self.efficiency
        return float(energy), self.observation.exposure * self.observation.psf.adjoint(self.image(slopes))

    def term(self, expected: Array, scale: float) -> Term:
        weight = self.image(self.efficiency**2 / np.maximum(abs(expected), self.floor))
        return Term(
            weight, self.image(scale * self.background / self.efficiency), self.observation.efficiency
        )

    def image(self, values: Array) -> Array:
        image = np.zeros(self.used.size)
        image[self._kept] = values
        return image.reshape(self.used.shape)


class PoissonLikelihood(Likelihood):
    """The joint likelihood of observations of one sky.

    A free background scale takes its best value at every sky, and the metric allows for it, so
    the sky's errors include the background's. `smooth` blurs an image over a few pixels; without
    it, data with gaps or masks are slow.
    """

    def __init__(
        self, observations: Sequence[CountsObservation], smooth: Callable[[Array], Array] | None = None
    ) -> None:
        self.observations = tuple(observations)
        self._parts = [_Counts(observation) for observation in self.observations]
        exposure = np.sum(
            [each.exposure * each.efficiency * each.used for each in self.observations], axis=0, dtype=float
        )
        self._bridge = GapBridge(exposure, smooth) if smooth else None
        self._last: tuple[Array, list[Expected]] | None = None

    def _expected(self, sky: Array) -> list[Expected]:
        """The solver asks for the energy, the misfit and the metric of one sky, so the last is kept."""
        last = self._last
        if last is None or not np.array_equal(last[0], sky):
            last = self._last = sky.copy(), [part.expected(sky) for part in self._parts]
        return last[1]

    def energy(self, sky: Array) -> tuple[float, Array]:
        total, gradient = 0.0, np.zeros(sky.shape)
        for part, expected in zip(self._parts, self._expected(sky), strict=True):
            energy, slope = part.energy(*expected)
            total += energy
            gradient += slope
        return (total if np.isfinite(total) else np.inf), gradient

    def metric(self, sky: Array) -> Metric:
        parts, expected = self._parts, self._expected(sky)
        factors = [pool.factor(parts[i].term(*expected[i]) for i in pool.members) for pool in self._pools]
        return PoissonMetric(factors, self._bridge)

    def misfit(self, sky: Array) -> Misfit:
        pairs = zip(self._parts, self._expected(sky), strict=True)
        chi2 = sum(pearson_chi2(part.counts, expected.counts.clip(0)) for part, expected in pairs)
        return Misfit(float(chi2), sum(len(part.counts) for part in self._parts))

    def level(self) -> float:
        counts = sum(part.counts.sum() for part in self._parts)
        excess = counts - sum(part.background.sum() for part in self._parts)
        exposure = sum(part.observation.exposure[part.used] @ part.efficiency for part in self._parts)
        return float(max(excess, np.sqrt(counts), 1) / exposure)

    def expected(self, sky: Array) -> list[Array]:
        """The counts that each observation should hold; zero in the pixels that are not used."""
        pairs = zip(self._parts, self._expected(sky), strict=True)
        return [part.image(expected.counts.clip(0)) for part, expected in pairs]

    def background_scales(self, sky: Array) -> list[float]:
        return [expected.background_scale for expected in self._expected(sky)]

    @cached_property
    def _pools(self) -> list[Pool]:
        parts = self.observations
        held = [part.background_counts for part in parts]
        return pools([part.exposure for part in parts], [part.psf for part in parts], held)
