"""The factor on the Occam term: how far it may be from 1, and what short spacings say of it.

Flux that no baseline sees rests where the Occam term balances the prior's pull. That balance is of first
order, and holds only for a log-normal sky. So the factor is an unknown with a Gaussian prior about 1.
"""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.total_flux import TotalFlux
from csi_imaging.model.field_block import FIELDS
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.spaces.space import smoothed_sky

LEAST_DOUBT = 0.05  # its standard deviation on a log-normal sky, judged against dense algebra
PATCH_MODES = 25  # measured modes in each of the patches whose roughness is compared


@dataclass(frozen=True)
class OccamScale:
    best: float
    """Where it would come to rest."""
    force_std: float
    """The uncertainty that it leaves in the force on the total flux."""

    @classmethod
    def of(
        cls, total: TotalFlux, scale: float, short_spacings: Likelihood | None, sky: Array
    ) -> "OccamScale":
        """`scale` is the factor under which this sky was fitted."""
        curvature, block = total.curvature, total.curvature.fields.block
        flux, variance = block.diffuse.sum(), float(total.gradient @ total.response)
        if not (block.occam.any() and variance > 0):
            return cls(scale, 0.0)
        doubt = np.hypot(LEAST_DOUBT, _unevenness(total))
        force = np.vdot(block.occam, block.diffuse) / scale / flux  # of the Occam term, on the total
        if short_spacings is None:
            return cls(1.0, float(doubt * force))
        change = curvature.weighted_change(total.change)
        pull = -curvature.root_weight * np.vdot(short_spacings.energy(sky)[1], change)
        share = min(variance * np.vdot(change, short_spacings.metric(sky).apply(change)), 0.99)
        # They hold that share of the total's precision. Without them, a unit of the factor moves it this far.
        slope = force * variance / (1 - share)
        gain = doubt**2 * slope * force * share
        best = 1 + ((scale - 1) * gain - doubt**2 * slope * pull) / (1 + gain)
        return cls(float(np.clip(best, scale / 2, 2 * scale)), float(doubt * force / np.sqrt(1 + gain)))

    def flux_std(self, variance: float, flux: float) -> float:
        """Of a total whose `variance`, the spectrum's part included, says how far it yields to a force."""
        doubt = flux * np.tanh(self.force_std * variance / flux) if self.force_std else 0  # at most all of it
        return float(np.hypot(np.sqrt(variance), doubt))


def _unevenness(total: TotalFlux) -> float:
    """How far the sky is from log-normal, where its total is in doubt.

    If ln s is equally rough everywhere, the fields' |m|²/P in each patch goes as the patch's measured
    modes, within chance. This is the rms of the relative departure beyond chance.
    """
    from scipy.special import poch

    block, space = total.curvature.fields.block, total.curvature.model.space
    whitened = (block.coefficients - block.prior.centres) / np.sqrt(block.prior.powers)
    roughness = np.sum(
        [space.crop(space.synthesise(row * (space.wavenumber > 0))) ** 2 for row in whitened], 0
    )
    modes = total.curvature.fields.local().mode_density
    roughness *= modes.sum() / (roughness.sum() + 1e-300)
    area = min(PATCH_MODES * modes.sum() / np.sum(modes**2), modes.size / 4)
    width = area ** (1 / space.dimensions) / np.sqrt(4 * np.pi)

    def patches(image: Array, width: float) -> Array:
        return smoothed_sky(space, image, width).clip(1e-12 * image.mean())

    found, expected = patches(roughness, width), patches(modes, width)
    chance = 2 * patches(modes, width / 2**0.5) / area / expected**2
    departure = 2 * (np.sqrt(found / expected) - 1)  # The root keeps one sharp edge from deciding alone.
    change = space.crop(space.synthesise(total.curvature.layout.split(total.response)[FIELDS][0]))
    by_chance = 8 * (1 - poch(1 / chance, 0.5) * np.sqrt(chance))  # its mean square, for a χ² distribution
    excess = np.average(departure**2 - by_chance, weights=modes * abs(change) / (1 + chance))
    return float(np.sqrt(max(excess, 0)))
