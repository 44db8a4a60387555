"""The feeds' leakages: one complex term for each antenna and hand, from what Q, U and V have of Stokes I.

They and the sky are fitted in turn. The sky can mimic a few combinations of them, above all the leakage that
the antennas have in common. Those get a Newton step with the sky free, and their errors enter its samples.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.polarisation.corrected import Corrections
from csi_imaging.instruments.interferometer.polarisation.feeds import Feeds
from csi_imaging.model.planes import PlaneChoice

USUAL_SIZE = 0.03  # Of a real or an imaginary part. It counts as much as one of them in the learned size.
_ACCURACY = 1e-6
_PROBES = 6  # Random combinations, which stand for all that are not common to the antennas.
# What the sky leaves of a combination's precision is known to about a fifth of this. With less it is lost.
_LEAST_LEFT = 0.005


@dataclass(frozen=True, eq=False)
class Leaking:
    """One of Q, U and V at a fit. Unknowns are in the order (antenna, hand, real and imaginary part)."""

    stokes: str
    data: InterferometerLikelihood
    choice: PlaneChoice
    sky: Array
    weight_scale: float
    corrections: Corrections
    feeds: Feeds
    intensity: Interferometer
    """With the pointings of `data`."""
    intensity_sky: Array
    w_term: bool

    def design(self, batch: Batch) -> Any:
        """(samples, unknowns), sparse: the derivatives of the model's visibilities."""
        from scipy import sparse

        samples, entries, columns = batch.samples, [], []
        for origin, mask in zip(samples.origins, samples.masks, strict=True):
            (rows, channels), leaks = np.nonzero(mask), self.feeds.leaks(origin)
            shares = self.corrections.shares(self.stokes, origin.window.frequencies).items()
            own = sum(leaks[:, :, "QUV".index(name)].T[rows] * s[channels, None, None] for name, s in shares)
            # As [sample, end, hand, part]. The second antenna's term is conjugated.
            parts = np.swapaxes(own, 1, 2)[..., None] * np.array([1, 1j])
            parts[:, 1] = parts[:, 1].conj()
            entries.append(parts.reshape(-1, 8))
            columns.append((4 * self.feeds.ends(origin).T[rows, :, None] + np.arange(4)).reshape(-1, 8))
        model = self.intensity.predict(batch, self.intensity_sky, self.w_term, _ACCURACY)
        values, starts = (np.concatenate(entries) * model[:, None]).ravel(), 8 * np.arange(len(samples) + 1)
        shape = len(samples), 4 * len(self.feeds.names)
        return sparse.csr_array((values, np.concatenate(columns).ravel(), starts), shape)

    def _sums(self, whole: int | None, batch: Batch) -> tuple[Array, Array, int]:
        samples, design = batch.samples, self.design(batch)
        model = self.data.array.predict(batch, self.sky, self.data.anchor is not None, _ACCURACY)
        weights = self.data.weights.of_excerpt(samples, model, whole) if whole else self.data.weights(batch)
        adjoint = design.conj().multiply(self.weight_scale * weights[:, None]).T.tocsr()
        return (adjoint @ (samples.values - model)).real, (adjoint @ design).real.toarray(), len(samples)

    def sums(self, excerpt: int | None) -> Iterator[tuple[Array, Array, int]]:
        """Forces, precisions and counts of samples: of all the data, or of about so many."""
        array = self.data.array
        if excerpt is None:
            return array.each_batch(partial(self._sums, None))
        batches = array.batches_of(array.observation.excerpt(excerpt))
        return map(partial(self._sums, self.data.residual.count // 2), batches)

    def images(self, directions: Array) -> Array:
        """For each row of `directions`: the force on the sky of such a change of the leakages."""
        array = self.data.array

        def gridded(batch: Batch) -> tuple[int, Array]:
            design, weights = self.design(batch), self.weight_scale * self.data.weights(batch)
            images = [
                array.apparent_image(batch, weights * (design @ d), False, _ACCURACY) for d in directions
            ]
            return batch.pointing, np.array(images)

        total = np.zeros((len(directions), *array.sky_shape))
        for pointing, images in array.each_batch(gridded):
            array.pointings[pointing].add_to(total, images)
        return total


@dataclass(frozen=True, eq=False)
class LeakageFit:
    """The normal equations for a change of the leakages, with the sky held."""

    parts: Sequence[Leaking]
    present: Array
    force: Array
    information: Array
    share: float
    """Of the data, that they were summed over."""

    @classmethod
    def of(cls, parts: Sequence[Leaking], leakages: Array | None, excerpt: int | None = None) -> "LeakageFit":
        size = 4 * len(parts[0].feeds.names)
        force, information, taken = np.zeros(size), np.zeros((size, size)), 0
        for own_force, own_information, count in (each for part in parts for each in part.sums(excerpt)):
            force, information, taken = force + own_force, information + own_information, taken + count
        present = np.zeros(size) if leakages is None else leakages.ravel().view(float)
        return cls(parts, present, force, information, 2 * taken / sum(p.data.residual.count for p in parts))

    @cached_property
    def size(self) -> float:
        """The prior's standard deviation, where the evidence is highest."""
        values, axes = np.linalg.eigh(self.information)
        pulls, values = axes.T @ (self.force + self.information @ self.present), values.clip(0)
        sizes = USUAL_SIZE * np.geomspace(1e-3, 10, 200)
        precisions = values + sizes[:, None] ** -2
        evidence = np.sum(pulls**2 / precisions - np.log(precisions * sizes[:, None] ** 2), axis=1)
        return float(sizes[np.argmax(evidence - (USUAL_SIZE / sizes) ** 2 - 2 * np.log(sizes))])

    @cached_property
    def precision(self) -> Array:
        return self.information + np.eye(len(self.force)) / self.size**2

    @cached_property
    def _net_force(self) -> Array:
        return self.force - self.present / self.size**2

    @cached_property
    def _plain_step(self) -> Array:
        return np.linalg.solve(self.precision, self._net_force)

    @property
    def gain(self) -> float:
        """In χ², of a step with the sky held."""
        return float(self._net_force @ self._plain_step)

    @property
    def _common(self) -> Array:
        return np.tile(np.eye(4), len(self.force) // 4)

    def _orthonormal(self, directions: Array) -> Array:
        """Under `precision`, and each in the span of those before it."""
        root = np.linalg.cholesky(self.precision)
        return np.linalg.solve(root.T, np.linalg.qr(root.T @ directions.T)[0]).T

    def _coupled(self, basis: Array, covariance: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The rows' forces on the sky, and their precision with the sky free."""
        images = np.zeros((len(basis), self.parts[0].choice.count, *self.parts[0].data.array.grid.shape))
        for part in self.parts:
            images[:, part.choice.index] = part.images(basis)
        mimicked = np.array([images.reshape(len(basis), -1) @ covariance(image).ravel() for image in images])
        return images, np.eye(len(basis)) - (mimicked + mimicked.T) / 2

    def stepped(self, covariance: Callable[[Array], Array]) -> tuple[Array, float]:
        """The next leakages, and the χ² that they and the sky stand to gain: more than `gain`."""
        basis = self._orthonormal(np.vstack([self._common, self._plain_step]))
        left, axes = np.linalg.eigh(self._coupled(basis, covariance)[1])
        directions = (axes.T @ basis)[left > _LEAST_LEFT]
        step = directions @ self._net_force / left[left > _LEAST_LEFT] @ directions
        return (self.present + step).view(complex).reshape(-1, 2), float(step @ self._net_force)

    def errors(self, covariance: Callable[[Array], Array]) -> "LeakageErrors":
        count = len(self.force)
        root = np.linalg.cholesky(self.precision)
        probes = np.linalg.solve(root.T, np.random.default_rng(0).standard_normal((count, _PROBES))).T
        basis = self._orthonormal(np.vstack([self._common, probes])[:count])
        images, precision = self._coupled(basis, covariance)
        left, axes = np.linalg.eigh(precision[:4, :4])
        common, lost = axes.T @ basis[:4], left < _LEAST_LEFT
        left = np.where(lost, np.sum(common**2, axis=1) / self.size**2, left)
        elsewhere = max(float(np.mean(precision.diagonal()[4:])), _LEAST_LEFT)
        others = np.linalg.inv(self.precision).diagonal() - np.sum(common**2, axis=0)
        variances = others.clip(0) / elsewhere + (1 / left) @ common**2
        forces = [
            *np.tensordot(axes.T / np.sqrt(left)[:, None], images[:4], 1),
            *images[4:] * np.sqrt((count - 4) / (len(basis) - 4) / elsewhere),
        ]
        return LeakageErrors(np.sqrt(variances).reshape(-1, 2, 2), forces, bool(lost.any()))


@dataclass(frozen=True, eq=False)
class LeakageErrors:
    std: Array
    """(antennas, hands, real and imaginary part)."""
    forces: list[Array]
    """On the sky, of independent errors of 1σ."""
    common_is_lost: bool
    """The data cannot tell the antennas' common leakage from the sky's polarisation."""
