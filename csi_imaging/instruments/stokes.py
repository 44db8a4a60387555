"""Data of several Stokes parameters, each on planes of its own and with a noise level of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from csi_imaging.arrays import Array, prefixed, unprefixed
from csi_imaging.linalg.long_waves import LongWaves
from csi_imaging.model.likelihood import Fit, Likelihood, Misfit
from csi_imaging.model.metric import Metric, SharedMetric, as_matrix
from csi_imaging.model.planes import OnPlanes, PlaneChoice
from csi_imaging.spaces.space import Space

Place = int | slice
_LEVELLED = 0.05  # A parameter's noise variance may be off by this share, and by three standard errors.
_FEW_MODES = 0.1  # Measured modes over a part's data, under which they only count as a doubt of its noise.


@dataclass(frozen=True, eq=False, repr=False)
class StokesLikelihood(Likelihood):
    """The first part leads: the solver learns its noise, and `factors` level the others' with it."""

    parts: tuple[Any, ...]
    places: tuple[Place, ...]
    """Each part's plane or planes. Together they are all."""
    factors: tuple[float, ...]
    learn_noise: bool
    _metrics: list["StokesMetric"] = field(default_factory=list, init=False)

    @property
    def noise_scale_is_free(self) -> bool:  # type: ignore[override]
        return self.parts[0].noise_scale_is_free

    def _each(self) -> Iterator[tuple[Likelihood, Place, float]]:
        return zip(self.parts, self.places, self.factors, strict=True)

    def energy(self, sky: Array) -> tuple[float, Array]:
        total, gradient = 0.0, np.empty_like(sky)
        for part, place, factor in self._each():
            value, own = part.energy(sky[place])
            total += factor * value
            np.multiply(own, factor, out=gradient[place])
        return total, gradient

    def metric(self, sky: Array) -> Metric:
        parts = tuple(part.metric(sky[place]) for part, place, _ in self._each())
        # The solver keeps its noise draws for as long as it is given the same metric.
        if not self._metrics or self._metrics[0].parts != parts:
            self._metrics[:] = [StokesMetric(parts, self.places, self.factors, sky.shape)]
        return self._metrics[0]

    def misfit(self, sky: Array) -> Misfit:
        misfits = [part.misfit(sky[place]) for part, place, _ in self._each()]
        return Misfit(float(np.dot(self.factors, [m.chi2 for m in misfits])), sum(m.count for m in misfits))

    def level(self) -> float:
        return self.parts[0].level()

    def unseen_share(self, sky: Array) -> float:
        return self.parts[0].unseen_share(sky[self.places[0]])

    def short_spacings(self) -> Likelihood | None:
        last = self.places[-1]
        choice = PlaneChoice(self.places[0], last.stop if isinstance(last, slice) else last + 1)
        return OnPlanes(self.parts[0], choice).short_spacings()

    def fit_of(self, index: int, fit: Fit) -> Fit:
        """As that part sees it."""
        own = OnPlanes(self.parts[index], PlaneChoice(self.places[index], len(fit.sky))).seen_in(fit)
        return replace(own, weight_scale=fit.weight_scale * self.factors[index])

    def with_parts(self, parts: tuple[Likelihood, ...]) -> Self:
        return self if parts == self.parts else replace(self, parts=parts)

    def _changed(self, fit: Fit, change: Callable[[Likelihood, Fit], Likelihood]) -> Self:
        return self.with_parts(tuple(change(part, self.fit_of(i, fit)) for i, part in enumerate(self.parts)))

    def annealed(self, fit: Fit) -> Likelihood:
        return self._changed(fit, lambda part, own: part.annealed(own))

    def revised(self, fit: Fit) -> Likelihood:
        return self._changed(fit, lambda part, own: part.revised(own)).levelled(fit)

    def levelled(self, fit: Fit) -> Self:
        if not (self.learn_noise and self.noise_scale_is_free):
            return self
        misfits = [part.misfit(fit.sky[place]) for part, place, _ in self._each()]
        chi2, counts = np.array([[each.chi2, each.count] for each in misfits]).T
        freedom, doubt = counts, fit.measured_modes / counts
        if doubt.max() > _FEW_MODES and fit.covariance:
            freedom, doubt = np.maximum(counts - self._absorbed(fit, fit.covariance), counts / 20), 0
        doubt = np.hypot(doubt, 3 * np.sqrt(4 / freedom))
        wanted = chi2[0] / freedom[0] * freedom / chi2
        if np.all(np.abs(np.log(wanted / self.factors)) < np.maximum(doubt, _LEVELLED)):
            return self
        return replace(self, factors=tuple(wanted.tolist()))

    def _absorbed(self, fit: Fit, covariance: Callable[[Array], Array]) -> Array:
        """Each part's share in the measured modes, Tr(M D), from one draw of noise."""
        noise = self.metric(fit.sky).draw(np.random.default_rng(0))
        products = noise * covariance(noise)
        shares = np.array([products[place].sum() for place in self.places])
        return fit.measured_modes * shares / shares.sum()

    def error_modes(self, fit: Fit) -> list[Array]:
        return [
            factor**0.5 * PlaneChoice(place, len(fit.sky)).embedded(mode)
            for index, (part, place, factor) in enumerate(self._each())
            for mode in part.error_modes(self.fit_of(index, fit))
        ]

    def revision(self) -> dict[str, Array]:
        arrays = {"factors": np.array(self.factors)}
        for index, part in enumerate(self.parts):
            arrays |= prefixed(f"{index}.", part.revision())
        return arrays

    def restored(self, revision: dict[str, Array]) -> Likelihood:
        parts = tuple(part.restored(unprefixed(f"{i}.", revision)) for i, part in enumerate(self.parts))
        return replace(self, parts=parts, factors=tuple(revision["factors"].tolist()))


