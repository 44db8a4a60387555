"""The Gibbs free energy G = U − 𝒯 S of a Gaussian posterior, and its forces.

The Gaussian has the mean (m, t) and the covariances D, Θ and C for fields and log spectra. Then

    U = β ⟨H(d | s)⟩                                   the likelihood
      + ½ Σ_k (|m|² + D)_k e^−t′_k + ½ ϱ† t            each field's prior, with t′ = t − Θ/2
      + ½ t† T t + (α − 1)† t + q† e^−t′               its hyperprior
    S = ½ ln det D + ½ ln det Θ                        the entropy

Each variable's force is minus the derivative of G by it.

    f_m     `FreeEnergy.force`          with the rest held, G is `FreeEnergy.at`
    f_D = 0 `FreeEnergy.curvature`      D⁻¹ = (Φ⁻¹ + β J† M J) / 𝒯
    f_t     `forces.SpectrumGradient`
    f_Θ = 0 `SpectrumModel.raw_covariance`
    f_C = 0 `cross.CrossCovariance`

For a log-normal sky, D also acts on m: through `forces.half_variance` and `forces.occam_term`.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.epsilon import averaged
from csi_imaging.free.state import State
from csi_imaging.free.unknowns import blocks_of
from csi_imaging.linalg.layout import joined
from csi_imaging.model.block import Block, Linearisation, sky_of
from csi_imaging.model.field_block import FIELDS, FieldBlock
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.model.model import Model

# The exponential's own curvature has both signs. All of its positive part slows the large scales,
# and none of it makes the steps overshoot.
OWN_CURVATURE = 0.25


@dataclass(frozen=True)
class Location:
    """The free energy at one value of the unknowns."""

    blocks: dict[str, Any]
    sky: Array
    value: float
    sky_gradient: Array
    """Of the weighted likelihood."""

    @property
    def fields(self) -> FieldBlock:
        return self.blocks[FIELDS]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.sky_gradient).all())


class FreeEnergy:
    """G(ψ) = β H(d | s) + ½ (ψ − D̂/2)† Φ⁻¹ (ψ − D̂/2) + Occam(s), with t, D and C held fixed."""

    def __init__(self, likelihood: Likelihood, weight_scale: float) -> None:
        self.likelihood, self.weight_scale = likelihood, weight_scale
        self._cache: dict[str, Any] = {}

    def at(self, blocks: Iterable[Block]) -> Location:
        """All locations must have the same priors."""
        named = {block.name: block for block in blocks}
        sky = sky_of(named.values())
        misfit, gradient = self.likelihood.energy(sky)
        value = self.weight_scale * misfit + sum(block.prior_energy for block in named.values())
        return Location(named, sky, value, self.weight_scale * gradient)

    def force(self, here: Location, curvature: Curvature) -> Array:
        """f_m = −β J† ∂H/∂s − Φ⁻¹m − J† occam."""
        unweighted = here.sky_gradient / curvature.root_weight
        return -joined(block.gradient(unweighted) for block in curvature.blocks.values())

    def curvature(self, here: Location, own: Callable[[Array], Array] | None = None) -> Curvature:
        """D⁻¹ at 𝒯 = 1, with the Fisher metric. `own` maps the exponential's −ĵ to a diagonal to add."""
        metric, root_weight = self.likelihood.metric(here.sky), self.weight_scale**0.5
        against = Linearisation(metric, root_weight, self._cache, here.sky_gradient, own)
        return Curvature(here.blocks.values(), against)

    def newton_curvature(self, here: Location) -> Curvature:
        fields = here.fields
        stiffening = (
            np.maximum(fields.prior.occam.growth(fields.diffuse) - 1, 0) * fields.occam * fields.diffuse
        )
        return self.curvature(here, lambda own: OWN_CURVATURE * own.clip(0) + stiffening)

    def final_curvature(self, here: Location) -> Curvature:
        """The one that the errors come from, with the paper's ĵ if that is asked for.

        ĵ has both signs, so no noise has the covariance K − ĵ. But noise of covariance K, solved with
        K − ĵ/2, has the precision K − ĵ + ĵK⁻¹ĵ/4: right to first order, and always positive.
        """
        return self.curvature(here, (lambda own: own / 2) if here.fields.model.settings.j_term else None)


def free_energy_in(model: Model, likelihood: Likelihood, state: State) -> tuple[FreeEnergy, Location]:
    """And where the state stands in it."""
    blocks = blocks_of(model, state)
    if model.settings.epsilon and len(state.variance):
        likelihood = averaged(model, likelihood, state, blocks[0].added_to(None), sky_of(blocks))
    energy = FreeEnergy(likelihood, state.weight_scale)
    return energy, energy.at(blocks)
