"""From a fit without gains to the start of one with them."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.fourier import ROUGH_ACCURACY
from csi_imaging.instruments.interferometer.gains.calibrated import Sites
from csi_imaging.instruments.interferometer.gains.diagnosis import excess_between
from csi_imaging.instruments.interferometer.gains.lattice import Lattice, Sharing
from csi_imaging.instruments.interferometer.gains.likelihood import streamed_sums
from csi_imaging.instruments.interferometer.gains.reference import aligned_phases
from csi_imaging.instruments.interferometer.gains.solution import Gains
from csi_imaging.instruments.interferometer.gains.sums import PHASE, Share, Sums, share_of
from csi_imaging.instruments.interferometer.gains.watch import GainsNeeded
from csi_imaging.instruments.interferometer.gridding import Weights
from csi_imaging.instruments.interferometer.prediction import Prediction

_MOST_WITHIN_SITES = 0.3  # Of the data. More are an array of their own.
_FREE_PHASES = 3.0  # Radians.


def sites_of(array: Interferometer, weigh: Weights) -> Sites:
    """Their flux is their mean amplitude, as the input's calibration has it."""
    survey = array.observation.survey
    sites = Sites(survey.shortest_imaging / 4)

    def tally(batch: Batch) -> Array:
        within = sites.within(batch.samples)
        weights = weigh(batch)[within]
        return np.array([within.sum(), weights.sum(), weights @ np.abs(batch.samples.values[within])])

    count, weight, flux = sum(array.each_batch(tally), np.zeros(3))
    return (
        replace(sites, flux=flux / weight) if 0 < count < _MOST_WITHIN_SITES * survey.total.count else Sites()
    )


def _first_sums(array: Interferometer, lattice: Lattice, weigh: Weights, need: GainsNeeded) -> Sums:
    """Without a reference, the model is a source in the middle that has the data's own amplitudes."""
    if need.sky is not None:
        return streamed_sums(
            array, lattice, weigh, Sites(), Prediction(array, need.sky, need.w_term, ROUGH_ACCURACY)
        )

    def share(batch: Batch) -> Share:
        samples = batch.samples
        return share_of(lattice.cells_of(samples), samples, weigh(batch), np.abs(samples.values))

    return Sums.of(lattice, array.each_batch(share))


def sharing_of(by_hand: Interferometer, weigh: Weights, need: GainsNeeded) -> Sharing:
    """Gains are shared unless the data of different windows or hands disagree by antenna."""
    lattice = Lattice.of(by_hand.observation, Sharing.HAND)
    if len(lattice.tracks) == 1:
        return Sharing.ALL
    sums = _first_sums(by_hand, lattice, weigh, need)
    numbers = {window: number for number, (window, _) in enumerate(lattice.tracks)}
    windows = np.array([numbers[window] for window, _ in lattice.tracks])
    # What no gain of a baseline could fit is noise, unless the cells hold single visibilities.
    shape, scale = (len(windows), len(lattice.times), *sums.power.shape[1:]), need.weight_scale
    product, power = (scale * x.reshape(shape) for x in (sums.product, sums.power))
    if excess_between(product, power, windows) > need.measured_modes:
        return Sharing.HAND
    product, power = (
        np.array([x[windows == w].sum(axis=0) for w in np.unique(windows)]) for x in (product, power)
    )
    differ = excess_between(product, power, np.zeros(len(power))) > need.measured_modes
    return Sharing.WINDOW if differ else Sharing.ALL


def first_gains(array: Interferometer, lattice: Lattice, weigh: Weights, need: GainsNeeded) -> Gains:
    """Phases alone."""
    sums = _first_sums(array, lattice, weigh, need)
    if need.sky is None:
        gains = Gains.unknown(lattice, _FREE_PHASES).moved_to(PHASE, aligned_phases(sums.product))
        chi2 = max(sums.chi2(gains.baselines).sum(), 1e-10 * sums.squares.sum()) / 2
        return replace(gains, weight_scale=sums.counts.sum() / chi2)
    gains = replace(Gains.unknown(lattice), weight_scale=need.weight_scale)
    for _ in range(3):
        gains = gains.with_learned_priors(sums).fitted(sums).unwrapped(sums)
        gains = gains.with_noise(sums, thorough=False)
    return gains.centred(sums, PHASE)
