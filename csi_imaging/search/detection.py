"""Finding point sources in the residual, and dropping those that the data stop supporting."""

import math
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.free_energy import FreeEnergy, Location
from csi_imaging.model.block import sky_of
from csi_imaging.model.point_block import PointBlock, Population
from csi_imaging.model.points import Points, PointSearch, home_pixels, interpolated, sampled
from csi_imaging.search.spikes import cut_out, find_spikes, paste_in

THRESHOLD = 5.0  # σ
EARLY_THRESHOLD = 4.0  # while annealing: the field would swallow a source before it reached 5σ
FEW, LOWEST_THRESHOLD = 2, 2.5  # with more sources than this it falls, down to this
HYSTERESIS = 0.9  # of the threshold, for a source to stay: else one at the threshold comes and goes
SIDELOBE = 0.3  # of the highest peak: a lower one may be its echo, and waits an iteration
AROUND = 4.0  # beams over which the residual's own scatter is taken
MOST_CANDIDATES = 2000

# A resolved knot is no point. Widths are in units of the beam's standard deviation.
WIDE, WIDE_SIGMAS = 0.3, 2.5  # it is this wide, and surely enough
KNOT = 0.3  # or it sits on a bump of the diffuse sky that holds this share of its flux
CLOSEST, COMPANION = 1.4, 0.1  # or it has a neighbour this near, with this share of its flux


@dataclass(frozen=True)
class Edit:
    field: Array
    points: Points
    kept: Array
    """Indices of the former sources, which come first."""
    rejected: Array
    changed: bool


def _early_threshold(sources: int) -> float:
    """The more sources a sky has shown, the better the odds that a peak is one more."""
    return math.sqrt(max(EARLY_THRESHOLD**2 - 2 * math.log(max(sources / FEW, 1)), LOWEST_THRESHOLD**2))


