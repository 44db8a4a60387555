"""Spectral bands: ln P is linear in ln k between knots, and each knot is a band's centre."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.spaces.space import Space

KNOT_SPACING = 0.35  # in ln k
RINGS_A_BAND = 16  # modes are summed in thin rings first, so that all else is small and dense


class Bands:
    """The constant mode belongs to no band. Per-ring arrays leave it out."""

    def __init__(self, space: Space) -> None:
        varying = space.wavenumber > 0
        log_k = np.log(space.wavenumber[varying])
        count = max(int(np.ptp(log_k) / KNOT_SPACING) + 2, 3)
        knots, self.spacing = np.linspace(log_k.min(), log_k.max(), count, retstep=True)
        self.wavenumber = np.exp(knots)
        self.cycles = self.wavenumber * (space.cycles.max() / space.wavenumber.max())

        place = np.rint((log_k - knots[0]) / self.spacing * RINGS_A_BAND).astype(np.intp)
        occupied = np.bincount(place) > 0
        rings = np.flatnonzero(occupied)
        self.ring_of = np.full(varying.shape, len(rings), np.int16)
        self.ring_of[varying] = (np.cumsum(occupied) - 1)[place]
        self.hats = np.maximum(1 - abs(rings[:, None] / RINGS_A_BAND - np.arange(count)), 0)
        self.ring_modes = self.ring_sums(space.multiplicity)
        self.modes = self.ring_modes @ self.hats

    def __len__(self) -> int:
        return len(self.wavenumber)

    def ring_sums(self, per_coefficient: Array) -> Array:
        return np.bincount(self.ring_of, per_coefficient, len(self.hats) + 1)[:-1]

    def spread(self, per_ring: Array, constant_mode: float) -> Array:
        """One value for each coefficient."""
        return np.append(per_ring, constant_mode)[self.ring_of]
