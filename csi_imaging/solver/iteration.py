"""One iteration: a state in, the next state out."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.free import thrift
from csi_imaging.free.census import PROBES, Prober, Probing, rescaled_probes
from csi_imaging.free.coupling import beats
from csi_imaging.free.cross import CrossCovariance
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.field import Descent, FieldEnergy, Location, descend
from csi_imaging.free.model import Model
from csi_imaging.free.posterior import Progress
from csi_imaging.free.schemes import SCHEMES, Demand
from csi_imaging.free.traces import prior_variance
from csi_imaging.model.hyperprior import Evidence
from csi_imaging.model.likelihood import Fit, Likelihood, Misfit
from csi_imaging.search.detection import Detector, Edit
from csi_imaging.solver import annealing as weights
from csi_imaging.solver.state import State

# D̂ and the Occam term lag the field and would oscillate. Damped while annealing, they would freeze
# a false pedestal in.
DAMPING = 0.5
FIRST_MODES = 30.0  # a guess at Σγ, for the first iteration's tolerances
RUNAWAY = 30.0  # in ln P from the start: much further, and single precision overflows
WILD_VARIANCE = 100.0  # of a log-normal field: the sky would span the whole range that it is clipped to
# So few measured modes hardly hold a log-normal sky. Fitted to the end under a lagging Occam term, it
# leaps between a filled and an empty field for ever. So it takes one Newton step an iteration.
FEW_MODES = 40.0
STEADY_WEIGHTS = 0.02


def first_state(model: Model, likelihood: Likelihood) -> State:
    """A uniform sky at the data's level, with the data nearly switched off."""
    space, bands, search = model.space, len(model.spectrum.bands), model.search
    zeros = np.zeros(space.wavenumber.shape)
    misfit = likelihood.misfit(model.diffuse(zeros))
    if not np.isfinite([likelihood.energy(model.diffuse(zeros))[0], misfit.chi2]).all():
        raise InputError(
            "The likelihood of a uniform sky is not finite",
            "Mask the data that are NaN or infinite, and those that no sky can explain",
        )
    learned = learns_noise(model, likelihood)
    goal = misfit.count / misfit.chi2 if learned and misfit.chi2 > 0 else 1.0
    none = np.zeros((0, 0)) if search is None else search.shape.positions(np.arange(0))
    positions = none if search is None or search.given is None else search.given
    return State(
        field=zeros,
        half_variance=zeros,
        occam=np.zeros(space.shape),
        log_power=model.spectrum.initial(),
        spectral_step=np.zeros(bands),
        point_positions=positions,
        point_flux=np.full(len(positions), model.level),
        rejected=none,
        probes=np.zeros((PROBES, len(zeros) + len(positions) * (1 + space.dimensions))),
        measured=np.full(bands, FIRST_MODES / bands),
        weight_scale=weights.first_scale(misfit, goal, learned),
        weight_goal=goal,
        revision=likelihood.revision(),
    )


def learns_noise(model: Model, likelihood: Likelihood) -> bool:
    return likelihood.noise_scale_is_free and model.settings.learn_noise


