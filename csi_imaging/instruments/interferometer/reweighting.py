"""What the residuals say about the weights: each window's scale against the others, and outliers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.visibilities import Window
from csi_imaging.instruments.interferometer.array import Batch, Interferometer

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


@dataclass(frozen=True)
class NoiseModel:
    """Which faults of the weights a run may correct."""

    window_scales: bool = True
    outliers: bool = True


def reweigh(
    array: Interferometer, present: Reweighting, sky: Array, w_term: bool, model: NoiseModel, leniency: float
) -> Reweighting:
    """One pass over the residuals. Returns `present` if better weights would differ little from it.

    `leniency` widens the outliers' threshold for residuals that are not noise: the data that a poor
    fit misses by most are the ones it needs most.
    """
    windows = list(array.observation.survey.windows)
    numbers = {window: number for number, window in enumerate(windows)}
    counts, squares, present_chi2 = np.zeros(len(windows)), np.zeros(len(windows)), 0.0
    places, factors = [np.zeros(0, np.int64)], [np.zeros(0)]
    for batch in array.batches():
        residuals = batch.samples.values - array.predict(batch, sky, w_term, _ACCURACY)
        power = residuals.real**2 + residuals.imag**2
        present_chi2 += float(power @ present(batch))
        power *= batch.samples.weights
        for window, run in batch.samples.runs:
            part = power[run]
            if model.outliers:
                wild, factor = _outliers(part, leniency)
                part[wild] *= factor
                places.append(batch.start + run.start + wild)
                factors.append(factor)
            counts[numbers[window]] += len(part)
            squares[numbers[window]] += part.sum()

    before = np.array([present.scales.get(window, 1.0) for window in windows])
    after = _scales(before, counts, squares) if model.window_scales else before
    same_chi2 = abs(before @ squares - present_chi2) <= _WORTH_REGRIDDING * present_chi2
    # An early, poor fit may have taken sound data for outliers.
    acquitted = len(present.outliers) - sum(map(len, places))
    if after is before and same_chi2 and acquitted <= _WORTH_ACQUITTING * counts.sum():
        return present
    scales = dict(zip(windows, after.tolist(), strict=True)) if np.any(after != 1) else {}
    return Reweighting(scales, np.concatenate(places), np.concatenate(factors))


def _outliers(power: Array, leniency: float) -> tuple[Array, Array]:
    """Indices and factors, for the weighted squared residuals of one window."""
    # An odd stride does not keep to the same few channels.
    median = np.median(power[:: len(power) // _MEDIAN_SAMPLE | 1])
    threshold = _OUTLIER * leniency * median / (2 * np.log(2))
    if len(power) < _FEWEST_FOR_OUTLIERS or not threshold > 0:
        threshold = np.inf
    wild = np.flatnonzero(power > threshold)
    return wild, (threshold / power[wild]) ** 2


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
