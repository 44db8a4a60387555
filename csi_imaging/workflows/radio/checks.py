"""What a finished fit says about the data, as warnings and plots."""

from collections import Counter
from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Plot, Series
from csi_imaging.data.radio.observation import Observation
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.planning.scouting import excerpt, scatter, source_outside
from csi_imaging.instruments.interferometer.restoration.weighting import Weighting
from csi_imaging.instruments.interferometer.samples import Samples
from csi_imaging.io.radio.row_selection import listing
from csi_imaging.journal import warn
from csi_imaging.quantities import format_angle
from csi_imaging.workflows.radio.images import BeamImage

_EXCERPT = 60_000
_PLOTTED = 2000
_BINS = 40
_REPEATED = 0.02  # Of a window's rows.
_COHERENT = 2.0  # With sound data the residual image's power is within some 10% of what χ² predicts.
_UNMEASURED = 0.3  # The share of the flux that the shortest baselines may miss without a warning.
# A hollow in the residual is negative sky if it is this many σ deep, and deeper than any peak is high.
_HOLLOW, _LOPSIDED = 5.0, 1.3


def excerpt_with_model(fitted: InterferometerLikelihood, model: Array) -> tuple[Samples, Array]:
    """Some data of the pointing that sees most flux, under the fitted weights, and the model's values."""
    array, w_term = fitted.array, fitted.anchor is not None
    index = int(np.argmax([np.abs(pointing.seen(model)).sum() for pointing in array.pointings]))
    samples = excerpt(array.observation, array.grid, _EXCERPT, array.pointings[index])
    predicted = array.predict(Batch(index, 0, samples), model, w_term, 1e-6) if len(samples) else np.zeros(0)
    weights = fitted.weights.of_excerpt(samples, predicted, fitted.residual.count // 2)
    return replace(samples, weights=weights), predicted


def check_outside(array: Interferometer, samples: Samples, predicted: Array) -> None:
    residuals, grid = replace(samples, values=samples.values - predicted), array.grid
    found = source_outside(residuals, grid, array.observation.survey.shortest_imaging)
    if found:
        east, north, flux = found
        size = 32 * int(np.ceil(2.4 * max(abs(east), abs(north)) / grid.scale / 32))
        warn(
            f"A source of about {flux:.2g} Jy lies outside the image, near {grid.direction(east, north)}. "
            f"Its sidelobes spoil the sky and its errors: take it in with --size {size}."
        )


def check_calibration(
    likelihood: InterferometerLikelihood, model: Array, weight_scale: float, cure: str
) -> float:
    """Returns the residual image's power over that of noise with the residuals' χ²."""
    misfit = likelihood.misfit(model)
    excess = misfit.count / misfit.chi2 / weight_scale
    if excess > _COHERENT:
        warn(
            f"The residual image has {excess:.2g} times the power that the visibilities' scatter explains. "
            "That points to calibration errors, or to sky that the model cannot hold. The error bars were "
            f"widened to match{cure}."
        )
    return excess


def check_repeats(observation: Observation) -> None:
    """No gain explains rows that carry another baseline's values. They show as two rows with one label."""
    repeats: Counter[tuple[str, int]] = Counter()
    rows = repeats.copy()
    for chunk in observation.read(observation.sampled_parts[0]):
        if chunk.antennas is not None and np.isfinite(chunk.times).all():
            labels, key = np.column_stack([chunk.times, chunk.antennas]), (chunk.window.file, chunk.window.id)
            ordered = labels[np.lexsort(labels.T)]
            repeats[key] += int(np.all(ordered[1:] == ordered[:-1], axis=1).sum())
            rows[key] += len(labels)
    if shares := {key: repeats[key] / rows[key] for key in rows if repeats[key] > _REPEATED * rows[key]}:
        warn(
            f"Up to {max(shares.values()):.0%} of the rows of window {listing(sorted(w for _, w in shares))} "
            "repeat another row's baseline and time. They may be mislabelled, which no gain can mend: "
            "compare with an image of the other windows (--spw)."
        )


def check_positivity(likelihood: InterferometerLikelihood, model: Array) -> None:
    natural, misfit = BeamImage.beside(likelihood, Weighting(), model), likelihood.misfit(model)
    residual, thermal = natural.pixels, np.sqrt(misfit.chi2 / misfit.count / natural.whole_weight)
    depth = -residual.min()
    if depth > max(_HOLLOW * max(scatter(residual), thermal), _LOPSIDED * residual.max()):
        warn(
            f"A positive sky cannot fit these data: the residual has a hollow of {-depth:.3g} Jy/beam. "
            "For absorption or continuum-subtracted lines, give --sky normal."
        )


def check_short_spacings(array: Interferometer, share: float) -> None:
    if share < 1 - _UNMEASURED:
        largest = format_angle(1 / array.observation.survey.shortest_imaging, 2)
        warn(
            f"The shortest baselines see only {share:.0%} of the model's flux. The rest lies on scales near "
            f"{largest} and beyond, where the prior holds it and not the data. "
            "If you know it, give --total-flux or --single-dish. Absorption and continuum-subtracted lines "
            "raise it falsely: for those, give --sky normal."
        )


def plots_of(samples: Samples, predicted: Array) -> tuple[Plot, ...]:
    if not len(samples):
        return ()
    u, v = samples.uvw[:2, np.random.default_rng(0).permutation(len(samples))[:_PLOTTED]]
    lengths = np.hypot(*samples.uvw[:2])
    rings = np.minimum(np.sqrt(lengths / lengths.max()) * _BINS, _BINS - 1).astype(int)
    weights = np.bincount(rings, samples.weights)

    def mean(values: Array) -> Array:
        return np.bincount(rings, samples.weights * values)[weights > 0] / weights[weights > 0]

    # Along the model's phase the data average without the bias that noise gives an amplitude.
    aligned = (samples.values * np.exp(-1j * np.angle(predicted))).real
    curves = (
        Series("data", mean(lengths), mean(aligned)),
        Series("model", mean(lengths), mean(np.abs(predicted)), line=True),
    )
    coverage = Series("", np.concatenate([u, -u]), np.concatenate([v, -v]))
    return (
        Plot("uv coverage", "u (wavelengths)", "v (wavelengths)", (coverage,), square=True),
        Plot("Visibilities along the model's phase", "baseline (wavelengths)", "Jy", curves, log_x=True),
    )