class Detector:
    """Judges the present sources and the residual's peaks by one set of rules."""

    def __init__(
        self,
        search: PointSearch,
        energy: FreeEnergy,
        here: Location,
        curvature: Curvature,
        mocks: Array,
        population: Population,
        points: Points,
    ) -> None:
        self.search, self.shape, self.population, self.points = search, search.shape, population, points
        self.likelihood, self.root_weight = energy.likelihood, curvature.root_weight
        self.fields = fields = curvature.fields
        self.model, self.space, self.local = fields.model, fields.space, fields.local()
        self.field, self.diffuse = here.fields.coefficients[0], here.fields.diffuse
        self.gradient = fields.metric.projected(here.sky_gradient)
        self.beam = float(np.sqrt(fields.point_diagonal[0] / fields.point_diagonal[1]))
        self.closest = max(CLOSEST * self.beam, 2.0)
        # The residual's variance is also a source's precision. The ladder understates it at sharp peaks.
        mock_variance = self.space.crop(
            self.space.blur(self.space.embed(np.mean(mocks**2, axis=0)), self.beam)
        )
        self.variance = np.maximum(fields.sensitivity**2 * self.local.point_response, mock_variance / 3)

    def edit(self, rejected: Array, annealing: bool) -> Edit:
        edit = self._judged(rejected, annealing)
        if not self.model.brightness.positive:
            return edit
        spikes = find_spikes(self.search, self.fields, self.beam)
        spikes = spikes[self._untried(spikes, edit.points, edit.rejected)]
        if not len(spikes):
            return edit
        field, freed = cut_out(self.search, edit.field, self.fields, self.beam, spikes)
        # Each place is cut out once at most, so it counts as tried already.
        return Edit(
            field,
            edit.points + self.population.members(freed),
            edit.kept,
            np.vstack([edit.rejected, spikes]),
            True,
        )

    def _untried(self, positions: Array, present: Points, rejected: Array) -> Array:
        tried = np.vstack([present.positions, rejected])
        return self.shape.distances(positions, tried).min(axis=1, initial=np.inf) > self.closest

    def _judged(self, rejected: Array, annealing: bool) -> Edit:
        points = self.points
        threshold = _early_threshold(len(points)) if annealing else THRESHOLD
        trial = points + self.population.members(self._candidates(threshold, rejected))
        if not len(trial):
            return Edit(self.field, points, np.arange(0), rejected, False)
        old, sigmas = np.arange(len(trial)) < len(points), self._significance(trial)
        keep = sigmas > threshold * np.where(old, HYSTERESIS, 1)
        wide = old & self._wide(trial) if old.any() else old  # only a fitted source shows its width
        keep &= ~wide
        if not annealing:  # until then, a bump may be the source itself, swallowed before it was found
            keep &= (self._bumps(trial) < KNOT * trial.flux) | (~old & (sigmas > 2 * THRESHOLD))
            keep &= sigmas * self._discount(trial) > threshold * HYSTERESIS
        keep &= old | (sigmas > SIDELOBE * sigmas.max(where=keep & ~old, initial=0))
        near = self.shape.distances(trial.positions, trial.positions) < self.closest
        np.fill_diagonal(near, False)
        crowded = (near & (keep | old) & (trial.flux > COMPANION * trial.flux[:, None])).any(axis=1)
        keep &= ~crowded
        keep[: points.given] = True
        failed = old & ~keep & (wide | crowded | (not annealing))
        rejected = np.vstack([rejected, trial.positions[failed]])
        edited = replace(trial, flux=self._first_flux(trial, old))[keep]
        field, lost = self.field, old & ~keep
        if lost.any() and self.model.brightness.positive:
            field = paste_in(self.search, self.fields, self.beam, trial[lost])
        return Edit(field, edited, np.flatnonzero(keep & old), rejected, bool((keep != old).any()))

    def _candidates(self, threshold: float, rejected: Array) -> Points:
        """The highest peaks of the matched-filtered residual, where no source is or has failed."""
        noise = np.sqrt(self.variance)
        score = np.divide(-self.gradient, noise, np.zeros(noise.shape), where=self.fields.sensitivity > 0)
        # Where the fit has not settled, or the model does not hold, the score scatters by more than 1.
        space, size = self.space, abs(score).astype(np.float32)
        scatter = space.crop(space.blur(space.extend(size, fade=False), AROUND * self.beam)) * np.sqrt(
            np.pi / 2
        )
        peaks = space.peaks(score, score > threshold * np.maximum(scatter, 1))
        peaks = peaks[np.argsort(-score.flat[peaks])[:MOST_CANDIDATES]]
        positions = self.shape.positions(peaks)
        fresh = self._untried(positions, self.points, rejected)
        return Points(positions[fresh], (score.flat[peaks] / noise.flat[peaks])[fresh])

    def _significance(self, points: Points) -> Array:
        """Flux over its error, with the field free to mimic the source.

        Shot noise grows with the flux. Taken at a third of it, the square is near the likelihood ratio.
        """
        block = self.fields.block
        third = PointBlock(self.model, self.shape, self.population, replace(points, flux=points.flux / 3))
        metric = self.likelihood.metric(sky_of([block, third]))
        sensitivity = self.root_weight * block.local_metric(metric).sensitivity
        precision = self.variance * (sensitivity / (self.fields.sensitivity + 1e-300)) ** 2
        return points.flux * np.sqrt(self._at(points, precision))

    def _discount(self, points: Points) -> Array:
        """The factor on a significance for the heavy tail of a log-normal field.

        To hold the flux, it need rise by ln(1 + x) and not x: as if it were x / ln(1 + x) times brighter.
        """
        if not self.model.brightness.positive:
            return np.ones(len(points))
        homes = home_pixels(self.shape, points.positions)
        area = (2 * np.pi * max(0.7 * self.beam, 1.0) ** 2) ** (self.space.dimensions / 2)
        x = (points.flux / (area * self.diffuse.flat[homes])).clip(1e-6, 1e12)
        return np.sqrt(self.local.point_response_ratio(homes, np.log(x / np.log1p(x))))

    def _wide(self, points: Points) -> Array:
        """A score test: blurring a source to the variance v takes flux × v k²/2 from each mode."""
        square = self.model.squared_frequency
        homes = home_pixels(self.shape, points.positions)
        plain, second, fourth = (self.local.free_response(square**n, homes) for n in range(3))
        gradient = self.gradient
        pull = interpolated(self.shape, points.positions, self._filtered(gradient, square))
        pull -= second / plain * interpolated(self.shape, points.positions, gradient)
        precision = self._at(points, self.variance) * (fourth / plain - (second / plain) ** 2)
        significant = pull > WIDE_SIGMAS * np.sqrt(precision.clip(0))
        return significant & (2 * pull > (WIDE * self.beam) ** 2 * points.flux * precision)

    def _bumps(self, points: Points) -> Array:
        """The flux of the source that would bend the data's image as the diffuse sky does."""
        bend = self.fields.ladder.response * self.model.squared_frequency
        bend /= bend @ self.space.multiplicity / self.space.domain_size
        return self._at(points, self._filtered(self.diffuse, bend))

    def _first_flux(self, points: Points, old: Array) -> Array:
        """A new source starts with no more than the residual and the diffuse sky beneath can give it."""
        diagonal = self._at(points, self.fields.sensitivity) ** 2 * self.fields.point_diagonal[0]
        residual = abs(self._at(points, self.gradient)) / (diagonal + 1e-300)
        beneath = abs(self._at(points, self.diffuse)) * self.beam**self.space.dimensions
        return np.where(old, points.flux, np.minimum(points.flux, 2 * residual + beneath))

    def _at(self, points: Points, image: Array) -> Array:
        return sampled(self.shape, points.positions, image)

    def _filtered(self, image: Array, factors: Array) -> Array:
        space = self.space
        return space.crop(space.synthesise(factors * space.analyse(space.extend(image, fade=False))))
