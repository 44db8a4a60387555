"""The evidence for a point source at each place that may hold one: against the field, and against a knot.

Present sources, peaks of the residual and peaks of the field are all weighed by one formula.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.free_energy import FreeEnergy, Location
from csi_imaging.model.point_block import PointBlock, Population
from csi_imaging.model.points import Points, home_pixels, sampled
from csi_imaging.search.matched_filter import TINY, MatchedFilter, Places
from csi_imaging.spaces.neighbours import near_pairs
from csi_imaging.spaces.space import PointShape

KNOT = 0.9  # beams: the size of the resolved knot that a point is told from
AROUND = 2.0  # beams: the scale of a source's surroundings, which end at twice this
CONTRAST = 6.0  # over them: up to this height a log-normal field makes a peak ever more easily
SHARPER = 3.0  # the beam's area over that on which a log-normal field makes a peak most cheaply
PSF_ERROR = 0.1  # of a source's counts, that a stated PSF may put in any one wrong place
FAINTEST = 2.5  # σ: no sky is crowded enough to make a source of a lower peak, so it is not weighed


@dataclass(frozen=True)
class Verdicts:
    """An entry for each place."""

    positions: Array
    flux: Array
    significance: Array
    """In σ, with the field free to mimic it."""
    over_field: Array
    """ln of the evidence over the field's alone, for a density of one source a pixel and e-fold of flux."""
    over_knot: Array
    """ln of the likelihood over that of a resolved knot."""

    def __len__(self) -> int:
        return len(self.flux)

    def __getitem__(self, chosen: Array) -> "Verdicts":
        return Verdicts(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def __add__(self, other: "Verdicts") -> "Verdicts":
        return Verdicts(*(np.concatenate([getattr(x, f.name) for x in (self, other)]) for f in fields(self)))


@dataclass(frozen=True)
class Candidates:
    """Their filters' outputs, for a sky without them, are `known` + `factor` × the filtered residual."""

    positions: Array
    places: Places
    sensitivity: Array
    trusted: Array
    """The share of that signal which counts."""
    known: Array
    factor: Array | float


class Evidence:
    """At one fit, for data whose weights are `ahead` times those that it was made with."""

    def __init__(
        self,
        energy: FreeEnergy,
        curvature: Curvature,
        here: Location,
        shape: PointShape,
        sources: tuple[Population, Points],
        ahead: float = 1.0,
    ) -> None:
        self.shape, self.population, self.points = shape, sources[0], replace(sources[1], given=0)
        self.fields = linear = curvature.fields
        self.model, self.space, self.diffuse = linear.model, linear.space, linear.block.diffuse
        self.residual = -ahead * linear.metric.projected(here.sky_gradient)
        self.beam = float(np.sqrt(linear.point_diagonal[0] / linear.point_diagonal[1]))
        """The standard deviation of the matched filter's image of a point, in pixels."""
        self.area = (np.pi * self.beam**2) ** (self.space.dimensions / 2)
        """A point's flux over its peak, at the instrument's resolution."""
        self.has_shot_noise = linear.metric.has_shot_noise
        gain = ahead * curvature.metric.sharpness
        if self.has_shot_noise:  # Photons that fall beyond the grid's edge are lost.
            inside = self.space.embed(np.ones(self.space.shape, np.float32))
            gain = gain * self.space.crop(self.space.blur(inside, self.beam / 2))
        self._likelihood, self._root_weight = energy.likelihood, curvature.root_weight * np.sqrt(gain)
        self.sensitivity = linear.sensitivity * np.sqrt(gain)
        self._filter = MatchedFilter(linear, KNOT * self.beam)
        # The filters are for uniform skies, so they cannot be given structure that is finer than the beam.
        self._beneath = np.maximum(self._filter.blurred(self.diffuse), self.diffuse.min())

    def weighed(self, *groups: Candidates) -> list[Verdicts]:
        """The residual is filtered once for all of them."""
        filtered = self._filter.filtered(self.residual, Places.joined([each.places for each in groups]))
        parts = np.split(filtered, np.cumsum([len(each.positions) for each in groups[:-1]], dtype=int), 1)
        return [
            self._verdicts(each, each.known + each.factor * part)
            for each, part in zip(groups, parts, strict=True)
        ]

    def sources(self) -> Candidates:
        """With each source's own flux put back into the residual."""
        points, homes = self.points, home_pixels(self.shape, self.points.positions)
        sensitivity = self.sensitivity.flat[homes]
        if self.has_shot_noise:
            # A brighter neighbour's counts are noise too, also if it is in the same class of flux.
            others = self._spilt(points) / PSF_ERROR
            without = np.minimum(
                self._without_own_noise(homes),
                sensitivity * np.sqrt(1 + points.flux / (others + 1e-30 * points.flux)),
            )
            sensitivity = effective_sensitivity(np.maximum(without, sensitivity), sensitivity)
        places = self._places(points, sensitivity, self._beneath.flat[homes])
        known, factor = self._refitted(places, homes)
        known += points.flux * sensitivity**2 * self._filter.precisions(places.level)[:2]
        return Candidates(points.positions, places, sensitivity, self._trusted(points), known, factor)

    def residual_peaks(self) -> Candidates:
        score, noise = self._scores()
        scatter = self._scatter = self._scatter_of(score)  # which saves finding the scores twice
        # What may be the echo of a higher peak waits until that is fitted. Gain errors may treble it.
        echo = 3 * self._sidelobe() * score.max()
        peaks, positions = self._peaks(
            score, score > np.maximum(FAINTEST * scatter, min(echo, score.max() / 2)), self.beam
        )
        found = Points(positions, score.flat[peaks] / noise.flat[peaks])
        sensitivity = without = self.sensitivity.flat[peaks]
        if self.has_shot_noise:
            noisier = self._sensitivity(self.points + self.population.members(found))
            sensitivity = effective_sensitivity(without, noisier.flat[peaks])
        places = self._places(found, sensitivity, self._beneath.flat[peaks])
        known, factor = (term * (sensitivity / without) ** 2 for term in self._refitted(places, peaks))
        return Candidates(positions, places, sensitivity, scatter.flat[peaks] ** -2.0, known, factor)

    def field_peaks(self) -> Candidates:
        """A source that a log-normal field has swallowed leaves little residual, only a peak of the field."""
        widths = self.beam * np.geomspace(1 / AROUND, 1, 3)  # Wider ones would take in a bright neighbour.
        in_point, in_knot, around = self._filter.decomposed(self.diffuse, widths)
        around = self._bounded(around)
        peaks, found = self._spikes(widths, in_point, in_knot)
        positions = found.positions
        sensitivity = self.sensitivity.flat[peaks]
        if self.has_shot_noise:
            sensitivity = effective_sensitivity(
                self._sensitivity(self.points, around).flat[peaks], sensitivity
            )
        places = self._places(found, sensitivity, around.flat[peaks])
        precisions = sensitivity**2 * self._filter.precisions(places.level)
        held = precisions[:2] * places.read(in_point) + precisions[1:3] * places.read(in_knot)
        trusted = self._trusted(Points(positions, np.zeros(len(peaks))))
        return Candidates(positions, places, sensitivity, trusted, held, 1.0)

    def _bounded(self, level: Array) -> Array:
        """That level is rough. The means of the logarithm, which a neighbour hardly moves, bound it."""
        near, wide = (self._geometric_mean(beams) for beams in (AROUND, 2 * AROUND))
        return np.maximum(np.minimum(level, near, out=level), np.minimum(near, wide, out=wide), out=level)

    def _spikes(self, widths: Array, in_point: Array, in_knot: Array) -> tuple[Array, Points]:
        """The field's sharp peaks as flat indices, and as sources."""
        point, mixed = self._filter.precisions(np.array([-np.inf]))[:2, 0]
        spikes = self._filter.sharpened(self.diffuse, widths)
        pixels = np.flatnonzero(spikes > 0)
        precision = self.sensitivity.take(pixels) ** 2 * point + TINY
        # `held` is right only at a source's centre, and may be higher beside it.
        held = in_point.take(pixels) + mixed / point * in_knot.take(pixels)
        missing, among = self.residual.take(pixels) / precision, np.zeros(spikes.shape, bool)
        among.ravel()[pixels] = ((held + missing) * np.sqrt(precision) > FAINTEST) & (held > missing)
        peaks, positions = self._peaks(spikes, among, widths[0])
        return peaks, Points(positions, (held + missing)[np.searchsorted(pixels, peaks)])

    @cached_property
    def point_image(self) -> Array:
        """Of a unit source in the middle, by the plain matched filter."""
        point = np.zeros(self.space.shape, np.float32)
        point[tuple(n // 2 for n in self.space.shape)] = 1
        return self._filter.seen(point).astype(float)

    def data_image(self) -> Array:
        """By that filter, without the point sources and the smooth part of the field."""
        peaks = (self.diffuse - self._geometric_mean(2 * AROUND)).clip(0)
        return self._filter.seen(peaks) + self.residual / (self.sensitivity**2 + TINY)

    def unshared(self, points: Points) -> Array:
        """The share of their signal that no brighter source could take over, by its flux and a move."""
        (near, _, squares), shares = self._brighter(points), np.ones(len(points))
        np.minimum.at(shares, near, 1 - np.exp(-squares) * (1 + squares))
        return shares.clip(0)

    def _trusted(self, points: Points) -> Array:
        """The share of a fitted peak's signal that counts. Some of the scatter near it is its own mark."""
        scatter = sampled(self.shape, points.positions, self._scatter)
        return self.unshared(points) / (scatter**2 - 1).clip(1)

    def _spilt(self, points: Points) -> Array:
        """The flux that an error of the PSF may bring here from a brighter source."""
        near, flux, squares = self._brighter(points)
        return PSF_ERROR * np.sqrt(np.bincount(near, flux**2 * np.exp(-squares / 2), len(points)))

    def _brighter(self, points: Points) -> tuple[Array, Array, Array]:
        """For each brighter source near one of these: which that is, the flux, and the distance² in beams."""
        reach = 2 * AROUND * self.beam
        near, other, distance = near_pairs(self.shape, points.positions, self.points.positions, reach)
        brighter = (self.points.flux[other] > points.flux[near]) & (distance > 0)  # not itself
        return near[brighter], self.points.flux[other[brighter]], (distance[brighter] / self.beam) ** 2

    def _verdicts(self, candidates: Candidates, signals: Array) -> Verdicts:
        positions, sensitivity, share = candidates.positions, candidates.sensitivity, candidates.trusted
        point, _, knot, move = self._filter.precisions(candidates.places.level)
        as_point, as_knot = signals.clip(0) * np.sqrt(share / [point, knot]) / (sensitivity + TINY)
        flux = (signals[0] / (sensitivity**2 * point + TINY)).clip(TINY)
        if self.has_shot_noise:
            doubt = np.hypot(1, as_point * self._spilt(Points(positions, flux)) / flux)
            as_point, as_knot = as_point / doubt, as_knot / doubt
        # Laplace's approximation to the integral over ln flux and position.
        spread = 2 * np.pi / (1 + as_point**2)
        volume = np.sqrt(spread * (spread * point / move) ** self.space.dimensions)
        over_field, over_knot = as_point**2 / 2 + np.log(volume), (as_point**2 - as_knot**2) / 2
        return Verdicts(positions, flux, as_point, over_field, over_knot)

    def _places(self, points: Points, sensitivity: Array, beneath: Array) -> Places:
        slope = self.model.brightness.slope(beneath)
        if self.model.brightness.positive:
            # To hold the flux, the field need rise by ln(1 + x) and not x: as if it were so much brighter.
            x = (SHARPER * points.flux / (self.area * beneath)).clip(TINY)
            rise = x.clip(max=CONTRAST)
            # A field that makes far higher peaks has learned that from the sources which it swallowed.
            slope = slope * rise / np.log1p(rise) * np.minimum(2 * CONTRAST / x, 1)
        return Places(*self.shape.footprints(points.positions), 2 * np.log(sensitivity * slope + TINY))

    def _peaks(self, image: Array, among: Array, width: float) -> tuple[Array, Array]:
        """Flat indices, and positions between the pixels, for peaks of this width."""
        peaks = self.space.peaks(image, among)
        centres = self.shape.positions(peaks)
        pixels, _, slopes = self.shape.pictured().stencils(centres)
        rise = np.einsum("nam,nm->na", slopes, image.flat[pixels]) / image.flat[peaks][:, None]
        return peaks, self.shape.moved(centres, (width**2 * rise).clip(-1 / 2, 1 / 2))

    def _refitted(self, places: Places, homes: Array) -> tuple[Array, Array]:
        """`known` and `factor`, had the field been fitted at the places' levels and not at its own."""
        own = self.fields.sensitivity.flat[homes] * self.model.brightness.slope(self._beneath.flat[homes])
        ratio = np.exp((2 * np.log(own + TINY) - places.level).clip(max=0))
        plain = np.array([places.read(image) for image in (self.residual, self._blurred_residual)])
        return ratio * plain, 1 - ratio

    def _scores(self) -> tuple[Array, Array]:
        """Images: the residual over its noise, and that noise."""
        amplitude = self.sensitivity * self.model.brightness.slope(self._beneath)
        noise = self.sensitivity * np.sqrt(self._filter.point_precision(2 * np.log(amplitude + TINY))) + TINY
        return np.where(self._observed(), self.residual / noise, 0), noise

    @cached_property
    def _scatter(self) -> Array:
        return self._scatter_of(self._scores()[0])

    def _scatter_of(self, score: Array) -> Array:
        """Over 1 where the fit has not settled, or the model fails. The negative part shows that."""
        return (np.sqrt(2 * np.pi) * self._smooth((-score).clip(0))).clip(1)

    @cached_property
    def _blurred_residual(self) -> Array:
        scale = abs(self.residual).max() + TINY
        return scale * self._filter.blurred((self.residual / scale).astype(np.float32)).astype(float)

    def _sensitivity(self, points: Points, diffuse: Array | None = None) -> Array:
        """Were these the sources, and this the diffuse sky."""
        block = self.fields.block
        sky = block.added_to(None) * (1 if diffuse is None else diffuse / self.diffuse)
        sky = PointBlock(self.model, self.shape, self.population, points).added_to(sky)
        return self._root_weight * block.local_metric(self._likelihood.metric(sky)).sensitivity

    def _sidelobe(self) -> float:
        """The highest in the image of a point, over its peak."""
        image = self.point_image
        heights = np.sort(image.flat[self.space.peaks(image, image > 0)])
        return float(heights[-2] / heights[-1]) if len(heights) > 1 else 0.0

    def _observed(self) -> Array:
        """Outside a detector the residual comes by the PSF's wings, which the sensitivity leaves out."""
        least = np.finfo(np.float32).eps ** 0.5
        if not self.has_shot_noise or self.sensitivity.min() > least * self.sensitivity.max():
            return self.sensitivity > 0
        even = self._sensitivity(self.points[np.arange(0)], np.full(self.space.shape, self.model.level))
        even = (even / even.max()).astype(np.float32)
        return even > np.maximum(self._smooth(even) / 2, least)

    def _without_own_noise(self, homes: Array) -> Array:
        """The sensitivity at each source, with the shot noise only of those in higher classes of flux."""
        flux, sensitivity = self.points.flux, np.zeros(len(homes))
        folds = np.floor(np.log(flux.max(initial=TINY) / flux) / np.log(CONTRAST))
        for each in np.unique(folds):
            members = folds == each
            sensitivity[members] = self._sensitivity(self.points[folds < each]).flat[homes[members]]
        return sensitivity

    def _geometric_mean(self, beams: float) -> Array:
        """Of the diffuse sky around each pixel."""
        return np.exp(self._smooth(np.log(self.diffuse), beams), dtype=float)

    def _smooth(self, image: Array, beams: float = 2 * AROUND) -> Array:
        """In single precision, so the image must have no unit."""
        space, image = self.space, image.astype(np.float32)
        return space.crop(space.blur(space.extend(image, fade=False), beams * self.beam))


def effective_sensitivity(without: Array, with_source: Array) -> Array:
    """The sensitivity at which a Gaussian likelihood ratio is Poisson's, from those at the source's peak.

    x is its counts over the background's. A Gaussian PSF's matched filter sees 2/3 of their peak.
    """
    x = np.maximum(2 / 3 * ((without / (with_source + TINY)) ** 2 - 1), np.finfo(np.float32).eps)
    return without * np.sqrt(2 * ((1 + x) * np.log1p(x) - x)) / x
