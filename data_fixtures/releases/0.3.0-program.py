"""A likelihood as the manual of release 0.3.0 has its users write one."""

import numpy as np

from csi_imaging import FlatSpace, Likelihood, Metric, Misfit, Settings, solve

THROW = 4


def observe(sky):
    """R: the chopped differences, and the row's mean in a last column."""
    return np.hstack([sky[:, THROW:] - sky[:, :-THROW], sky.mean(axis=1, keepdims=True)])


def back_project(data):
    """R†, the exact transpose."""
    chopped, power = data[:, :-1], data[:, -1:]
    on, off = np.pad(chopped, [(0, 0), (THROW, 0)]), np.pad(chopped, [(0, 0), (0, THROW)])
    return on - off + power / on.shape[1]


class ScannerMetric(Metric):
    def __init__(self, data_shape, noise):
        self.data_shape, self.noise = data_shape, noise
        self.sensitivity = 1 / noise

    def apply(self, change):
        return back_project(observe(change)) / self.noise**2

    def draw(self, rng):
        return back_project(rng.standard_normal(self.data_shape)) / self.noise

    def response(self, space):
        """R†R away from the edges is a convolution with this kernel."""
        kernel = np.zeros((1, 2 * THROW + 1))
        kernel[0, [0, THROW, -1]] = -1, 2, -1
        return space.transfer(kernel).clip(0)


class Scanner(Likelihood):
    def __init__(self, data, noise):
        self.data, self.noise = data, noise
        self.fisher = ScannerMetric(data.shape, noise)

    def energy(self, sky):
        pulls = (observe(sky) - self.data) / self.noise
        return 0.5 * np.sum(pulls**2), back_project(pulls) / self.noise

    def metric(self, sky):
        return self.fisher

    def misfit(self, sky):
        return Misfit(chi2=2 * self.energy(sky)[0], count=self.data.size)

    def level(self):
        return max(self.data[:, -1].mean(), self.noise)


if __name__ == "__main__":
    y, x = np.indices((40, 40))
    truth = np.exp(np.sin(x / 4) * np.cos(y / 6) + np.sin((x + y) / 9))
    clean = observe(truth)
    scanner = Scanner(clean + np.random.default_rng(1).normal(0, 0.3, clean.shape), noise=0.3)

    posterior = solve(FlatSpace(truth.shape), scanner, Settings())
    flux, error = posterior.total()
    print(f"Flux {flux:.0f} ± {error:.0f}; the truth is {truth.sum():.0f}")
