"""A gamma-ray run's exposure, PSF and background on a grid, for a band of measured energies."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy import units as u

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import directions
from csi_imaging.data.photons.energy import EnergyBand, PhotonSpectrum, hats
from csi_imaging.data.photons.gadf import BackgroundModel, OffsetTable, RunResponses
from csi_imaging.data.psf import RadialPsf

TRUSTED = 0.8
"""Of the largest tabulated offset. The responses are least certain at the camera's rim."""
_STEPS = 8  # in each tabulated bin of energy


def default_offset(responses: RunResponses) -> float:
    return TRUSTED * float(responses.area.offsets[-1])


@dataclass(frozen=True)
class RunModel:
    """The sky is the flux in `band`; the events are those measured within `accepted`, in keV."""

    responses: RunResponses
    band: EnergyBand
    accepted: tuple[float, float]

    def offsets(self, places: Array) -> Array:
        """From the pointing, for unit vectors in ICRS."""
        return np.arccos(np.clip(places @ directions(self.responses.pointing), -1, 1))

    def area(self, places: Array) -> Array:
        """In cm²: accepted events a second, for a unit flux in the band."""
        nodes = self.responses.area.offsets
        return np.nan_to_num(np.interp(self.offsets(places), nodes, self._detected.sum(axis=1), right=0))

    def spectrum(self, offset: float) -> PhotonSpectrum:
        """Of the accepted events at this offset."""
        near = hats(np.array([offset]), self.responses.area.offsets)[0]
        return PhotonSpectrum(self._energies[1], near @ self._detected)

    def psf(self, offset: float) -> RadialPsf | None:
        """Of the accepted events at this offset."""
        if (table := self.responses.psf) is None:
            return None
        by_energy = np.tensordot(hats(np.array([offset]), table.offsets)[0], table.values, 1)
        density = self.spectrum(offset).node_weights(table.energies.nodes) @ by_energy
        return RadialPsf(table.third, density) if density.any() else None

    def background(self, places: Array) -> Array | None:
        """Accepted events a second and steradian."""
        if (model := self.responses.background) is None:
            return None
        rates = _integrated(model, *self.accepted)
        if model.y is None:
            return np.nan_to_num(np.interp(self.offsets(places), model.x, rates, right=0))
        turns = [model.up] if model.up is not None else np.linspace(0, 2 * np.pi, 24, endpoint=False)
        return np.mean([self._in_camera(model, model.y, rates, places, up) for up in turns], axis=0)

    def _in_camera(self, model: BackgroundModel, y: Array, rates: Array, places: Array, up: float) -> Array:
        from scipy.ndimage import map_coordinates

        pointing = self.responses.pointing.icrs
        left, top = (
            directions(pointing.directional_offset_by(a * u.rad, 90 * u.deg)) for a in (up + np.pi / 2, up)
        )
        lon = np.arctan2(places @ left, places @ directions(pointing)) * (1 if model.x_is_east else -1)
        lat = np.arcsin(np.clip(places @ top, -1, 1))
        pixels = [
            np.interp(angle, nodes, np.arange(len(nodes)), -9, -9)
            for angle, nodes in ((lat, y), (lon, model.x))
        ]
        return map_coordinates(rates, np.nan_to_num(pixels, nan=-9), order=1)

    @cached_property
    def _energies(self) -> tuple[Array, Array]:
        """The edges and middles of fine steps in true energy, which meet the accepted range's ends."""
        axis = self.responses.area.energies
        edges = np.union1d(
            np.geomspace(*axis.limits, _STEPS * len(axis.low) + 1), np.clip(self.accepted, *axis.limits)
        )
        return edges, np.sqrt(edges[:-1] * edges[1:])

    @cached_property
    def _detected(self) -> Array:
        """[offset, true energy]: photons × area × the chance to be measured within the range."""
        area, (edges, middles) = self.responses.area, self._energies
        chance: Array = (middles > self.accepted[0]) & (middles < self.accepted[1])
        if (dispersion := self.responses.dispersion) is not None:
            chance = hats(area.offsets, dispersion.offsets) @ self._chance(dispersion, middles)
        areas = area.values @ hats(np.log(middles), np.log(area.energies.nodes)).T
        return self.band.photons(edges[:-1], edges[1:]) * areas * chance

    def _chance(self, dispersion: OffsetTable, energies: Array) -> Array:
        low, high = (hats(end / energies, dispersion.third) for end in self.accepted)
        near = hats(np.log(energies), np.log(dispersion.energies.nodes))
        return np.sum((near @ dispersion.values) * (high - low), axis=-1)


def _integrated(model: BackgroundModel, low: float, high: float) -> Array:
    """Over energy: as a power law between tabulated rates, and linearly next to one that is zero."""
    nodes = np.log(model.energies.nodes)
    edges = np.log(np.clip([low, high], *model.energies.limits))
    steps = max(math.ceil(_STEPS * np.ptp(edges) / np.diff(nodes).min(initial=1)), 1)
    total = np.zeros(model.rates.shape[1:])
    for place in edges[0] + np.ptp(edges) * (np.arange(steps) + 0.5) / steps:
        first = int(np.clip(np.searchsorted(nodes, place) - 1, 0, max(len(nodes) - 2, 0)))
        second = min(first + 1, len(nodes) - 1)
        share = (place - nodes[first]) / (nodes[second] - nodes[first] or np.inf)
        below, above = model.rates[first], model.rates[second]
        both = (below > 0) & (above > 0)
        power_law = below * (above / np.where(both, below, 1) + ~both) ** share
        total += np.where(both, power_law, below + np.clip(share, 0, 1) * (above - below)) * math.exp(place)
    return total * np.ptp(edges) / steps
