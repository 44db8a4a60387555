"""One iteration: a state in, the next state out."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.free_energy import FreeEnergy, free_energy_in
from csi_imaging.free.measured_modes import PROBES, Prober, Probing
from csi_imaging.free.posterior import Progress
from csi_imaging.free.schemes import SCHEMES
from csi_imaging.free.state import FieldState, State
from csi_imaging.free.unknowns import blocks_of, with_points, with_unknowns
from csi_imaging.model.block import sky_of
from csi_imaging.model.likelihood import Fit, Likelihood
from csi_imaging.model.model import Model
from csi_imaging.model.point_block import POINTS, LinearPoints, Population
from csi_imaging.model.points import Points
from csi_imaging.search.edits import searched, with_edit
from csi_imaging.solver import annealing
from csi_imaging.solver.descent import Descent, descend
from csi_imaging.solver.lagged import (
    with_following_occam,
    with_lagging_terms,
    with_next_spectra,
    with_occam_scale,
)

Watch = Callable[[Likelihood, Fit, Sequence[Progress]], None]
"""Sees each iteration's fit. It may raise an exception, if the residuals ask for another model."""

FIRST_MODES = 30.0  # a guess at Σγ, for the first iteration's tolerances
FEW_MODES = 10.0  # so few measured modes say nothing of the field
STEADY = 0.02  # a relative change of the weights or of the fit


def first_state(model: Model, likelihood: Likelihood) -> State:
    """A uniform sky at the data's level, with the data nearly switched off."""
    space, bands, search = model.space, len(model.bands), model.search
    zeros, measured = np.zeros(space.wavenumber.shape), np.full(bands, FIRST_MODES / bands)
    fields = tuple(
        FieldState(field=zeros, log_power=each.initial(), spectral_step=np.zeros(bands), measured=measured)
        for each in model.spectra
    )
    none = np.zeros((0, 0)) if search is None else search.shape.positions(np.arange(0))
    positions = none if search is None or search.given is None else search.given
    points = Population.guessed(model.further).members(
        Points(positions, np.full(len(positions), model.level))
    )
    unknowns = len(fields) * len(zeros) + len(points) * (space.dimensions + len(fields))
    state = State(
        fields=fields,
        half_variance=zeros,
        occam=np.zeros(space.shape),
        point_positions=none,
        point_flux=np.zeros(0),
        rejected=none,
        probes=np.zeros((PROBES, unknowns), np.float32),
        weight_scale=1.0,
        weight_goal=1.0,
        revision=likelihood.revision(),
    )
    uniform = sky_of(blocks_of(model, state))
    misfit = likelihood.misfit(uniform)
    if not np.isfinite([likelihood.energy(uniform)[0], misfit.chi2]).all():
        raise InputError(
            "The likelihood of a uniform sky is not finite",
            "Mask the data that are NaN or infinite, and those that no sky can explain",
        )
    scale, goal = annealing.first_scale(misfit, annealing.learns_noise(model, likelihood))
    return replace(with_points(state, points), weight_scale=scale, weight_goal=goal)


