"""Fitted sources with their errors, in the solver's pixels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from csi_imaging.arrays import Array


@dataclass(frozen=True)
class PointSources:
    """Unresolved sources. A flux is a sum over pixels, in the sky's unit."""

    positions: Array
    """Rows, as the run's `PointShape` defines them."""
    position_std: Array
    """(n, axes), in pixels."""
    flux: Array
    flux_std: Array
    flux_deviations: Array | None = None
    """(samples, n): each sample's departure from the flux."""
    values: Mapping[str, Array] = field(default_factory=dict)
    """Each source's own, for each further field."""
    value_deviations: Mapping[str, Array] = field(default_factory=dict)
    significance: Array = field(default_factory=lambda: np.zeros(0))
    """In σ."""
    given: Array = field(default_factory=lambda: np.zeros(0, bool))
    """By the user."""
    names: Array = field(default_factory=lambda: np.zeros(0, str))
    """The user's. The others are empty."""

    def __getitem__(self, chosen: Array) -> Self:
        return self._combined(lambda arrays, axis: arrays[0].take(chosen, axis))

    def __add__(self, other: Self) -> Self:
        return self._combined(np.concatenate, other)

    def _combined(self, combine: Callable[[list[Array], int], Array], *others: Self) -> Self:
        """`combine` gets each column of all the lists, and the axis along which its sources lie."""

        def column(parts: list[Any], axis: int) -> Any:
            if isinstance(parts[0], Mapping):
                return {key: column([part[key] for part in parts], axis) for key in parts[0]}
            return None if parts[0] is None else combine(parts, axis)

        columns = {name: [getattr(each, name) for each in (self, *others)] for name in vars(self)}
        return replace(
            self, **{n: column(parts, n.endswith("deviations") * 1) for n, parts in columns.items()}
        )


Sources = TypeVar("Sources", bound=PointSources)


@dataclass(frozen=True, kw_only=True)
class CompactSources(PointSources):
    """Points, and Gaussians whose fluxes are above their surroundings."""

    moments: Array
    """(n, 2, 2): each Gaussian's covariance, in pixels, without the PSF's. A point's is zero."""
    moment_deviations: Array
    extended: Array

    @classmethod
    def of(cls, points: PointSources, samples: int) -> "CompactSources":
        count, columns = len(points.flux), vars(points).copy()
        if len(points.significance) != count:
            columns |= {"significance": points.flux / points.flux_std, "given": np.zeros(count, bool)}
            columns["names"] = np.full(count, "")
        moments = np.zeros((samples + 1, count, 2, 2))
        return cls(
            **columns, moments=moments[0], moment_deviations=moments[1:], extended=np.zeros(count, bool)
        )

    def axes(self, steps: Array | None = None) -> tuple[Array, Array, Array]:
        """(n, 2) each: the major and minor standard deviations, their errors, and the major axis.

        `steps` (n, 2, 2) take pixels to other coordinates.
        """
        steps = np.broadcast_to(np.eye(2) if steps is None else steps, self.moments.shape)
        variances, axes = np.linalg.eigh(steps @ self.moments @ steps.swapaxes(1, 2))
        along = steps.swapaxes(1, 2) @ axes
        changes = np.einsum("nai,snab,nbi->sni", along, self.moment_deviations, along)
        spread = np.sqrt(np.mean(changes**2, axis=0))
        low, middle, high = (np.sqrt((variances + n * spread).clip(0))[:, ::-1] for n in (-1, 0, 1))
        return middle, (high - low) / 2, axes[..., -1]
