"""Faraday rotation in a run: a fit begins again if its residuals ask for it, or for more nodes."""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.polarisation.faraday import FaradayBand, synthesis
from csi_imaging.instruments.interferometer.polarisation.likelihood import PolarisedVisibilities
from csi_imaging.instruments.interferometer.wideband.misfit import harmless_chi2
from csi_imaging.model.likelihood import Fit

# In radians rms. A band is narrow if the largest rotation measures that are known turn it by less than that.
_SLIGHT, _LARGEST_RM = 0.1, 2e5
_EXCERPT, _SURE = (30_000, 1_000_000), 60.0  # The harmless χ² must amount to this in the excerpt.
_BEYOND = 1.5  # The sky's rotations over those in its bright pixels, which a wide beam has averaged.


@dataclass
class FaradayTerms(Exception):
    """Raised when the residuals ask for these."""

    rm: float
    """What is taken out of the data, so that the nodes need only follow the rest."""
    spread: float
    """A guess at that rest, in radians."""
    nodes: float


def is_wide(band: FaradayBand) -> bool:
    return band.turn * _LARGEST_RM > _SLIGHT


def asked_terms(
    band: FaradayBand, data: PolarisedVisibilities, fit: Fit, demanded: bool
) -> FaradayTerms | None:
    """By a fit without rotation."""
    parts, fits = data.parts[1:3], [data.fit_of(index, fit) for index in (1, 2)]
    harmless = harmless_chi2(fit)
    size = int(np.clip(parts[0].residual.count / 2 * _SURE / harmless, *_EXCERPT))
    skies, scales = [each.sky for each in fits], [each.weight_scale for each in fits]
    found = synthesis(band, parts, skies, scales, data.intensity_sky(fit.sky), size)
    if found.gain < harmless and not demanded:
        return None
    rotations, chi2 = (found.rotations, found.chi2) if len(found.chi2) else (np.zeros(1), np.ones(1))
    middle = float(np.average(rotations, weights=np.sqrt(chi2)))
    spread = float(np.sqrt(np.average((rotations - middle) ** 2, weights=np.sqrt(chi2))))
    signal = max(_signal(data, fit) + found.gain, chi2.sum())
    reach = _BEYOND * np.abs(rotations - middle) + 3 * _SLIGHT
    least = 2 if parts[0].array.nodes is None else len(parts[0].array.nodes)
    nodes = band.nodes_for(reach, signal * chi2 / chi2.sum(), harmless, least)
    return FaradayTerms(middle / band.turn, max(_BEYOND * spread, _SLIGHT), nodes)


def _signal(data: PolarisedVisibilities, fit: Fit) -> float:
    """The χ² of the fitted Q and U."""
    return sum(
        fit.weight_scale * data.factors[i] * data.parts[i].chi2_of(fit.sky[data.places[i]]) for i in (1, 2)
    )


def refined_terms(
    band: FaradayBand, terms: FaradayTerms, data: PolarisedVisibilities, fit: Fit
) -> FaradayTerms | None:
    """With more nodes, if those of this fit miss too much of it."""
    nodes = band.nodes_for(*rotations_in(band, data, fit), harmless_chi2(fit), int(terms.nodes))
    return replace(terms, nodes=nodes) if nodes > terms.nodes else None


def rotations_in(band: FaradayBand, data: PolarisedVisibilities, fit: Fit) -> tuple[Array, Array]:
    """Of each pixel, from the two nodes that are nearest to each other; and its share in the signal's χ²."""
    array = data.parts[1].array
    levers, (q, u) = band.levers(array.nodes.frequencies), (fit.sky[data.places[i]] for i in (1, 2))
    node = int(np.argmin(np.abs(np.diff(levers))))
    turned = (q[node + 1] + 1j * u[node + 1]) * (q[node] - 1j * u[node])
    chi2 = np.zeros(array.grid.shape)
    for index, sky in ((1, q), (2, u)):
        chi2 += (
            fit.weight_scale
            * data.factors[index]
            * np.sum(sky * data.parts[index].curvature.apply(sky), axis=0)
        )
    return np.angle(turned).ravel() / (levers[node + 1] - levers[node]), chi2.clip(0).ravel()
