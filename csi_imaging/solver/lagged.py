"""The terms that a descent holds fixed, and how they follow it: the spectra, D̂ and the Occam term."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.free import forces
from csi_imaging.free.cross import CrossCovariance
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.forces import SpectrumGradient
from csi_imaging.free.free_energy import Location
from csi_imaging.free.measured_modes import rescaled_probes
from csi_imaging.free.occam_scale import OccamScale
from csi_imaging.free.schemes import SCHEMES
from csi_imaging.free.state import State
from csi_imaging.free.total_flux import TotalFlux
from csi_imaging.free.unknowns import sources_of
from csi_imaging.model.field_block import FIELDS
from csi_imaging.model.hyperprior import SpectrumModel
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.model.occam import FollowingOccamTerm, ModeDensity
from csi_imaging.solver.reported import ReportedSky

VARIANCE_STEP = 0.5  # of the way to the new D̂: a brighter sky has less of it, which dims it again
RUNAWAY = 30.0  # in ln P from the start: much further, and single precision overflows
WILD_VARIANCE = 100.0  # of a log-normal field: the sky would span the whole range that it is clipped to


def with_next_spectra(curvature: Curvature, earlier: State, state: State) -> tuple[State, float]:
    """And how far they were from rest, as an rms over the modes that pull at them.

    A band whose ln P is uncertain by over a quarter is judged against that error.
    `earlier` is the state before this iteration moved the fields.
    """
    model, settings = curvature.model, curvature.model.settings
    scheme, squares, modes = SCHEMES[settings.scheme], 0.0, 0.0
    # In the paper's force the unmeasured modes pull too, unless 𝒯 = 1.
    unmeasured_pull = 0 if settings.corrections else abs(1 - settings.temperature)
    for index in filter(model.is_learned, range(len(state.fields))):
        gradient, own = _gradient(curvature, index, earlier, state), state.fields[index]
        if gradient.cross is not None:
            own = replace(own, cross_shift=gradient.cross.shift)
            state = replace(state, applications=state.applications + gradient.cross.applications)
        own = scheme.advance(gradient, own, state.rough)
        if not settings.corrections:
            _refuse_runaway(gradient.spectrum, own.log_power)
        pulling = own.measured + unmeasured_pull * (model.bands.modes - own.measured)
        distance = scheme.distance(gradient, own)
        if settings.guards:  # Without them, a band's error grows as it runs away.
            distance = distance / np.maximum(1, 4 * np.sqrt(gradient.covariance.diagonal()))
        squares, modes = squares + pulling @ distance**2, modes + pulling.sum()
        state = state.with_field(index, **vars(own))
    state = replace(state, probes=rescaled_probes(curvature, state, earlier))
    return state, float(np.sqrt(squares / max(modes, 1.0)))


def _gradient(curvature: Curvature, index: int, earlier: State, state: State) -> SpectrumGradient:
    settings, ring_sums = curvature.model.settings, curvature.model.bands.ring_sums
    means = [each.fields[index].field - (0 if index else state.half_variance) for each in (state, earlier)]
    gradient = forces.spectrum_gradient(curvature, index, state.fields[index], means[0])
    if not settings.cross_modes:
        return replace(gradient, earlier_power=ring_sums(means[1] ** 2))
    covariance = settings.temperature * gradient.covariance
    cross = CrossCovariance.of(curvature, index, means[0], covariance, settings.cross_modes)
    now, before = (ring_sums(cross.field_power(mean)) for mean in means)
    return replace(gradient, field_power=now, earlier_power=before, cross=cross)


def _refuse_runaway(spectrum: SpectrumModel, log_power: Array) -> None:
    wild = spectrum.lognormal and spectrum.variance(log_power) > WILD_VARIANCE
    if wild or abs(log_power - spectrum.initial()).max() > RUNAWAY:
        raise InputError(
            "The spectrum runs away: with these settings the free energy has no minimum",
            "Leave out --no-corrections, or bound the spectrum with --q above 0 and --alpha above 1",
        )


def with_occam_scale(curvature: Curvature, here: Location, short_spacings: Likelihood, state: State) -> State:
    gradient = ReportedSky(here.fields, sources_of(curvature.model, state)[1]).total_gradient(curvature)
    solution = curvature.solve(gradient, relative=0.01)
    scale = OccamScale.of(
        TotalFlux(curvature, gradient, solution.vector), state.occam_scale, short_spacings, here.sky
    )
    return replace(state, occam_scale=scale.best, applications=state.applications + solution.applications)


def with_following_occam(curvature: Curvature, here: Location, state: State) -> Location:
    """For the start of a descent. After a leap of the weights, the term is that of the new ones."""
    fields, price = curvature.fields, state.occam
    if not (curvature.model.brightness.positive and curvature.model.settings.corrections):
        return here
    density, log_amplitude = ModeDensity(fields.ladder), fields.ladder.log_amplitude
    if state.rough:
        modes = float(fields.local().mode_density.sum())
        if state.history:  # The probes' count corrects the ladder's.
            leap = np.log(state.weight_scale / state.history[-1].weight_scale) / 2
            modes *= (state.measured_modes + 1) / (density.with_integral(log_amplitude - leap)[0].sum() + 1)
        price = state.occam_scale * forces.occam_term(fields, modes)
    occam = FollowingOccamTerm(price, fields.block.diffuse, density, log_amplitude)
    block = fields.block.with_occam(occam)
    value = here.value + (block.prior_energy - fields.block.prior_energy)
    return replace(here, blocks=here.blocks | {FIELDS: block}, value=value)


def with_lagging_terms(curvature: Curvature, variance: Array, state: State) -> State:
    """For a log-normal sky. `variance` is D̂ at temperature 1."""
    settings, fields = curvature.model.settings, curvature.fields
    # Damped while annealing, D̂ would freeze a false pedestal in.
    share = 1.0 if state.annealing else VARIANCE_STEP
    half_variance = forces.half_variance(fields, variance)
    state = replace(state, half_variance=(1 - share) * state.half_variance + share * half_variance)
    if settings.epsilon:
        earlier = state.variance if len(state.variance) else settings.temperature * variance
        state = replace(state, variance=(1 - share) * earlier + share * settings.temperature * variance)
    if settings.corrections:
        state = replace(state, occam=state.occam_scale * forces.occam_term(fields, state.measured_modes))
    return state
