"""The Fisher metric of photon counts, M = Σ E K† W K E: exposure, PSF, and 1 / expected counts.

The solver applies it thousands of times, so many like observations are pooled into one term. That
is exact where their exposures are in proportion over the width of the PSF. The energy, and with
it the fit, always treats each observation by itself.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.blur import Blur, FlatBlur, VaryingBlur
from csi_imaging.model.likelihood import Metric
from csi_imaging.spaces.space import Space

FEW = 3
"""So many observations are not worth pooling."""
ALIKE = 0.25
"""PSFs are pooled if they differ by less than this share of their flux."""
EVEN, FAINTEST = 0.2, 1e-12
"""An exposure that nowhere dips by more than this share has no gaps; one under this share is none."""


@dataclass(frozen=True)
class Term:
    """One observation at one sky, in counts before the detector's efficiency acts.

    Weight and background are zero in the pixels that are not used.
    """

    weight: Array
    background: Array
    efficiency: Array | float = 1.0


class Factor:
    """One term J†J of the metric, with J = (1 - shrink u u†) √W K E.

    u is the whitened background. If its scale is free, a change of the sky that looks like it is
    measured only through the scale's prior, whose precision is `held`.
    """

    def __init__(self, exposure: Array, psf: Blur, term: Term, held: float) -> None:
        self.psf, weight, background = psf, term.weight, term.background
        self.information = exposure**2 * weight
        self.background_share = (background * weight / np.maximum(term.efficiency, FAINTEST)).clip(0, 1)
        self._root = np.sqrt(weight)
        pull = weight * background
        norm = float(np.sum(pull * background))
        self._is_free = bool(np.isfinite(held) and norm > 0)
        if self._is_free:
            self._shrink = 1 - np.sqrt(held / (held + norm))
            self._direction = self._root * background / np.sqrt(norm)
            pull /= np.sqrt(held + norm)
        arrays = exposure, weight, pull
        self._arrays = {"d": arrays, "f": tuple(array.astype(np.float32) for array in arrays)}

    def apply(self, change: Array) -> Array:
        exposure, weight, pull = self._arrays[change.dtype.char]
        counts = self.psf.apply(exposure * change)
        weighted = counts * weight
        if self._is_free:
            weighted -= np.sum(pull * counts) * pull
        return exposure * self.psf.adjoint(weighted)

    def draw(self, rng: np.random.Generator) -> Array:
        white = rng.standard_normal(self._root.shape)
        if self._is_free:
            white -= self._shrink * np.sum(self._direction * white) * self._direction
        return self._arrays["d"][0] * self.psf.adjoint(self._root * white)


@dataclass(frozen=True)
class Pool:
    """Observations that share one term of the metric."""

    members: list[int]
    exposure: Array
    shares: list[Array | float]
    """Each member's part of the exposure."""
    psf: Blur
    held: float

    def factor(self, terms: Iterable[Term]) -> Factor:
        weight, pull, efficiency = np.zeros((3, *self.exposure.shape))
        for share, term in zip(self.shares, terms, strict=True):
            weight += share**2 * term.weight
            pull += share * term.weight * term.background
            efficiency += share * term.efficiency
        background = np.divide(pull, weight, out=np.zeros_like(pull), where=weight > 0)
        return Factor(self.exposure, self.psf, Term(weight, background, efficiency), self.held)


def pools(exposures: Sequence[Array], psfs: Sequence[Blur], held: Sequence[float]) -> list[Pool]:
    """`held` is the prior precision of each background's scale: infinite if it is fixed."""
    groups: list[list[int]] = []
    is_free = np.isfinite(held)
    for i, psf in enumerate(psfs):
        fitting = (
            group for group in groups if is_free[group[0]] == is_free[i] and _alike(psfs[group[0]], psf)
        )
        if len(psfs) > FEW and (group := next(fitting, None)):
            group.append(i)
        else:
            groups.append([i])
    return [
        _pool(group, [exposures[i] for i in group], [psfs[i] for i in group], sum(held[i] for i in group))
        for group in groups
    ]


def _alike(first: Blur, second: Blur) -> bool:
    if isinstance(first, FlatBlur) and isinstance(second, FlatBlur):
        one, other = _on_one_grid([first.kernel, second.kernel])
        return bool(abs(one - other).sum() / 2 < ALIKE)
    return first is second


def _on_one_grid(kernels: Sequence[Array]) -> list[Array]:
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return [
        np.pad(kernel, [(margin, margin) for margin in (shape - kernel.shape) // 2]) for kernel in kernels
    ]


def _pool(members: list[int], exposures: list[Array], psfs: list[Blur], held: float) -> Pool:
    psf = psfs[0]
    if len(members) == 1:
        return Pool(members, exposures[0], [1.0], psf, held)
    if isinstance(psf, FlatBlur):
        kernels = _on_one_grid([each.kernel for each in psfs if isinstance(each, FlatBlur)])
        psf = FlatBlur(np.average(kernels, axis=0, weights=[each.sum() for each in exposures]), psf.shape)
    total = np.sum(exposures, axis=0)
    divisor = np.where(total > 0, total, 1)
    return Pool(members, total, [each / divisor for each in exposures], psf, held)


class GapBridge:
    """Bridges chip gaps and softens mask edges in the metric's local approximation.

    A field is still known in a narrow gap, from its neighbours. Taken for unmeasured there, its
    variance would jump from pixel to pixel, and the solver would take a hundred times the work.
    """

    def __init__(self, exposure: Array, smooth: Callable[[Array], Array]) -> None:
        self._smooth = smooth
        around = np.maximum(smooth(exposure), FAINTEST * exposure.max())
        self._kept = around / np.maximum(exposure, around)
        self._lacking = (1 - exposure / around).clip(0)
        self._is_even = self._lacking.max() < EVEN

    def bridged(self, information: Array) -> Array:
        if self._is_even:
            return information
        return self._kept * information + self._lacking * self._smooth(information).clip(0)


class PoissonMetric(Metric):
    def __init__(self, factors: Sequence[Factor], bridge: GapBridge | None = None) -> None:
        self._factors = factors
        information = np.sum([factor.information for factor in factors], axis=0)
        from_background = np.sum([factor.information * factor.background_share for factor in factors], axis=0)
        self.sensitivity = np.sqrt(bridge.bridged(information) if bridge else information)
        if varying := [(f.information, f.psf) for f in factors if isinstance(f.psf, VaryingBlur)]:
            gained = np.sum([own * (psf.sharpness - 1) for own, psf in varying], axis=0)
            self.sharpness = 1 + gained / np.where(information > 0, information, 1)
        self.occam_share = from_background / np.where(information > 0, information, 1)

    def apply(self, change: Array) -> Array:
        total = self._factors[0].apply(change)
        for factor in self._factors[1:]:
            total += factor.apply(change)
        return total

    def draw(self, rng: np.random.Generator) -> Array:
        return np.sum([factor.draw(rng) for factor in self._factors], axis=0)

    def response(self, space: Space) -> Array | float:
        if len(self._factors) == 1:
            return self._factors[0].psf.power(space)
        totals = np.array([factor.information.sum() for factor in self._factors])
        shares = totals / totals.sum()
        return sum(
            share * factor.psf.power(space) for share, factor in zip(shares, self._factors, strict=True)
        )