def iterate(model: Model, prober: Prober, likelihood: Likelihood, state: State) -> tuple[State, Likelihood]:
    """Fit the field, and count the measured modes meanwhile; then move all that the fit held fixed."""
    tolerance, scale = model.settings.tolerance, state.weight_scale
    energy = FieldEnergy.of(model, likelihood, state)
    before = energy.at(state.field, model.points(state.point_positions, state.point_flux))
    unfitted = energy.curvature(before)
    # After a leap of the weights the fit moves far. Probes from before it would ask for too much weight.
    counting = None if state.rough else prober.start(unfitted, state)
    flux_error = model.team.start(thrift.flux_error, energy.likelihood, unfitted, before.sky, state)
    descent = _fitted(energy, before, state)
    here = descent.location

    curvature, misfit = energy.curvature(here), likelihood.misfit(here.sky)
    probing = (counting or prober.start(curvature, state))(curvature)
    edit = model.team.start(_edit, energy, curvature, here, probing.mock_gradients, state)
    measured = float(probing.measured.sum())
    following = replace(
        state, field=here.field, probes=probing.residuals, measured=probing.measured, flux_error=flux_error()
    )

    distance = np.zeros(len(state.log_power))
    if probing.converged and model.fixed_power is None:  # unconverged probes would inflate γ
        demand = _demand(model, curvature, before.field, following)
        following, distance = _with_next_spectrum(model, demand, following)
        following = replace(following, probes=rescaled_probes(model, following, state.log_power))
    if model.lognormal:
        following = _with_lagging_terms(energy, curvature, here, probing.variance, following)

    goal = _weight_goal(model, state, here, probing, misfit) if learns_noise(model, likelihood) else 1.0
    annealing = scale < goal / 2
    fit = Fit(here.sky, scale, measured, curvature.sky_covariance)
    revised = likelihood.annealed(fit) if annealing else likelihood.revised(fit)

    change = _change(curvature, before.sky, here.sky, distance, _pulling(model, probing.measured))
    following = _with_points(curvature, sources := edit(), following)
    steady = abs(scale / goal - 1) < STEADY_WEIGHTS and revised is likelihood and not sources.changed
    quiet = steady and probing.converged and change < tolerance
    applications = following.applications + 1 + descent.applications + probing.applications
    progress = Progress(
        iteration=len(state.history) + 1,
        change=change,
        weight_scale=scale,
        annealing=annealing,
        reduced_chi2=misfit.chi2 / misfit.count,
        measured_modes=measured,
        total=float(here.sky.sum()),
        points=len(here.points),
        applications=applications,
    )
    following = replace(
        following,
        weight_scale=min(goal, weights.GROWTH * scale),
        weight_goal=goal,
        best_goal=0.0 if annealing else max(goal, state.best_goal),
        quiet=1 + (state.quiet > 0 and descent.settled) if quiet else 0,
        applications=applications,
        history=(*state.history, progress),
        revision=revised.revision(),
    )
    return following, revised


def _fitted(energy: FieldEnergy, before: Location, state: State) -> Descent:
    model, settings = energy.model, energy.model.settings
    loose = model.lognormal and state.modes < FEW_MODES and not state.rough
    steps = 1 if loose else SCHEMES[settings.scheme].newton_steps
    # In squared standard deviations a mode, so it must fall as the square of a tight tolerance.
    tolerance = settings.tolerance * model.tightness * state.modes
    return descend(energy, before, tolerance, state.rough, steps, last=state.quiet > 0)


def _weight_goal(model: Model, state: State, here: Location, probing: Probing, misfit: Misfit) -> float:
    scale = state.weight_scale
    by_chi2 = weights.scale_from_chi2(scale, misfit, float(probing.measured.sum()))
    if not model.lognormal:  # a normal sky can mimic any correlated error, so its residual shows none
        return by_chi2
    by_image = weights.scale_from_image(
        model.space, scale, by_chi2, here.sky_gradient, probing.mock_gradients
    )
    return min(weights.ambition(state, misfit, by_image), by_chi2)


def _demand(model: Model, curvature: Curvature, earlier: Array, state: State) -> Demand:
    """`earlier` is the field before this iteration moved it."""
    spectrum, settings, ring_sums = model.spectrum, model.settings, model.spectrum.bands.ring_sums
    means = state.field - state.half_variance, earlier - state.half_variance
    information, excess, cross = curvature.information(state.measured), beats(curvature, state.measured), None
    if settings.cross_modes:
        covariance = settings.temperature * spectrum.covariance(state.log_power, information, excess)
        cross = CrossCovariance.of(curvature, means[0], covariance, settings.cross_modes)
    field_power, earlier_power = (ring_sums(m**2 if cross is None else cross.field_power(m)) for m in means)
    evidence = Evidence(state.log_power, field_power, state.measured, information, excess)
    return Demand(spectrum, evidence, earlier_power, cross)


