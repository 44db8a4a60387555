"""One iteration: a state in, the next state out."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.free import thrift, weights
from csi_imaging.free.contracts import Fit, Likelihood, Misfit
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.detection import Detector
from csi_imaging.free.field import FieldEnergy, Location, descend
from csi_imaging.free.model import Model
from csi_imaging.free.posterior import Progress
from csi_imaging.free.sampling import PROBES, Prober, Probing
from csi_imaging.free.settings import Settings
from csi_imaging.free.spectrum import MAX_STEP, Evidence
from csi_imaging.free.state import State

# D̂ and the Occam term lag the field and would oscillate. Damped while annealing, they would freeze
# a false pedestal in.
DAMPING = 0.5
PROBE_TOLERANCE, ROUGH_PROBE_TOLERANCE = 0.003, 0.05  # squared standard deviations a measured mode
FIRST_MODES = 30.0  # a guess at Σγ, for the first iteration's tolerances
MOMENTUM = 0.8
ALIGNED, SLOWING = 0.8, 0.15  # the cosine and the ratio of two steps above which they are alike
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
    descent = descend(
        energy, before, tolerance * min(1, tolerance / Settings.tolerance) * modes, rough=state.rough
    )
    here = descent.location

    curvature = energy.curvature(here)
    accuracy = ROUGH_PROBE_TOLERANCE if state.rough else PROBE_TOLERANCE
    probing = prober.probe(curvature, state.probes, accuracy * modes)
    measured = float(probing.measured.sum())
    following = replace(state, field=here.field, probes=probing.residuals, measured=probing.measured)

    if probing.converged and model.fixed_power is None:  # unconverged probes would inflate γ
        following = _with_next_spectrum(model, curvature, following)
    if model.lognormal:
        following = _with_lagging_terms(energy, curvature, here, following)
    following, edited = _with_points(energy, curvature, here, probing.mock_gradients, following)

    misfit = likelihood.misfit(here.sky)
    goal = _weight_goal(model, state, here, probing, misfit) if learns_noise(model, likelihood) else 1.0
    annealing = scale < goal / 2
    revised = likelihood if annealing else likelihood.revised(Fit(here.sky, scale, measured))

    change = _change(curvature, before.sky, here.sky, following.log_power - state.log_power, probing.measured)
    steady = abs(scale / goal - 1) < STEADY_WEIGHTS and revised is likelihood and not edited
    quiet = steady and descent.settled and probing.converged and change < tolerance
    applications = state.applications + 1 + descent.applications + probing.applications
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
        quiet=state.quiet + 1 if quiet else 0,
        applications=applications,
        history=(*state.history, progress),
        revision=revised.revision(),
    )
    return following, revised


def _weight_goal(model: Model, state: State, here: Location, probing: Probing, misfit: Misfit) -> float:
    scale = state.weight_scale
    by_chi2 = weights.scale_from_chi2(scale, misfit, float(probing.measured.sum()))
    if not model.lognormal:  # a normal sky can mimic any correlated error, so its residual shows none
        return by_chi2
    by_image = weights.scale_from_image(
        model.space, scale, by_chi2, here.sky_gradient, probing.mock_gradients
    )
    return min(weights.ambition(state, misfit, by_image), by_chi2)


def _with_next_spectrum(model: Model, curvature: Curvature, state: State) -> State:
    field_power = model.spectrum.bands.ring_sums((state.field - state.half_variance) ** 2)
    information = curvature.information(state.measured)
    step = model.spectrum.step(Evidence(state.log_power, field_power, state.measured, information))
    if not state.annealing:
        step = _steered(step, state.spectral_step, state.measured)
    return replace(state, log_power=state.log_power + step, spectral_step=step)


def _steered(step: Array, previous: Array, measured: Array) -> Array:
    """A sinking pedestal raises the field's contrast and so its spectrum, which lets it sink further.

    Steps along that valley are short and all alike, so each takes over part of the one before.
    A step that turns back is halved.
    """
    overlap, now, before = measured @ (step * previous), measured @ step**2, measured @ previous**2
    if overlap < 0:
        return step / 2
    alike = overlap > ALIGNED * np.sqrt(now * before) and now > SLOWING**2 * before
    return (step + MOMENTUM * previous).clip(-MAX_STEP, MAX_STEP) if alike else step


def _with_lagging_terms(energy: FieldEnergy, curvature: Curvature, here: Location, state: State) -> State:
    """D̂/2, less its prior value so that unseen sky stays at the data's level, and the Occam term."""
    space, local = curvature.space, curvature.local
    prior_variance = space.multiplicity @ (curvature.power * (space.wavenumber > 0)) / space.domain_size
    temperature = energy.model.settings.temperature
    half_variance = space.analyse(
        space.extend(temperature * (local.variance - prior_variance) / 2, fade=False)
    )
    density = temperature * local.mode_density * state.measured.sum() / local.mode_density.sum()
    occam = curvature.occam_share * density / here.diffuse
    unseen = energy.likelihood.unseen_share(here.sky)
    if unseen and not (state.annealing or state.flux_error):
        state = replace(state, flux_error=thrift.flux_error(curvature, here.sky.sum()))
    occam += thrift.surcharge(unseen, state.flux_error) * state.measured.sum() / here.diffuse.sum()
    damping = 1.0 if state.annealing else DAMPING
    return replace(
        state,
        half_variance=state.half_variance + damping * (half_variance - state.half_variance),
        occam=state.occam + damping * (occam - state.occam),
    )


def _with_points(
    energy: FieldEnergy, curvature: Curvature, here: Location, mocks: Array, state: State
) -> tuple[State, bool]:
    search = energy.model.search
    if search is None or not search.detect:
        return replace(state, point_positions=here.points.positions, point_flux=here.points.flux), False
    edit = Detector(search, energy, here, curvature, mocks).edit(state.rejected, state.annealing)
    added = np.zeros((len(edit.points) - len(edit.kept)) * (1 + energy.model.space.dimensions))
    probes = [
        np.r_[field, sources[edit.kept].ravel(), added]
        for field, sources in map(curvature.split, state.probes)
    ]
    state = replace(
        state,
        field=edit.field,
        point_positions=edit.points.positions,
        point_flux=edit.points.flux,
        rejected=edit.rejected,
        probes=np.array(probes),
    )
    return state, edit.changed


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