def iterate(
    model: Model, prober: Prober, likelihood: Likelihood, state: State, watch: Watch | None = None
) -> tuple[State, Likelihood]:
    """Fit the unknowns, and count the measured modes meanwhile; then move all that the fit held fixed."""
    scale = state.weight_scale
    energy, descent, earlier_sky, counting = _fitted(model, prober, likelihood, state)
    here = descent.location

    curvature, misfit = energy.curvature(here), likelihood.misfit(here.sky)
    probing = (counting or prober.start(curvature, state))(curvature)
    goal = 1.0
    if annealing.learns_noise(model, likelihood):
        goal = annealing.weight_goal(curvature, state, here, probing, misfit)
    probing, counting = replace(probing, mock_gradients=np.zeros(0)), None  # to make room for the search
    ahead = min(max(state.weight_goal / scale, 1), annealing.GROWTH)
    edit = model.team.start(searched, energy, curvature, here, state, ahead)
    following = replace(with_unknowns(state, here.blocks), probes=probing.residuals)
    for index, measured in enumerate(probing.measured):
        following = following.with_field(index, measured=measured)

    spectral_change = 0.0
    # A field that is not measured yet would take the hyperprior's narrow range, and could not rise later.
    too_early = state.annealing and following.measured_modes < FEW_MODES
    if probing.converged and not too_early:  # unconverged probes would inflate γ
        following, spectral_change = with_next_spectra(curvature, state, following)
    if model.brightness.positive:
        if not state.rough and (short_spacings := likelihood.short_spacings()) is not None:
            following = with_occam_scale(curvature, here, short_spacings, following)
        following = with_lagging_terms(curvature, probing.variance, following)
    if isinstance(points := curvature.blocks.get(POINTS), LinearPoints):
        following = replace(following, population=np.array(astuple(points.next_population())))

    anneals, measured = scale < goal / 2, following.measured_modes
    fit = Fit(here.sky, scale, measured, curvature.sky_covariance)

    change = max(_image_change(curvature, earlier_sky, here.sky), spectral_change / 10)
    change = max(change, _total_change(curvature, earlier_sky, here.sky, change < model.settings.tolerance))
    total = float(here.fields.diffuse.sum() + following.point_flux.sum())
    applications = following.applications + 1 + descent.applications + probing.applications
    progress = Progress(
        iteration=len(state.history) + 1,
        change=change,
        weight_scale=scale,
        annealing=anneals,
        reduced_chi2=misfit.chi2 / misfit.count,
        measured_modes=measured,
        total=total,
        points=len(following.point_flux),
        applications=applications,
    )
    if watch is not None:
        watch(likelihood, fit, (*state.history, progress))
    revised = likelihood.annealed(fit) if anneals else likelihood.revised(fit)
    sources = edit()
    steady = abs(scale / goal - 1) < STEADY and revised is likelihood
    steady &= sources is None or not sources.decisive
    quiet = steady and probing.converged and change < model.settings.tolerance
    following = replace(
        following,
        weight_scale=min(goal, annealing.GROWTH * scale),
        weight_goal=goal,
        best_goal=0.0 if anneals else max(goal, state.best_goal),
        quiet=_next_quiet(state, descent) if quiet else 0,
        applications=applications,
        history=(*state.history, progress),
        revision=revised.revision(),
    )
    if sources is not None and not following.converged:
        following = with_edit(curvature, sources, following)
    return following, revised


def _next_quiet(state: State, descent: Descent) -> int:
    confirmed = state.quiet > 0 and descent.settled
    return 2 if confirmed else 1


def _fitted(
    model: Model, prober: Prober, likelihood: Likelihood, state: State
) -> tuple[FreeEnergy, Descent, Array, Callable[[Curvature], Probing] | None]:
    """With the sky from before the descent, and the count of the modes if that has begun."""
    energy, before = free_energy_in(model, likelihood, state)
    unfitted = energy.curvature(before)
    # While the fit moves far, probes from before it would lag, and set the weights and the sky swinging.
    moving = state.rough or (bool(state.history) and state.history[-1].change > STEADY)
    counting = None if moving else prober.start(unfitted, state)
    sky, start = before.sky, [with_following_occam(unfitted, before, state)]
    del unfitted, before  # The descent alone holds its start, and frees it after the first step.
    steps = SCHEMES[model.settings.scheme].newton_steps
    # In squared standard deviations a mode, so it must fall as the square of a tight tolerance.
    tolerance = model.settings.tolerance * model.tightness * state.modes
    # Loose descents can stall along a soft direction. If they went on after an exact one has moved along it,
    # the lagging terms would see a field that follows them only now and then, and would swing.
    exact = any(each.change < model.settings.tolerance and not each.annealing for each in state.history)
    return energy, descend(energy, start.pop(), tolerance, state.rough, steps, exact), sky, counting


def _image_change(curvature: Curvature, before: Array, after: Array) -> float:
    """Relative. Where ten times the sky's error exceeds the sky, it is the yardstick instead."""
    size, fields = np.abs(after).max(), curvature.fields
    if size == 0:
        return 0.0
    before, after = before / size, after / size
    factors = 1 if fields.block.columns is None else fields.block.columns[0]
    error = np.linalg.norm(fields.slope / size * np.sqrt(fields.local().variance) * factors)
    return float(np.linalg.norm(after - before) / max(np.linalg.norm(after), 10 * error))


def _total_change(curvature: Curvature, before: Array, after: Array, decides: bool) -> float:
    """Relative, or to twenty times its error if that is more. That takes a solve, made if it `decides`."""
    change, size = abs(after.sum() - before.sum()), np.abs(after).sum()
    if decides and change > curvature.model.settings.tolerance * size:
        size = max(size, 20 * np.sqrt(abs(curvature.sky_covariance(np.ones(after.shape)).sum())))
    return float(change / size) if size else 0.0