class StokesMetric(Metric):
    """Block-diagonal over the planes."""

    def __init__(
        self,
        parts: tuple[Metric, ...],
        places: tuple[Place, ...],
        factors: tuple[float, ...],
        shape: tuple[int, ...],
    ) -> None:
        self.parts, self._shape = parts, shape
        self._blocks = list(zip(parts, places, factors, strict=True))
        self._local: tuple[Array, Array, Array] | None = None

    def apply(self, change: Array) -> Array:
        seen = np.empty_like(change)
        begun = [
            part.begin(change[place], turn)
            if isinstance(part, SharedMetric)
            else partial(part.apply, change[place])
            for turn, (part, place, _) in enumerate(self._blocks)
        ]
        for outcome, (_, place, factor) in zip(begun, self._blocks, strict=True):
            np.multiply(outcome(), factor, out=seen[place])
        return seen

    def draw(self, rng: np.random.Generator) -> Array:
        noise = np.empty(self._shape)
        for part, place, factor in self._blocks:
            noise[place] = factor**0.5 * part.draw(rng)
        return noise

    def between_planes(self, pixels: Array, factors: Array) -> Array | None:
        total = np.zeros((len(pixels), len(pixels)))
        for part, place, factor in self._blocks:
            own = factors[place]
            entries = part.between_planes(pixels, own) if own.ndim == 2 else part.between(pixels)
            if entries is None:
                return None
            total += factor * (entries if own.ndim == 2 else own[:, None] * entries * own)
        return total

    def unseen_waves(self) -> LongWaves | None:
        return self.parts[0].unseen_waves()

    def local(self, space: Space) -> tuple[Array, Array, Array]:
        if self._local is None:
            planes, modes = self._shape[0], len(space.wavenumber)
            response, (sensitivity, occam_share) = (
                np.zeros((planes, planes, modes)),
                np.zeros((2, *self._shape)),
            )
            for part, place, factor in self._blocks:
                sensitivity[place], own, occam_share[place] = part.local(space)
                rows = np.atleast_1d(np.arange(planes)[place])
                response[np.ix_(rows, rows)] = factor * as_matrix(own, len(rows), modes)
            self._local = sensitivity, response, occam_share
        return self._local

    def response(self, space: Space) -> Array:
        return self.local(space)[1]
