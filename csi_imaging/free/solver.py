"""One step maps a state to the next; the loop around it only decides when to stop."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from csi_imaging.arrays import Array
from csi_imaging.free.contracts import Fit, Likelihood, Space
from csi_imaging.free.field import FieldEnergy, descend
from csi_imaging.free.model import Model
from csi_imaging.free.points import NO_POINTS, Points, PointSearch
from csi_imaging.free.posterior import Posterior, Progress
from csi_imaging.free.sampling import PROBES, Prober
from csi_imaging.free.settings import Settings
from csi_imaging.free.spectrum import Evidence, SpectrumModel
from csi_imaging.free.state import State
from csi_imaging.free.summary import summarise


def solve(
    space: Space,
    likelihood: Likelihood,
    settings: Settings | None = None,
    *,
    points: PointSearch | None = None,
    spectrum: Callable[[Array], Array] | None = None,
    progress: Callable[[Progress], None] | None = None,
    start: State | None = None,
    checkpoint: Callable[[State], None] | None = None,
) -> Posterior:
    """Infer a sky and its power spectrum."""
    settings = settings or Settings()
    level = likelihood.level()
    unit = space.pixel_volume * (1 if settings.sky == "lognormal" else level**2)
    fixed = None if spectrum is None else spectrum(space.wavenumber) / unit
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(settings.threads or os.cpu_count()) as pool:
        model = Model(space, settings, level, SpectrumModel(space, settings, unit), fixed, points, pool)
        prober = Prober(model)
        if start is None:
            state = _initial(model, likelihood)
        else:
            state, likelihood = start, likelihood.restored(start.revision)
        while state.quiet < 2 and len(state.history) < settings.max_iterations:
            state, likelihood = step(model, prober, likelihood, state)
            if checkpoint:
                checkpoint(state)
            if progress:
                progress(state.history[-1])
        energy = _energy(model, likelihood, state)
        return summarise(
            energy, energy.at(state.field, Points(state.point_positions, state.point_flux)), state
        )


def _energy(model: Model, likelihood: Likelihood, state: State) -> FieldEnergy:
    return FieldEnergy(
        model, likelihood, state.weight_scale, model.power(state.log_power), state.half_variance, state.occam
    )


def _initial(model: Model, likelihood: Likelihood) -> State:
    zeros = np.zeros(model.space.wavenumber.shape)
    misfit = likelihood.misfit(model.diffuse(zeros))
    goal = (
        misfit.count / misfit.chi2 if likelihood.noise_scale_is_free and model.settings.learn_noise else 1.0
    )
    return State(
        field=zeros,
        half_variance=zeros,
        occam=np.zeros(model.space.shape),
        log_power=model.spectrum.initial(),
        point_positions=NO_POINTS.positions,
        point_flux=NO_POINTS.flux,
        probes=np.zeros((PROBES, len(zeros))),
        measured=np.full(len(model.spectrum.bands), 30 / len(model.spectrum.bands)),
        weight_scale=min(goal, 300 / max(misfit.chi2 - misfit.count, 300)),
        weight_goal=goal,
        revision=likelihood.revision(),
    )


def step(model: Model, prober: Prober, likelihood: Likelihood, state: State) -> tuple[State, Likelihood]:
    space, bands, beta = model.space, model.spectrum.bands, state.weight_scale
    energy = _energy(model, likelihood, state)
    before = energy.at(state.field, Points(state.point_positions, state.point_flux))
    modes = max(state.measured.sum(), 1.0)
    descent = descend(energy, before, model.settings.tolerance * modes)
    here = descent.location
    curvature = energy.curvature(here)
    probing = prober.probe(curvature, state.probes, 0.01 * modes)
    local = curvature.ladder.posterior(bands)
    measured = probing.measured
    log_power = state.log_power
    if probing.converged and model.fixed_power is None:
        evidence = Evidence(
            bands.ring_sums((here.field - state.half_variance) ** 2), measured, local.information
        )
        log_power = model.spectrum.step(log_power, evidence)
    moved = np.sqrt(measured @ (log_power - state.log_power) ** 2 / measured.sum())
    half_variance, occam = state.half_variance, state.occam
    damping = 0.5 if beta > state.weight_goal / 2 else 1.0
    if model.lognormal:
        half_variance = half_variance + damping * (
            space.analyse(space.extend(local.variance / 2, False)) - half_variance
        )
        density = local.mode_density * measured.sum() / local.mode_density.sum()
        occam = occam + damping * (curvature.occam_share * density / here.diffuse - occam)
    misfit, goal = likelihood.misfit(here.sky), 1.0
    if likelihood.noise_scale_is_free and model.settings.learn_noise:
        goal = min(
            (misfit.count - measured.sum()) / misfit.chi2,
            probing.gradient_power * beta**2 / np.sum(here.sky_gradient**2),
        )
    revised = likelihood.revised(Fit(here.sky, beta, measured.sum())) if beta > goal / 2 else likelihood
    change = max(
        np.linalg.norm(here.sky - before.sky) / np.linalg.norm(here.sky),
        abs(here.sky.sum() - before.sky.sum()) / abs(here.sky).sum(),
        moved / 10,
    )
    calm = (
        descent.settled
        and probing.converged
        and revised is likelihood
        and change < model.settings.tolerance
        and abs(beta / goal - 1) < 0.02
    )
    quiet = state.quiet + 1 if calm else 0
    applications = state.applications + 1 + descent.applications + probing.applications
    report = Progress(
        len(state.history) + 1,
        float(change),
        beta,
        bool(beta < goal / 2),
        misfit.chi2 / misfit.count,
        float(measured.sum()),
        float(here.sky.sum()),
        len(here.points),
        applications,
    )
    return replace(
        state,
        field=here.field,
        half_variance=half_variance,
        occam=occam,
        log_power=log_power,
        probes=probing.residuals,
        measured=measured,
        weight_scale=float(min(goal, 4 * beta)),
        weight_goal=float(goal),
        quiet=quiet,
        applications=applications,
        history=(*state.history, report),
        revision=revised.revision(),
    ), revised
