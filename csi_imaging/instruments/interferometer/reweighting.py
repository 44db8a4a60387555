"""What the residuals say about the weights: each window's scale against the others, and outliers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import Window
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.samples import Samples
from csi_imaging.model.likelihood import Misfit

# In σ² of a complex residual. Gaussian noise passes it once in 270,000 samples. Beyond it the weight
# falls as (threshold/z²)², so a wild value adds less to χ² than a sound one.
_OUTLIER = 25.0
_FEWEST_FOR_OUTLIERS = 50  # The median of fewer residuals is no measure of the noise.
_FEWEST_FOR_SCALE = 200
_MEDIAN_SAMPLE = 5000
# A window's scale moves only if its variance is off by this factor and by four standard errors.
_SCALE_STEP = 1.1
_WORTH_REGRIDDING = 0.02  # The change of χ² for which outliers are worth a pass over the data.
_WORTH_ACQUITTING = 0.002  # The same for the share of the data that are outliers no longer.
_ACCURACY = 1e-7
# An excerpt gives the mean χ² to 0.3%, and a window's to 1%. It is tried if it is a small part of the data.
_EXCERPT, _EXCERPT_A_WINDOW, _LARGEST_EXCERPT = 100_000, 10_000, 0.25


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Factors on the stated weights."""

    scales: Mapping[Window, float] = field(default_factory=dict)
    outliers: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """Their places in a pass over the data, ascending."""
    outlier_factors: Array = field(default_factory=lambda: np.zeros(0))

    def __call__(self, batch: Batch) -> Array:
        weights = batch.samples.weights
        if not self.scales and not len(self.outliers):
            return weights
        weights = weights.copy()
        for window, run in batch.samples.runs:
            weights[run] *= self.scales.get(window, 1.0)
        inside = slice(*np.searchsorted(self.outliers, [batch.start, batch.start + len(weights)]))
        weights[self.outliers[inside] - batch.start] *= self.outlier_factors[inside]
        return weights

    def of_excerpt(self, samples: Samples, predicted: Array, whole: int) -> Array:
        """For some of `whole` samples. They have no places in a pass, so their worst are the outliers."""
        weights = samples.weights.copy()
        for window, run in samples.runs:
            weights[run] *= self.scales.get(window, 1.0)
        if len(self.outliers) and len(samples):
            power = weights * np.abs(samples.values - predicted) ** 2
            threshold = np.quantile(power, 1 - len(self.outliers) / whole)
            weights[power > threshold] *= (threshold / power[power > threshold]) ** 2
        return weights


@dataclass(frozen=True)
class NoiseModel:
    """Which faults of the weights a run may correct."""

    window_scales: bool = True
    outliers: bool = True


def looks_sound(
    array: Interferometer, present: Reweighting, sky: Array, w_term: bool, misfit: Misfit, leniency: float
) -> bool:
    """Whether an excerpt of the residuals shows that `reweigh` would change nothing, which saves its pass.

    The whole χ² is known without a pass. Outliers that matter raise it above what the excerpt's
    sound values predict, wherever in the data they lie.
    """
    windows = array.observation.survey.windows
    size = max(_EXCERPT, _EXCERPT_A_WINDOW * len(windows))
    if len(present.outliers) or size > _LARGEST_EXCERPT * misfit.count / 2:
        return False
    parts: dict[Window, list[Array]] = {window: [np.zeros(0)] for window in windows}
    for batch in array.batches_of(array.observation.excerpt(size)):
        power = _residual_power(array, batch, sky, w_term) * present(batch)
        for window, run in batch.samples.runs:
            parts[window].append(power[run])
    powers = [np.concatenate(part) for part in parts.values()]
    counts = np.array([len(power) for power in powers])
    if counts.min() < _FEWEST_FOR_SCALE:
        return False
    for power in powers:
        _tame(power, leniency)
    variances = np.array([power.mean() for power in powers]) * misfit.count / (2 * misfit.chi2)
    level = np.abs(variances - 1) + 2 / np.sqrt(counts) < 1 - 1 / _SCALE_STEP
    return bool(level.all() and abs(np.average(variances, weights=counts) - 1) < _WORTH_REGRIDDING / 2)