def _with_next_spectrum(model: Model, demand: Demand, state: State) -> tuple[State, Array]:
    """And how far the spectrum was from rest."""
    scheme = SCHEMES[model.settings.scheme]
    if demand.cross is not None:
        spent = demand.cross.applications
        state = replace(state, cross_shift=demand.cross.shift, applications=state.applications + spent)
    state = scheme.advance(demand, state)
    if not model.settings.corrections and _has_run_away(model, state.log_power):
        raise InputError(
            "The spectrum runs away: with these settings the free energy has no minimum",
            "Leave out --no-corrections, or bound the spectrum with --q above 0 and --alpha above 1",
        )
    return state, scheme.distance(demand, state)


def _has_run_away(model: Model, log_power: Array) -> bool:
    wild = model.lognormal and model.spectrum.variance(log_power) > WILD_VARIANCE
    return bool(wild or abs(log_power - model.spectrum.initial()).max() > RUNAWAY)


def _with_lagging_terms(
    energy: FieldEnergy, curvature: Curvature, here: Location, variance: Array, state: State
) -> State:
    """D̂/2, less its prior value so that unseen sky stays at the data's level, and the Occam term.

    `variance` is D̂ at temperature 1.
    """
    space, settings = curvature.space, energy.model.settings
    damping = 1.0 if state.annealing else DAMPING
    excess = settings.temperature * (variance - prior_variance(curvature))
    half_variance = space.analyse(space.extend(excess / 2, fade=False))
    state = replace(
        state, half_variance=state.half_variance + damping * (half_variance - state.half_variance)
    )
    if settings.epsilon:
        variance = settings.temperature * variance
        lagged = state.variance if len(state.variance) else variance
        state = replace(state, variance=lagged + damping * (variance - lagged))
    return _with_occam_term(energy, curvature, here, damping, state) if settings.corrections else state


def _with_occam_term(
    energy: FieldEnergy, curvature: Curvature, here: Location, damping: float, state: State
) -> State:
    """It is the force of the off-diagonal part of D, of which ε has taken over its share."""
    settings, local = energy.model.settings, curvature.local
    density = local.mode_density * state.measured.sum() / local.mode_density.sum()
    occam = settings.temperature * (1 - settings.epsilon) * curvature.occam_share * density / here.diffuse
    unseen = energy.likelihood.unseen_share(here.sky)
    occam += thrift.surcharge(unseen, state.flux_error) * state.measured.sum() / here.diffuse.sum()
    return replace(state, occam=state.occam + damping * (occam - state.occam))


def _edit(energy: FieldEnergy, curvature: Curvature, here: Location, mocks: Array, state: State) -> Edit:
    search = energy.model.search
    if search is None or not search.detect:
        return Edit(here.field, here.points, np.arange(len(here.points)), state.rejected, False)
    return Detector(search, energy, here, curvature, mocks).edit(state.rejected, state.annealing)


def _with_points(curvature: Curvature, edit: Edit, state: State) -> State:
    added = np.zeros((len(edit.points) - len(edit.kept)) * (1 + curvature.space.dimensions))
    probes = [
        np.r_[field, sources[edit.kept].ravel(), added]
        for field, sources in map(curvature.split, state.probes)
    ]
    return replace(
        state,
        field=edit.field,
        point_positions=edit.points.positions,
        point_flux=edit.points.flux,
        rejected=edit.rejected,
        probes=np.array(probes),
    )


def _pulling(model: Model, measured: Array) -> Array:
    """The modes that pull at each band's power. In the paper's force the unmeasured do too, unless 𝒯 = 1."""
    share = 0 if model.settings.corrections else abs(1 - model.settings.temperature)
    return measured + share * (model.spectrum.bands.modes - measured)


def _change(curvature: Curvature, before: Array, after: Array, spectral_step: Array, modes: Array) -> float:
    """The largest of the relative changes of the image and its sum, and a tenth of that of ln P.

    Where ten times the image's error exceeds the image, it is the yardstick instead.
    """
    size = np.abs(after).max()
    if size == 0:
        return 0.0
    before, after = before / size, after / size
    spectral = np.sqrt(modes @ spectral_step**2 / max(modes.sum(), 1.0))
    error = np.linalg.norm(curvature.slope / size * np.sqrt(curvature.local.variance))
    image = np.linalg.norm(after - before) / max(np.linalg.norm(after), 10 * error)
    return float(max(image, abs(after.sum() - before.sum()) / np.abs(after).sum(), spectral / 10))
