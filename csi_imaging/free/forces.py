"""The forces that go through D: on the log spectrum t, and on the mean of a log-normal field.

`free_energy.py` states what they are derivatives of.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.cross import CrossCovariance
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.mode_coupling import mode_coupling_bias
from csi_imaging.free.state import FieldState
from csi_imaging.linalg.newton import minimise
from csi_imaging.model.field_block import LinearFields
from csi_imaging.model.hyperprior import SpectrumModel

# The mode coupling is the first term of a series, and is trusted to this share of its size. Taken as exact,
# its error would outweigh chance in the barely measured bands of a large image, and bend its tail.
DOUBT, LEAST_BAND_WEIGHT = 0.5, 1e-4
SHARED_OVER = 0.6  # of the measured modes' spacing: that comes nearest to the exact (A D)ₓₓ
MAX_STEP = 1.0  # of t: its trust region


def half_variance(fields: LinearFields, variance: Array) -> Array:
    """D̂/2 as coefficients, for D̂ at 𝒯 = 1: the shift from m to ψ.

    It is counted from its prior value, so that unseen sky stays at the data's level.
    """
    excess = fields.model.settings.temperature * (variance - fields.local().prior_variance)
    return fields.space.analyse(fields.space.extend(excess / 2, fade=False))


def occam_term(fields: LinearFields, measured_modes: float) -> Array:
    """(A D)ₓₓ / s: the force of D's off-diagonal part, of which ε has taken over its share.

    (A D)ₓₓ is the density of measured modes. The data cannot tell apart pixels that are closer than those
    modes are, so such pixels share their modes in proportion to their brightness.
    """
    settings, space, density = fields.model.settings, fields.space, fields.local().mode_density
    density = density * (measured_modes / density.sum())
    spacing = min(measured_modes / (np.sum(density**2) + 1e-300), density.size) ** (1 / space.dimensions)
    diffuse, width = fields.block.diffuse, SHARED_OVER * spacing
    modes, brightness = (
        space.crop(space.blur(space.extend(x, fade=False), width)) for x in (density, diffuse)
    )
    # Beside a bright core the blur's tail would price the halo as the core.
    price = modes.clip(0) / brightness.clip(diffuse / 2, 2 * diffuse)
    share = settings.temperature * (1 - settings.epsilon) * fields.metric.occam_share
    return share * price * (measured_modes / (np.vdot(price, diffuse) + 1e-300))


@dataclass(frozen=True)
class SpectrumGradient:
    """What the fitted field asks of its log spectrum."""

    spectrum: SpectrumModel
    log_power: Array
    """The t under which the field was fitted."""
    field_power: Array
    """Σ |m|² over each ring."""
    measured: Array
    """γ = ϱ − Tr(P D) e^−t′ = Σ w over each band, for the modes' measured shares w."""
    information: Array
    """Σ w² over each ring."""
    mode_coupling_bias: Array | float = 0.0
    """The part of each band's Σ |m|²/P that the exponential accounts for."""
    earlier_power: Array | None = None
    """`field_power` before this iteration moved the field."""
    cross: CrossCovariance | None = None

    @property
    def earlier(self) -> "SpectrumGradient":
        return self if self.earlier_power is None else replace(self, field_power=self.earlier_power)

    @cached_property
    def fit(self) -> Array:
        """|m|² e^−t′ over each ring."""
        return self.field_power / self.spectrum.ring_power(self.log_power)

    @property
    def expected_power(self) -> Array:
        """The paper's w e^−t′, which adds Tr(P D) e^−t′ = 𝒯 (ϱ − γ) to the fit, over each band."""
        bands, temperature = self.spectrum.bands, self.spectrum.settings.temperature
        return self.fit @ bands.hats + temperature * (bands.modes - self.measured)

    @property
    def force(self) -> Array:
        """f_t less the hyperprior's part: ½ (w e^−t′ − ϱ), or with the corrections ½ (|m|² e^−t′ − γ)."""
        if self.spectrum.settings.corrections:
            return self._corrected_force
        return (self.expected_power - self.spectrum.bands.modes) / 2

    @property
    def _corrected_force(self) -> Array:
        return self.spectrum.prior(self.log_power)[1] - self.energy(self.log_power)[1]

    @cached_property
    def band_weight(self) -> Array:
        """Chance's share in the variance of each band's force. The rest is doubt of the mode coupling."""
        chance = 2 * self.information @ self.spectrum.bands.hats + 1e-12
        return np.maximum(chance / (chance + (DOUBT * self.mode_coupling_bias) ** 2), LEAST_BAND_WEIGHT)

    @property
    def covariance(self) -> Array:
        """Θ′ = (T + ½ Σ w²)⁻¹, at 𝒯 = 1."""
        weights = self.spectrum.bands.hats @ self.band_weight
        return self.spectrum.covariance(self.log_power, weights * self.information)

    def energy(self, t: Array) -> tuple[float, Array, Array]:
        """½ Σ |m|² e^−t′ + ½ (γ + bias)†t + hyperprior, band by band with its weight.

        Without a bias, its gradient at `log_power` is the free energy's.
        """
        hats, weight, bias = self.spectrum.bands.hats, self.band_weight, self.mode_coupling_bias
        pace = hats @ weight
        measured = weight * (self.measured + bias) + (1 - weight) * (self.fit @ hats)
        fit = self.fit * np.exp(hats @ (self.log_power - t) * pace)
        value, gradient, curvature = self.spectrum.prior(t)
        return (
            value + (np.sum(fit / pace) + measured @ t) / 2,
            gradient + (measured - fit @ hats) / 2,
            curvature + (hats.T * (fit * pace)) @ hats / 2,
        )

    def best_step(self) -> Array:
        """To where t would come to rest, if the field followed it."""
        start, push = self.log_power, self.force - self._corrected_force

        def energy(t: Array) -> tuple[float, Array, Array]:
            value, gradient, curvature = self.energy(t)
            return value - np.sum(push * (t - start)), gradient - push, curvature

        return (minimise(energy, start) - start).clip(-MAX_STEP, MAX_STEP)

    def step(self, force: Array, stiffness: Array, exponential: Array | float = 0.0) -> Array:
        """To the minimum of the hyperprior and a model of the rest, which has this force.

        The model's curvature is the matrix `stiffness`, plus `exponential` × e^−δt in each band.
        """
        start = self.log_power

        def energy(t: Array) -> tuple[float, Array, Array]:
            value, gradient, curvature = self.spectrum.prior(t)
            step, linear = t - start, exponential - force
            falling, pull = exponential * np.exp(-step), stiffness @ step
            return (
                value + (linear + pull / 2) @ step + falling.sum(),
                gradient + linear + pull - falling,
                curvature + stiffness + np.diag(falling),
            )

        return (minimise(energy, start) - start).clip(-MAX_STEP, MAX_STEP)


def spectrum_gradient(curvature: Curvature, index: int, state: FieldState, mean: Array) -> SpectrumGradient:
    """For one field, whose m is `mean`."""
    model, information = curvature.model, curvature.fields.local(index).information(state.measured)
    bias = mode_coupling_bias(curvature.fields, state.measured) if index == 0 else 0.0
    power = model.bands.ring_sums(mean**2)
    return SpectrumGradient(model.spectra[index], state.log_power, power, state.measured, information, bias)
