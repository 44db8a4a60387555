"""All that the gains need of the visibilities d and the sky's model m: a few sums in each cell."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.gains.lattice import Lattice
from csi_imaging.instruments.interferometer.samples import Samples

Share = tuple[Array, Array]
"""Of one batch: its cells, and a row for each kind of sum."""


@dataclass(frozen=True, eq=False)
class Sums:
    """Arrays of (slot, antenna, antenna). Each baseline is there twice, once for each direction."""

    product: Array
    """Σ w m* d."""
    power: Array
    """Σ w |m|²."""
    squares: Array
    """Σ w |d|²."""
    counts: Array
    moments: Array
    """Σ w |m|² (u, v), along a first axis."""

    @classmethod
    def of(cls, lattice: Lattice, shares: Iterable[Share]) -> "Sums":
        slots, antennas = lattice.shape
        totals = np.zeros((7, slots * antennas**2))
        for cells, sums in shares:
            totals[:, cells] += sums
        square = totals.reshape(-1, slots, antennas, antennas)
        for sums, parity in zip(square, (1, -1, 1, 1, 1, -1, -1), strict=True):
            sums += parity * sums.swapaxes(1, 2)
        return cls(square[0] + 1j * square[1], square[2], square[3], square[4], square[5:])

    def weighted(self, factors: Array | float) -> "Sums":
        """With a factor on each cell's weights."""
        scaled = {name: factors * sums for name, sums in vars(self).items() if name != "counts"}
        return replace(self, **scaled)

    def chi2(self, gains: Array) -> Array:
        """Of each cell, for the baselines' gains."""
        return self.squares - 2 * (gains.conj() * self.product).real + np.abs(gains) ** 2 * self.power


def share_of(cells: Array, samples: Samples, weights: Array, model: Array) -> Share:
    """`cells` are the samples' own."""
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))  # A row's channels are summed first.
    distinct, places = np.unique(cells[firsts], return_inverse=True)
    product, power = weights * model.conj() * samples.values, weights * (model.real**2 + model.imag**2)
    squares = weights * (samples.values.real**2 + samples.values.imag**2)
    terms = product.real, product.imag, power, squares, np.ones(len(cells)), *(power * samples.uvw[:2])
    return distinct, np.array([np.bincount(places, np.add.reduceat(term, firsts)) for term in terms])


def baseline_gains(amplitude: Array, phase: Array) -> Array:
    """g g′* for each cell, from the antennas' logarithms of the amplitude and their phases."""
    gains = np.exp(amplitude + 1j * phase)
    return gains[:, :, None] * gains[:, None, :].conj()


def wrapped(phases: Array) -> Array:
    return (phases + np.pi) % (2 * np.pi) - np.pi


def normal_matrix(weights: Array, sign: int) -> Array:
    """Each slot's precision of the antennas' values x, if cells of these weights measure x + sign · x′."""
    matrix = sign * weights
    np.einsum("taa->ta", matrix)[:] = weights.sum(axis=2)
    return matrix


AMPLITUDE, PHASE = 1, -1
"""The sign with which a baseline's second antenna enters."""
