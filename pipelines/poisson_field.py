"""The paper's third experiment: Poisson counts from a log-normal field in one dimension."""

import numpy as np
from experiments import DATA, FIT, PAPER, TRUTH, Experiment, drawn, main, plot_errors, plot_spectrum
from matplotlib.figure import Figure

from csi_imaging import FlatSpace
from csi_imaging.instruments.photons.likelihood import CountsObservation, PoissonLikelihood

EXPOSURE = 3.0  # counts in a pixel where the field is zero


def make(size: int, seed: int) -> Experiment:
    rng, space = np.random.default_rng(seed), FlatSpace((size,), padding=1)
    field, power = drawn(space, rng, knee=4, slope=-3, spread=1.2)
    counts = rng.poisson(EXPOSURE * np.exp(field))
    likelihood = PoissonLikelihood([CountsObservation(counts, np.full(size, EXPOSURE))])
    return Experiment(space, likelihood, PAPER, power, field, counts)


def draw(experiment: Experiment) -> Figure:
    posterior = experiment.solved()
    mean, std = experiment.field_of(posterior)
    figure = Figure((10, 5.6), layout="constrained")
    signal, fit, errors, spectrum = figure.subplots(2, 2).ravel()
    signal.plot(experiment.data, ".", color=DATA, ms=2, label="counts")
    signal.plot(EXPOSURE * np.exp(experiment.field), color=TRUTH, lw=0.7, label="expected")
    signal.set(title="Signal and data", xlabel="pixel")
    fit.fill_between(range(len(mean)), mean - std, mean + std, color=FIT, alpha=0.4, lw=0, label="m ± √D̂")
    fit.plot(experiment.field, color=TRUTH, lw=0.7, label="φ")
    fit.set(title="Reconstruction", xlabel="pixel")
    plot_errors(errors, experiment, posterior)
    plot_spectrum(spectrum, experiment, posterior)
    return figure


if __name__ == "__main__":
    main("poisson-field", make, draw, size=1024)
