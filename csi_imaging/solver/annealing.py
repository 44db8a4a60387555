"""The scale β of the data's weights: annealed up to, and learned if the noise is not known."""

from collections.abc import Sequence

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.free_energy import Location
from csi_imaging.free.measured_modes import Probing
from csi_imaging.free.posterior import Posterior, Progress
from csi_imaging.free.state import State
from csi_imaging.model.likelihood import Likelihood, Misfit
from csi_imaging.model.model import Model
from csi_imaging.spaces.space import Space

FIRST_MISFIT = 300.0  # excess χ² at the start: with more, Newton's method is lost at high dynamic range
GROWTH = 6.0  # of β in an iteration. With twice that, a VLBI image's sidelobes pass for point sources
INDEPENDENT = 0.85  # mock over real residual power above which the gap is a fit that is still moving
COARSE = 0.1  # the residual image fixes β no better, and following it more closely would never end
SLIDE = 0.7  # of the best goal: less weight worsens the fit, which would ask for less weight again
LATE = 25  # iterations at the full weight after which β only falls, so that it cannot swing for ever
PAYING = 0.8  # χ² over the last one, under which more weight still buys a better fit
NOISE_FREE = 1e-4  # χ² over the first iteration's


def is_noise_free(history: Sequence[Progress], reduced_chi2: float) -> bool:
    """The learned noise would then fall until the arithmetic fails. So β stops rising, once past 1."""
    return bool(history) and reduced_chi2 < NOISE_FREE * history[0].reduced_chi2


def fits_exactly(posterior: Posterior) -> bool:
    """Its residual is far under the noise that it was weighted with."""
    chi2 = posterior.history[-1].reduced_chi2 if posterior.history else 1.0
    return is_noise_free(posterior.history, chi2) and chi2 * posterior.weight_scale < 0.5


def learns_noise(model: Model, likelihood: Likelihood) -> bool:
    return likelihood.noise_scale_is_free and model.settings.learn_noise


def first_scale(misfit: Misfit, learned: bool) -> tuple[float, float]:
    """And its goal. If the noise is learned, the stated weights have no say, not even in where to start."""
    if learned and misfit.chi2 > 0:
        return min(misfit.count, FIRST_MISFIT) / misfit.chi2, misfit.count / misfit.chi2
    return FIRST_MISFIT / max(misfit.chi2 - misfit.count, FIRST_MISFIT), 1.0


def weight_goal(
    curvature: Curvature, state: State, here: Location, probing: Probing, misfit: Misfit
) -> float:
    """The learned β, after a descent from this state."""
    model, scale = curvature.model, state.weight_scale
    by_chi2 = scale_from_chi2(scale, misfit, float(probing.measured.sum()))
    if is_noise_free(state.history, misfit.chi2 / misfit.count):
        return min(by_chi2, max(scale, 1))
    if not model.brightness.positive:  # A normal sky can mimic any correlated error: its residual shows none.
        return by_chi2
    gradient = curvature.fields.metric.projected(here.sky_gradient)
    by_image = scale_from_image(model.space, scale, by_chi2, gradient, probing.mock_gradients)
    return min(target_weight_scale(state, misfit, by_image), by_chi2)


def scale_from_chi2(scale: float, misfit: Misfit, measured_modes: float) -> float:
    """The β at which χ² equals the number of data that the sky has not absorbed."""
    freedom = max(misfit.count - measured_modes, 0.05 * misfit.count)
    return freedom / misfit.chi2 if misfit.chi2 > 0 else scale


def scale_from_image(space: Space, scale: float, ceiling: float, gradient: Array, mocks: Array) -> float:
    """The β at which the residual image has the power of the mock ones, if that is clearly under `ceiling`.

    Calibration errors are correlated and do not average down, so a real residual image is noisier
    than χ² says. A β from χ² alone would have the sky fit them for ever.
    """
    size = np.abs(mocks).max()
    if not (size > 0 and gradient.any()):
        return ceiling
    first, second = (space.analyse(space.embed(mock / size)) ** 2 for mock in mocks[:2])
    modes = first.sum() * second.sum() / (first @ second) * gradient.size / space.domain_size
    chance = np.exp(2 * np.sqrt(3 / modes))  # two standard deviations of a ratio of such powers
    ratio = scale / ceiling * np.sum((mocks / size) ** 2) / len(mocks) / np.sum((gradient / size) ** 2)
    independent = INDEPENDENT / chance
    goal = ceiling * float(np.interp(ratio, [0, independent / 2, independent], [0, independent / 2, 1]))
    return scale if goal < (1 - 2 * COARSE) * ceiling and abs(goal / scale - 1) < COARSE else goal


def target_weight_scale(state: State, misfit: Misfit, by_image: float) -> float:
    """The β to head for. A poor fit looks like noise, and would hold β down for good.

    So the annealing goes on while it pays. The second iteration's χ² is no guide to that: the Occam term
    has just set in.
    """
    history = state.history
    chi2 = misfit.chi2 / misfit.count
    if len(history) < 2 or (history[-1].annealing and chi2 < PAYING * history[-1].reduced_chi2):
        return max(by_image, GROWTH**2 * state.weight_scale)  # past the next leap, so that it still anneals
    aim = max(by_image, SLIDE * state.best_goal)
    late = sum(not progress.annealing for progress in history) > LATE
    return min(aim, state.weight_scale) if late else aim
