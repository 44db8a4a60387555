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
from csi_imaging.parallel.memory import return_free_memory
from csi_imaging.parallel.team import LARGE, Team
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
    """Infer a sky and the power spectrum of its field, from a likelihood of your own.

    Parameters
    ----------
    space : FlatSpace or SphereSpace
        The sky's pixels.
    likelihood : Likelihood
        Of the data, given the sky.
    settings : Settings, optional
        The defaults serve all data.
    sky_model : SkyModel, optional
        Further fields beside the brightness, and the planes that they make of it.
    spectrum : callable, optional
        Maps wavenumbers, zero included, to a power that is then held fixed.
    progress : callable, optional
        Called after each iteration with its figures, such as ``iteration`` and ``change``.

    Returns
    -------
    Posterior
        It has ``mean``, ``std``, ``lower``, ``upper``, ``samples``, ``spectrum``, ``fields``,
        ``weight_scale`` and ``converged``. ``total(weights)`` gives a weighted sum and its error.

    Other Parameters
    ----------------
    points : PointSearch, optional
        How point sources are sought. This and the following are private, and may change.
    start : State, optional
        A state that `checkpoint` was given.
    checkpoint : callable, optional
        Called with the state after each iteration.
    guess : Spectrum, optional
        Of a like sky in the same space, to start from.
    sample_map : callable, optional
        ``sample_map(job, indices)`` stands in for ``map`` over the samples, to draw them elsewhere.
    watch : callable, optional
        Sees each iteration's fit. It may raise an exception, if the residuals ask for another model.

    Examples
    --------
    A sky of 64 pixels, seen directly with a noise of 1:

    >>> import numpy as np
    >>> import csi_imaging as csi
    >>> truth = 5 * np.exp(np.sin(np.arange(64) / 5))
    >>> data = truth + np.random.default_rng(0).standard_normal(64)
    >>> class White(csi.Metric):
    ...     def apply(self, change): return change
    ...     def draw(self, rng): return rng.standard_normal(64)
    ...     def response(self, space): return 1.0
    >>> class Direct(csi.Likelihood):
    ...     def energy(self, sky): return np.sum((sky - data) ** 2) / 2, sky - data
    ...     def metric(self, sky): return White()
    ...     def misfit(self, sky): return csi.Misfit(np.sum((sky - data) ** 2), data.size)
    ...     def level(self): return data.mean()
    >>> posterior = csi.solve(csi.FlatSpace([64]), Direct())
    >>> print(posterior.converged, np.std(posterior.mean - truth) < 0.7)
    True True
    """
    settings = settings or Settings()
    level = likelihood.level()
    if not 0 < level < np.inf:
        raise InputError(
            f"The data's level is {level}: they hold no signal", "Select data that are not all zero"
        )
    # BLAS threads only spin on vectors of this size; the samples use the cores instead.
    team = Team.for_images_of(space.domain_size, threads := threads_of(settings))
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
            del start
            while not state.converged and len(state.history) < settings.max_iterations:
                state, likelihood = iterate(model, prober, likelihood, state, watch)
                if checkpoint is not None:
                    checkpoint(state)
                if space.domain_size > LARGE:
                    return_free_memory()
                if progress is not None:
                    progress(state.history[-1])
            del prober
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
