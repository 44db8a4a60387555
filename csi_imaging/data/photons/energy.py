"""Photon energies, in keV, and averages over a band of them."""

from dataclasses import dataclass
from typing import NamedTuple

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


class PhotonSpectrum(NamedTuple):
    """Photons in fine steps of true energy."""

    energies: Array
    photons: Array

    def node_weights(self, nodes: Array) -> Array:
        """The photons' sum of a function is these weights times its values at the nodes.

        The function is linear in ln E between the nodes, and level beyond them.
        """
        return self.photons @ hats(np.log(self.energies), np.log(nodes))


@dataclass(frozen=True, eq=False)
class EnergyDispersion:
    """`below` [bin of true energy, edge] is the chance that a photon is measured below each edge."""

    true: EnergyAxis
    edges: Array
    below: Array
    is_relative: bool
    """The edges are ratios of measured to true energy."""

    def chance(self, energies: Array, low: float, high: float) -> Array:
        """For a photon of each true energy, to be measured between these two."""
        rows = self.below[np.searchsorted(self.true.high[:-1], energies)]
        scale = energies if self.is_relative else np.ones(len(energies))
        return np.sum(rows * (hats(high / scale, self.edges) - hats(low / scale, self.edges)), axis=-1)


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

    def measured(self, low: float, high: float, dispersion: EnergyDispersion | None = None) -> PhotonSpectrum:
        """Those that are measured between two energies, for one photon in the band."""
        edges = np.geomspace(*(dispersion.true.limits if dispersion else (low, high)), _STEPS + 1)
        edges = np.union1d(edges, dispersion.true.low) if dispersion else edges
        energies = np.sqrt(edges[:-1] * edges[1:])
        chance = dispersion.chance(energies, low, high) if dispersion else 1.0
        return PhotonSpectrum(energies, chance * self.photons(edges[:-1], edges[1:]))

    def node_weights(self, nodes: Array) -> Array:
        """For the band's mean of a function."""
        return self.measured(self.low, self.high).node_weights(nodes)

    def mean_energy(self, alpha: Array) -> Array:
        """Of the band's photons, if dN/dE ∝ E^α."""
        return self.low * np.exp(self.log_integral(alpha + 1) - self.log_integral(alpha))

    def log_integral(self, alpha: Array) -> Array:
        """ln of the integral of x^α dx over the band, where x = E / `low`."""
        span = np.log(self.high / self.low)
        rise = (np.asarray(alpha, float) + 1) * span
        size = np.maximum(abs(rise), 1e-9)
        return np.maximum(rise, 0) + np.log(-np.expm1(-size) / size * span)

    def bin_shares(self, axis: EnergyAxis) -> Array:
        """The share of each bin's photons that lies in the band."""
        low, high = (np.clip(edge, self.low, self.high) for edge in (axis.low, axis.high))
        return self.photons(low, high) / self.photons(np.maximum(axis.low, 1e-3 * axis.high), axis.high)


def hats(places: Array, nodes: Array) -> Array:
    """The matrix [place, node] of linear interpolation, level beyond the nodes."""
    return np.stack([np.interp(places, nodes, one) for one in np.eye(len(nodes))], axis=-1)
