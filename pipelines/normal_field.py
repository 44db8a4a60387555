"""The paper's first experiment: a normal field in one dimension, blurred by a Gaussian, with noise."""

from dataclasses import replace

import numpy as np
from experiments import DATA, FIT, PAPER, TRUTH, Experiment, drawn, main, plot_errors, plot_spectrum
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from csi_imaging import FlatSpace, solve
from csi_imaging.free.cross import CrossCovariance
from csi_imaging.free.free_energy import free_energy_in
from csi_imaging.free.posterior import Posterior
from csi_imaging.free.state import State
from csi_imaging.instruments.blur import FlatBlur
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.model.model import Model

PSF_SIGMA, NOISE = 2.0, 0.2


def make(size: int, seed: int) -> Experiment:
    rng, space = np.random.default_rng(seed), FlatSpace((size,), padding=1)
    field, power = drawn(space, rng, knee=4, slope=-3, spread=1)
    kernel = np.exp(-((np.arange(-10, 11) / PSF_SIGMA) ** 2) / 2)
    psf = FlatBlur(kernel / kernel.sum(), space.shape)
    data = psf.apply(field) + NOISE * rng.standard_normal(size)
    return Experiment(
        space, MapLikelihood(data, NOISE, psf), replace(PAPER, sky="normal"), power, field, data
    )


def cross_covariance(experiment: Experiment, posterior: Posterior, state: State) -> CrossCovariance:
    """At a fixed point that was found without it, as in the paper."""
    model = Model(experiment.space, experiment.settings, level := experiment.likelihood.level())
    energy, here = free_energy_in(model, experiment.likelihood, state)
    mean = level * state.fields[0].field
    return CrossCovariance.of(energy.curvature(here), 0, mean, posterior.spectrum.covariance, 2)


def draw(experiment: Experiment) -> Figure:
    states: list[State] = []
    posterior = solve(experiment.space, experiment.likelihood, experiment.settings, checkpoint=states.append)
    figure = Figure((10, 11), layout="constrained")
    signal, fit, errors, spectrum, matrix, values, vectors, fields = figure.subplots(4, 2).ravel()
    signal.plot(experiment.data, ".", color=DATA, ms=2, label="data")
    for axes, title in ((signal, "Field and data"), (fit, "Reconstruction")):
        axes.plot(experiment.field, color=TRUTH, lw=0.7, label="φ")
        axes.set(title=title, xlabel="pixel")
    fit.plot(posterior.mean, color=FIT, lw=1.2, label="m")
    plot_errors(errors, experiment, posterior)
    plot_spectrum(spectrum, experiment, posterior)

    covariance = posterior.spectrum.covariance
    scale = AsinhNorm(0.01, -covariance.max(), covariance.max())
    image = matrix.imshow(covariance, cmap="RdBu_r", norm=scale, aspect="auto")
    figure.colorbar(image, ticks=[-1, -0.1, 0, 0.1, 1], format="%g")
    matrix.set(title="Θ′", xlabel="band", ylabel="band")
    values.semilogy(np.linalg.eigvalsh(covariance)[::-1], "o", color=FIT)
    values.set(title="Eigenvalues of Θ′", xlabel="rank", xticks=range(0, len(covariance), 3))
    cross, cycles = cross_covariance(experiment, posterior, states[-1]), posterior.spectrum.wavenumber
    fields.plot(posterior.mean / posterior.mean.std() / 2, color="0.5", lw=1, label="m")
    for i, colour in enumerate((FIT, DATA)):
        vectors.semilogx(
            cycles * len(posterior.mean), cross.eigenvectors[i], ".-", color=colour, label=f"a{i}"
        )
        field = experiment.space.synthesise(cross.fields[i])
        label = f"c{i}, rms {field.std():.2g}"
        fields.plot(field / field.std() / 2 + 3 * (i + 1), color=colour, lw=0.7, label=label)
    vectors.set(title="Leading eigenvectors", xlabel="cycles across the field")
    fields.set(title="Their c fields, rescaled", xlabel="pixel", yticks=[], ylim=(-2, 11))
    return figure


if __name__ == "__main__":
    main("normal-field", make, draw, size=1024)