def reweigh(
    array: Interferometer, present: Reweighting, sky: Array, w_term: bool, model: NoiseModel, leniency: float
) -> Reweighting:
    """One pass over the residuals. Returns `present` if better weights would differ little from it.

    `leniency` widens the outliers' threshold for residuals that are not noise: the data that a poor
    fit misses by most are the ones it needs most.
    """
    windows = list(array.observation.survey.windows)
    numbers = {window: number for number, window in enumerate(windows)}

    def judge(batch: Batch) -> tuple[float, Array, list[tuple[Array, Array]]]:
        power = _residual_power(array, batch, sky, w_term)
        chi2, sums, found = float(power @ present(batch)), np.zeros((2, len(windows))), []
        power *= batch.samples.weights
        for window, run in batch.samples.runs:
            if model.outliers:
                wild, factors = _tame(power[run], leniency)
                found.append((batch.start + run.start + wild, factors))
            sums[:, numbers[window]] += len(power[run]), power[run].sum()
        return chi2, sums, found

    chi2s, sums, found = zip(*array.each_batch(judge), strict=True)
    present_chi2, (counts, squares) = sum(chi2s), np.sum(sums, axis=0)
    places, factors = zip((np.zeros(0, np.int64), np.zeros(0)), *chain(*found), strict=True)

    before = np.array([present.scales.get(window, 1.0) for window in windows])
    after = _scales(before, counts, squares) if model.window_scales else before
    same_chi2 = abs(before @ squares - present_chi2) <= _WORTH_REGRIDDING * present_chi2
    # An early, poor fit may have taken sound data for outliers.
    acquitted = len(present.outliers) - sum(map(len, places))
    if after is before and same_chi2 and acquitted <= _WORTH_ACQUITTING * counts.sum():
        return present
    scales = dict(zip(windows, after.tolist(), strict=True)) if np.any(after != 1) else {}
    return Reweighting(scales, np.concatenate(places), np.concatenate(factors))


def _residual_power(array: Interferometer, batch: Batch, sky: Array, w_term: bool) -> Array:
    residuals = batch.samples.values - array.predict(batch, sky, w_term, _ACCURACY)
    return residuals.real**2 + residuals.imag**2


def _tame(power: Array, leniency: float) -> tuple[Array, Array]:
    """Lowers the outliers among one window's w |residual|², and returns their indices and factors."""
    # An odd stride does not keep to the same few channels.
    median = np.median(power[:: len(power) // _MEDIAN_SAMPLE | 1])
    threshold = _OUTLIER * leniency * median / (2 * np.log(2))
    if len(power) < _FEWEST_FOR_OUTLIERS or not threshold > 0:
        threshold = np.inf
    wild = np.flatnonzero(power > threshold)
    factors = (threshold / power[wild]) ** 2
    power[wild] *= factors
    return wild, factors


def _scales(before: Array, counts: Array, squares: Array) -> Array:
    """Those that level the windows' variances, or `before` itself.

    They leave χ² against the stated weights as it is, so the common scale keeps its meaning.
    """
    known = (counts >= _FEWEST_FOR_SCALE) & (squares > 0)
    if known.sum() < 2:
        return before
    variances = squares[known] / counts[known]
    levelled = before[known] * variances
    excess = np.abs(np.log(levelled / np.average(levelled, weights=counts[known])))
    if np.all(excess < np.maximum(np.log(_SCALE_STEP), 4 / np.sqrt(counts[known]))):
        return before
    after = np.ones(len(before))
    after[known] = np.average(variances, weights=counts[known]) / variances
    return after
