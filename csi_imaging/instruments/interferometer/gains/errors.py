"""How the errors of gains and sky raise each other.

With B = R† W J the image that a change of the gains makes, K their precision for a known sky and D the sky's
covariance for known gains,

    cov(gains) = S⁻¹ = (K − B† D B)⁻¹,        cov(sky) = D + D B S⁻¹ B† D.

Where K is white, S = 1 − A. An eigenvalue of A near 1 is a change of the gains that the sky mimics.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.gains.process import Precision
from csi_imaging.instruments.interferometer.gains.solution import Gains
from csi_imaging.instruments.interferometer.gains.sums import AMPLITUDE, PHASE, Sums
from csi_imaging.instruments.interferometer.gridding import Weights
from csi_imaging.instruments.interferometer.prediction import Prediction

Covariance = Callable[[Array], Array]
"""Applies D, times the scale of the solver's weights."""

_ACCURACY = 1e-5
_DRAWS, _DEPTH = 6, 2  # A third step adds some 2% to the gains' part of a pixel's error.
_MOST_MIMICKED = 0.97  # The solves with D are no more exact.


@dataclass(frozen=True, eq=False)
class Coupling:
    """√β B, between changes of the gains and images. Each call is one pass over the data."""

    calibrated: Interferometer
    weigh: Weights
    gains: Gains
    sums: Sums
    model: Prediction
    """Without a w-term, which cancels where B is large."""

    @cached_property
    def precisions(self) -> dict[int, Precision]:
        return self.gains.precisions(self.sums)

    def changes(self, white: Array) -> dict[int, Array]:
        parts = zip(self.precisions.items(), np.split(white, len(self.precisions)), strict=True)
        return {sign: precision.coloured(part) for (sign, precision), part in parts}

    def images(self, changes: Sequence[dict[int, Array]]) -> Array:
        array, weigh, lattice, model = self.calibrated, self.weigh, self.gains.lattice, self.model
        logs = [np.ravel(change.get(AMPLITUDE, 0) + 1j * change.get(PHASE, 0)) for change in changes]

        def grid(batch: Batch) -> Array:
            first, second = lattice.ends(lattice.cells_of(batch.samples))
            lever = weigh(batch) * model(batch)
            images = np.zeros((len(logs), *array.sky_shape))
            for image, log in zip(images, logs, strict=True):
                array.add_adjoint(image, batch, lever * (log[first] + log.conj()[second]), False, _ACCURACY)
            return images

        return self.gains.weight_scale**0.5 * sum(array.each_batch(grid), np.zeros(()))

    def whites(self, skies: Sequence[Array]) -> Array:
        """The adjoint of `images` after `changes`."""
        array, weigh, lattice, model = self.calibrated, self.weigh, self.gains.lattice, self.model
        size = int(np.prod(lattice.shape))

        def forces(batch: Batch) -> Array:
            cells = lattice.cells_of(batch.samples)
            rows = np.flatnonzero(np.diff(cells, prepend=-1))
            first, second = lattice.ends(cells[rows])
            lever = weigh(batch) * model(batch).conj()
            found = np.zeros((len(skies), size), complex)
            for force, change in zip(found, skies, strict=True):
                pull = np.add.reduceat(lever * array.predict(batch, change, False, _ACCURACY), rows)
                np.add.at(force, first, pull)
                np.add.at(force, second, pull.conj())
            return found

        total = self.gains.weight_scale**0.5 * sum(array.each_batch(forces), np.zeros(()))
        return np.hstack(
            [p.whitened(total.imag if s == PHASE else total.real) for s, p in self.precisions.items()]
        )


def gauge_images(coupling: Coupling, signs: Sequence[int]) -> Array:
    """For the errors of the flux scale and the position, which only the gains' prior knows."""
    gains = coupling.gains
    return coupling.images(
        [{sign: change} for sign in signs for change in gains.gauge_errors(coupling.sums, sign)]
    )


@dataclass(frozen=True, eq=False)
class _Krylov:
    """A within the span of some vectors and of what it makes of them."""

    basis: Array
    images: list[Array]
    mimicked: Array
    vectors: Array
    """A's eigenvalues, and its eigenvectors in that basis."""

    @classmethod
    def of(cls, coupling: Coupling, covariance: Covariance, first: Array) -> "_Krylov":
        basis, mapped = first[:0], [first]
        images: list[Array] = []
        for _ in range(_DEPTH):
            known, basis = len(basis), np.linalg.qr(np.vstack([basis, mapped[-1]]).T)[0].T
            if len(basis) > known:
                images += list(coupling.images([coupling.changes(white) for white in basis[known:]]))
                mapped.append(coupling.whites([covariance(image) for image in images[known:]]))
        projected = basis @ np.vstack(mapped[1:]).T
        mimicked, vectors = np.linalg.eigh((projected + projected.T) / 2)
        return cls(basis, images, mimicked.clip(0, _MOST_MIMICKED), vectors)

    def schur(self, power: float) -> Array:
        """That power of S."""
        return self.vectors * (1 - self.mimicked) ** power @ self.vectors.T


def further_step(coupling: Coupling, covariance: Covariance, step: dict[int, Array]) -> dict[int, Array]:
    """What a Newton step of the gains lacks if it was taken for a fixed sky: (S⁻¹ K − 1) `step`."""
    pull = coupling.whites([covariance(coupling.images([step])[0])])
    space = _Krylov.of(coupling, covariance, pull)
    return coupling.changes(pull[0] @ space.basis.T @ space.schur(-1) @ space.basis)


def coupled_images(coupling: Coupling, covariance: Covariance) -> Array:
    """Their outer products sum to β B S⁻¹ B†: for the total flux, and otherwise on average."""
    flux = coupling.whites([covariance(np.ones(coupling.calibrated.sky_shape))])
    draws = np.random.default_rng(0).standard_normal((_DRAWS, flux.size))
    space = _Krylov.of(coupling, covariance, np.vstack([flux, draws]))
    root, draws = space.schur(-0.5), draws @ space.basis.T
    along = root @ space.basis @ flux[0]
    along /= np.linalg.norm(along) or 1.0
    across = (draws - np.outer(draws @ along, along)) / np.sqrt(_DRAWS)
    return np.tensordot(np.vstack([along, across]) @ root, space.images, 1)


def variances(coupling: Coupling, deviations: Sequence[Array], weight_scale: float) -> dict[int, Array]:
    """Of the gains: K⁻¹, and how they follow these draws of the sky's error, under the solver's weights.

    They leave out what no datum tells: the flux scale, the position, and a slot's mean phase.
    """
    scale, seen = coupling.gains.weight_scale, coupling.sums.counts.any(axis=2)
    across_band = replace(coupling, calibrated=coupling.calibrated.without_nodes())
    followed = [coupling.changes(white) for white in scale**0.5 * across_band.whites(deviations)]
    found = {}
    for sign, precision in coupling.precisions.items():
        shifts = np.array([each[sign] for each in followed])
        covariance = precision.covariance() * max(scale / weight_scale, 1)
        covariance += np.einsum("sta,stb->tab", shifts, shifts) / len(shifts)
        mean = (sign == PHASE) * seen / seen.sum(axis=1, keepdims=True).clip(1)
        with_mean = np.einsum("tab,tb->ta", covariance, mean)
        of_mean = np.sum(mean * with_mean, axis=1, keepdims=True)
        found[sign] = (np.einsum("taa->ta", covariance) - 2 * with_mean + of_mean).clip(0)
    return found
