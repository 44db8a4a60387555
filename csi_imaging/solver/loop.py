"""The loop around the iteration: it only decides when to stop."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.free.measured_modes import PROBES, Prober
from csi_imaging.free.posterior import Posterior, Progress, Spectrum
from csi_imaging.free.state import State
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.model.model import Map, Model
from csi_imaging.model.points import PointSearch
from csi_imaging.model.sky import SkyModel
from csi_imaging.parallel.cores import granted
from csi_imaging.parallel.team import Team
from csi_imaging.settings import Settings, threads_of
from csi_imaging.solver.iteration import Watch, first_state, iterate
from csi_imaging.solver.summary import summarise
from csi_imaging.spaces.space import Space


def solve(
    space: Space,
    likelihood: Likelihood,
    settings: Settings | None = None,
    *,
    sky_model: SkyModel | None = None,
    points: PointSearch | None = None,
    spectrum: Callable[[Array], Array] | None = None,
    progress: Callable[[Progress], None] | None = None,
    start: State | None = None,
    checkpoint: Callable[[State], None] | None = None,
    guess: Spectrum | None = None,
    sample_map: Map | None = None,
    watch: Watch | None = None,
) -> Posterior:
    """Infer a sky and the power spectrum of its field.

    `spectrum` maps wavenumbers, zero included, to a power that is then held fixed. `progress` and
    `checkpoint` are called after each iteration; `start` is a state that `checkpoint` was given.
    `guess` is the spectrum of a like sky in the same space, to start from. `sample_map(job, indices)`
    stands in for `map` over the posterior samples, to draw them elsewhere.
    """
    settings = settings or Settings()
    level = likelihood.level()
    if not 0 < level < np.inf:
        raise InputError(
            f"The data's level is {level}: they hold no signal", "Select data that are not all zero"
        )
    # BLAS threads only spin on vectors of this size; the samples use the cores instead.
    team = Team(threads := threads_of(settings))
    model = Model(space, settings, level, sky_model, points, None, team, sample_map)
    unit = model.spectra[0].unit
    if spectrum is not None:
        model = replace(model, fixed_power=_checked(spectrum, space.wavenumber) / unit)
    try:
        with threadpool_limits(1, "blas"), granted(team.share, max(threads - PROBES, 1)):
            if start is not None:
                likelihood = likelihood.restored(start.revision)
            state, prober = start or first_state(model, likelihood), Prober(model)
            if guess is not None and start is None:
                state = state.with_field(0, log_power=np.log(guess.power / unit))
            if spectrum is not None:
                state = state.with_field(
                    0, log_power=np.log(_checked(spectrum, model.bands.wavenumber) / unit)
                )
            while not state.converged and len(state.history) < settings.max_iterations:
                state, likelihood = iterate(model, prober, likelihood, state, watch)
                if checkpoint is not None:
                    checkpoint(state)
                if progress is not None:
                    progress(state.history[-1])
            return summarise(model, likelihood, state)
    finally:
        team.dismiss()  # an interrupt does not wait for the samples


def _checked(spectrum: Callable[[Array], Array], wavenumber: Array) -> Array:
    power = np.broadcast_to(spectrum(wavenumber), wavenumber.shape)
    if not np.all((power > 0) & np.isfinite(power)):
        raise InputError(
            "The fixed spectrum is not positive and finite everywhere",
            "Give a function with such a value at every wavenumber, zero included",
        )
    return power
