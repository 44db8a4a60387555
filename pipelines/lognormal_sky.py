"""The paper's second experiment: a log-normal sky, with 80% of its Fourier plane missing."""

import numpy as np
from experiments import PAPER, Experiment, drawn, main, plot_spectrum
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from csi_imaging import FlatSpace, Likelihood, Metric, Misfit
from csi_imaging.arrays import Array
from csi_imaging.spaces.space import Space

COVERED, NOISE = 0.2, 0.3  # the noise is that of one mode, in the unit of the sky


class FourierSamples(Likelihood, Metric):
    """An ideal interferometer. Its data are kept as the dirty image, their back projection."""

    sensitivity = 1 / NOISE

    def __init__(self, covered: Array, noisy_sky: Array) -> None:
        self.covered = covered
        self.dirty = self.project(noisy_sky)

    def project(self, image: Array) -> Array:
        return np.fft.irfft2(self.covered[:, : len(image) // 2 + 1] * np.fft.rfft2(image), image.shape)

    def energy(self, sky: Array) -> tuple[float, Array]:
        residual = self.project(sky) - self.dirty
        return float(np.sum(residual**2)) / 2 / NOISE**2, residual / NOISE**2

    def metric(self, sky: Array) -> Metric:
        return self

    def misfit(self, sky: Array) -> Misfit:
        return Misfit(2 * self.energy(sky)[0], int(self.covered.sum()))

    def level(self) -> float:
        return float(self.dirty.mean())

    def apply(self, change: Array) -> Array:
        return self.project(change) / NOISE**2

    def draw(self, rng: np.random.Generator) -> Array:
        return self.project(rng.standard_normal(self.covered.shape)) / NOISE

    def response(self, space: Space) -> Array:
        return space.transfer(np.fft.fftshift(np.fft.ifft2(self.covered).real)).clip(0)


def coverage(size: int, rng: np.random.Generator) -> Array:
    """At random, densest at short baselines. Each point comes with its mirror, and the total flux is seen."""
    frequency, chance = np.fft.fftfreq(size), rng.random((size, size))
    chance = (chance + np.roll(chance[::-1, ::-1], 1, (0, 1))) % 1
    rank = chance * (0.1 + np.hypot(frequency[:, None], frequency)) ** 2
    rank[0, 0] = 0
    return rank <= np.quantile(rank, COVERED)


def make(size: int, seed: int) -> Experiment:
    rng, space = np.random.default_rng(seed), FlatSpace((size, size), padding=1)
    field, power = drawn(space, rng, knee=3, slope=-3.5, spread=1)
    likelihood = FourierSamples(coverage(size, rng), np.exp(field) + NOISE * rng.standard_normal(field.shape))
    return Experiment(space, likelihood, PAPER, power, field, likelihood.dirty)


def draw(experiment: Experiment) -> Figure:
    posterior, sky = experiment.solved(), np.exp(experiment.field)
    mean, std = experiment.field_of(posterior)
    figure = Figure((11, 6.4), layout="constrained")
    *pictures, spectrum = figure.subplots(2, 3).ravel()
    brightness = {"norm": LogNorm(sky.min(), sky.max()), "cmap": "magma"}
    panels = {
        "Sky": (sky, brightness),
        "Reconstruction": (posterior.mean, brightness),
        "Dirty image (white: negative)": (experiment.data, brightness),
        "Fourier coverage": (np.fft.fftshift(experiment.likelihood.covered), {"cmap": "Greys"}),
        "(φ − m) / √D̂": ((experiment.field - mean) / std, {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}),
    }
    for axes, (title, (image, style)) in zip(pictures, panels.items(), strict=True):
        shown = axes.imshow(image, origin="lower", interpolation="nearest", **style)
        axes.set(title=title, xticks=[], yticks=[])
        if image.dtype != bool:
            figure.colorbar(shown, shrink=0.8)
    plot_spectrum(spectrum, experiment, posterior)
    return figure


if __name__ == "__main__":
    main("lognormal-sky", make, draw, size=64)
