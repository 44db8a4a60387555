"""One iteration: a state in, the next state out."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.free import thrift, weights
from csi_imaging.free.contracts import Fit, Likelihood, Misfit
from csi_imaging.free.coupling import beats
from csi_imaging.free.cross import CrossCovariance
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.detection import Detector, Edit
from csi_imaging.free.field import FieldEnergy, Location, descend
from csi_imaging.free.model import Model
from csi_imaging.free.posterior import Progress
from csi_imaging.free.sampling import PROBES, Prober, Probing
from csi_imaging.free.schemes import SCHEMES, Demand
from csi_imaging.free.settings import Settings
from csi_imaging.free.spectrum import Evidence
from csi_imaging.free.state import State
from csi_imaging.free.traces import prior_variance, probe_traces

# D̂ and the Occam term lag the field and would oscillate. Damped while annealing, they would freeze
# a false pedestal in.
DAMPING = 0.5
PROBE_TOLERANCE, ROUGH_PROBE_TOLERANCE = 0.01, 0.2  # squared standard deviations a measured mode
TIGHTEST_PROBES = 0.04  # times that, under a tight tolerance: single precision reaches no further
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
    """Fit the field; count the measured modes; then move all that the fit held fixed."""
    tolerance, scale, modes = model.settings.tolerance, state.weight_scale, max(state.measured.sum(), 1.0)
    energy = FieldEnergy.of(model, likelihood, state)
    before = energy.at(state.field, model.points(state.point_positions, state.point_flux))
    # In squared standard deviations a mode, so it must fall as the square of a tight tolerance.
    tightness = min(1, tolerance / Settings.tolerance)
    settling = tolerance * tightness * modes
    loose = model.lognormal and modes < FEW_MODES and not state.rough
    steps = 1 if loose else SCHEMES[model.settings.scheme].newton_steps
    earlier, accuracy = energy.curvature(before), _probe_tolerance(state, tightness) * modes
    probes = prober.start(earlier, state.probes, accuracy)
    expected = model.team.start(lambda: earlier.local.measured)
    descent = descend(energy, before, settling, state.rough, steps, last=state.quiet > 0)
    here = descent.location

    curvature = energy.curvature(here)
    gained = (curvature.local.measured + 1) / (expected() + 1)
    probing = probes()
    probing = replace(probing, measured=np.minimum(gained * probing.measured, model.spectrum.bands.modes))
    probing, variance = _probed(probing, curvature, accuracy)
    edit = model.team.start(_edit, energy, curvature, here, probing.mock_gradients, state)
    measured = float(probing.measured.sum())
    following = replace(state, field=here.field, probes=probing.residuals, measured=probing.measured)

    distance = np.zeros(len(state.log_power))
    if probing.converged and model.fixed_power is None:  # unconverged probes would inflate γ
        demand = _demand(model, curvature, before.field, following)
        following, distance = _with_next_spectrum(model, demand, following)
        following = replace(following, probes=_rescaled_probes(model, following, state.log_power))
    if model.lognormal:
        following = _with_lagging_terms(energy, curvature, here, variance, following)
    sources = edit()
    following = _with_points(curvature, sources, following)

    misfit = likelihood.misfit(here.sky)
    goal = _weight_goal(model, state, here, probing, misfit) if learns_noise(model, likelihood) else 1.0
    annealing = scale < goal / 2
    revised = likelihood if annealing else likelihood.revised(Fit(here.sky, scale, measured))

    change = _change(curvature, before.sky, here.sky, distance, probing.measured)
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


def _probe_tolerance(state: State, tightness: float) -> float:
    return ROUGH_PROBE_TOLERANCE if state.rough else PROBE_TOLERANCE * max(tightness, TIGHTEST_PROBES)


def _probed(probing: Probing, curvature: Curvature, tolerance: float) -> tuple[Probing, Array]:
    """With D̂. If the paper's probing is asked for, it replaces the samples' γ and the ladder's D̂."""
    count = curvature.model.settings.probes
    if not count:
        return probing, curvature.local.variance
    traces = probe_traces(curvature, count, tolerance)
    converged, applications = (
        probing.converged and traces.converged,
        probing.applications + traces.applications,
    )
    probing = replace(probing, measured=traces.measured, converged=converged, applications=applications)
    return probing, traces.variance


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


def _rescaled_probes(model: Model, state: State, earlier_log_power: Array) -> Array:
    """Unmeasured modes follow the prior. Left behind, they would pass for measured in a loose solve."""
    bands = model.spectrum.bands
    unmeasured = (1 - state.measured / np.maximum(bands.modes, 1)).clip(0)
    factors = bands.spread(np.exp(bands.hats @ (unmeasured * (state.log_power - earlier_log_power)) / 2), 1)
    return state.probes * np.r_[factors, np.ones(state.probes.shape[1] - len(factors))]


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
    if unseen and not (state.annealing or state.flux_error):
        state = replace(state, flux_error=thrift.flux_error(curvature, here.sky.sum()))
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


def _change(
    curvature: Curvature, before: Array, after: Array, spectral_step: Array, measured: Array
) -> float:
    """The largest of the relative changes of the image and its sum, and a tenth of that of ln P.

    Where ten times the image's error exceeds the image, it is the yardstick instead.
    """
    size = np.abs(after).max()
    if size == 0:
        return 0.0
    before, after = before / size, after / size
    spectral = np.sqrt(measured @ spectral_step**2 / max(measured.sum(), 1.0))
    error = np.linalg.norm(curvature.slope / size * np.sqrt(curvature.local.variance))
    image = np.linalg.norm(after - before) / max(np.linalg.norm(after), 10 * error)
    return float(max(image, abs(after.sum() - before.sum()) / np.abs(after).sum(), spectral / 10))
