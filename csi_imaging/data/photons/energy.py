"""Photon energies, in keV, and averages over a band of them."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array

_STEPS = 400


def format_energy(kev: float) -> str:
    """As `--energy` reads it. An open end is blank."""
    if not 0 < kev < np.inf:
        return ""
    unit, size = next(
        (u, s) for u, s in (("TeV", 1e9), ("GeV", 1e6), ("MeV", 1e3), ("keV", 0)) if kev >= s * 0.9999
    )
    return f"{kev / (size or 1):.4g}{unit}"


@dataclass(frozen=True)
class EnergyAxis:
    """Of a cube's planes: rising bins, or nodes, whose two edges are equal."""

    low: Array
    high: Array

    @property
    def nodes(self) -> Array:
        return np.sqrt(self.low * self.high)

    @property
    def has_bins(self) -> bool:
        return bool(np.all(self.high > self.low))

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.low[0]), float(self.high[-1])


@dataclass(frozen=True)
class EnergyBand:
    """A finite range of energies, and the spectrum dN/dE ∝ E^-index that is assumed in it."""

    low: float
    high: float
    index: float = 2.0

    def __str__(self) -> str:
        return f"{format_energy(self.low)}:{format_energy(self.high)}"

    def photons(self, low: Array | float, high: Array | float) -> Array:
        """Between two energies, inside the band or not, for one photon in the band."""

        def primitive(energy: Array | float) -> Array:
            logarithm, power = np.log(np.asarray(energy) / self.low), 1 - self.index
            return np.expm1(power * logarithm) / power if power else logarithm

        return (primitive(high) - primitive(low)) / primitive(self.high)

    def node_weights(self, nodes: Array) -> Array:
        """The band's mean of a function is these weights times its values at the nodes.

        The function is linear in ln E between the nodes, and level beyond them.
        """
        edges = np.geomspace(self.low, self.high, _STEPS + 1)
        return self.photons(edges[:-1], edges[1:]) @ hats(np.log(edges[:-1] * edges[1:]) / 2, np.log(nodes))

    def bin_shares(self, axis: EnergyAxis) -> Array:
        """The share of each bin's photons that lies in the band."""
        low, high = (np.clip(edge, self.low, self.high) for edge in (axis.low, axis.high))
        return self.photons(low, high) / self.photons(np.maximum(axis.low, 1e-3 * axis.high), axis.high)


def hats(places: Array, nodes: Array) -> Array:
    """The matrix [place, node] of linear interpolation, level beyond the nodes."""
    return np.stack([np.interp(places, nodes, one) for one in np.eye(len(nodes))], axis=-1)
