"""Leaky feeds, as they stand against the sky in data that were corrected for the parallactic angle.

A feed's Jones matrix is then 1 + e·σ, where σ are the matrices of which Q, U and V are the coefficients.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.mounts import Mounts
from csi_imaging.data.radio.visibilities import Chunk
from csi_imaging.instruments.interferometer.samples import Origin

_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])
# [m, n, k, l]: the parameter k in σ_m σ_l σ_n.
_SANDWICHES = np.einsum("kab,mbc,lcd,nda->mnkl", *[_PAULI] * 4).reshape(16, 4, 4) / 2
# e for a unit of leakage into the first hand and into the second, at an angle of zero.
_LEAKS = {
    "RL": np.array([[1, -1j, 0], [1, 1j, 0]]) / 2,
    "XY": np.array([[0, 1, -1j], [0, 1, 1j]]) / 2,
}


@dataclass(frozen=True, eq=False)
class Feeds:
    hands: str
    """RL or XY."""
    names: tuple[str, ...]
    places: Mapping[str, Array]
    """For each file, the place in `names` of each antenna's number."""
    mounts: Mounts
    target: Direction

    def ends(self, rows: Chunk | Origin) -> Array:
        """(2, rows): the places of the rows' antennas."""
        return self.places[rows.window.file][rows.antennas].T

    def leaks(self, rows: Chunk | Origin) -> Array:
        """(ends, hands, QUV, rows): e for a unit of each hand's leakage."""
        angles = 2 * self.mounts.angles(self.target, rows.times, self.ends(rows))[0][:, None]
        q, u, v = _LEAKS[self.hands].T[..., None]
        cosine, sine = np.cos(angles), np.sin(angles)
        return np.stack([cosine * q - sine * u, sine * q + cosine * u, np.ones(angles.shape) * v], axis=2)

    def unmixing(self, rows: Chunk, leakages: Array) -> Array:
        """(rows, IQUV, IQUV): the Mueller matrices that undo these leakages (antennas, hands)."""
        vectors = np.einsum("erh,ehkr->ekr", leakages[self.ends(rows)], self.leaks(rows))
        inverses = np.concatenate([np.ones_like(vectors[:, :1]), -vectors], axis=1)
        first, second = inverses / (1 - np.sum(vectors**2, axis=1, keepdims=True))
        return np.tensordot((first[:, None] * second.conj()).reshape(16, -1).T, _SANDWICHES, 1)
