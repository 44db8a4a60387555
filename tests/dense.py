"""Small problems whose every operator is a matrix, so that the solver can be checked by linear algebra."""

import numpy as np

from csi_imaging import Likelihood, Metric, Misfit, Settings
from csi_imaging.free.free_energy import FreeEnergy
from csi_imaging.model.field_block import FieldBlock, FieldPrior
from csi_imaging.model.model import Model
from csi_imaging.model.occam import OccamTerm
from csi_imaging.model.point_block import PointBlock, Population


class Linear(Likelihood, Metric):
    """data = matrix @ sky + noise."""

    def __init__(self, matrix, data, noise, shape, free_noise=False):
        self.matrix, self.data, self.shape = matrix / noise, data / noise, shape
        self.noise_scale_is_free = free_noise
        self.normal = self.matrix.T @ self.matrix
        self.sensitivity = np.sqrt(np.diag(self.normal).mean())

    def energy(self, sky):
        residual = self.matrix @ sky.ravel() - self.data
        return residual @ residual / 2, (residual @ self.matrix).reshape(self.shape)

    def metric(self, sky):
        return self

    def misfit(self, sky):
        return Misfit(2 * self.energy(sky)[0], len(self.data))

    def level(self):
        return np.abs(self.data).sum() / np.abs(self.matrix).sum()

    def apply(self, change):
        return (self.normal @ change.ravel()).reshape(self.shape).astype(change.dtype)

    def draw(self, rng):
        return (rng.standard_normal(len(self.data)) @ self.matrix).reshape(self.shape)

    def between(self, pixels):
        return self.normal[np.ix_(pixels, pixels)]

    def response(self, space):
        return 1.0


def matrix_of(operator, size):
    return np.array([np.ravel(operator(unit)) for unit in np.eye(size)]).T


def covariance(space, spectrum):
    """Of a stationary field on the sky's pixels, by a direct sum over the domain's modes."""
    axes = [np.fft.fftfreq(n) for n in space.domain]
    k = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    waves = np.exp(2j * np.pi * np.indices(space.shape).reshape(len(axes), -1).T @ k.T)
    return ((waves * spectrum(np.linalg.norm(k, axis=1))) @ waves.conj().T).real / len(k)


def drawn(shape, spectrum, rng):
    """A corner of a larger periodic field, in unit pixels."""
    big = [2 * n for n in shape]
    k = np.sqrt(sum(f**2 for f in np.meshgrid(*map(np.fft.fftfreq, big), indexing="ij")))
    field = np.fft.ifftn(np.fft.fftn(rng.standard_normal(big)) * np.sqrt(spectrum(k))).real
    return field[tuple(map(slice, shape))]


def model_of(space, likelihood, search=None, sky_model=None, **settings):
    return Model(space, Settings(**settings), likelihood.level(), sky_model, search)


def curvature_at(model, likelihood, sky, power=None, points=None, weight_scale=1.0):
    """For a log-normal sky of exactly these pixels."""
    space = model.space
    power = model.power(0, model.spectra[0].initial()) if power is None else power
    field = space.analyse(space.extend(np.log(sky / model.level), fade=False))[None]
    blocks = [FieldBlock(model, FieldPrior(power[None], field, OccamTerm(0 * sky)), field)]
    if points is not None:
        blocks.append(PointBlock(model, model.search.shape, Population.guessed(()), points))
    energy = FreeEnergy(likelihood, weight_scale)
    return energy.curvature(energy.at(blocks))
