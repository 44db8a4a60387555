"""Brute-force sums and small observations for the radio tests. The sums share no code with the package."""

from contextlib import contextmanager

import numpy as np
import pytest

from csi_imaging import Visibilities
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.io.radio.observations import read_observation

LIGHT = 299792458.0


def fringes(uvw, shape, scale, w_term=True):
    """The matrix from pixels to visibilities, for uvw (n, 3) in wavelengths."""
    y, x = np.indices(shape).reshape(2, -1)
    east, north = -(x - shape[1] // 2) * scale, (y - shape[0] // 2) * scale
    depth = (np.sqrt(1 - east**2 - north**2) - 1) * w_term
    return np.exp(2j * np.pi * uvw @ np.stack([east, north, depth]))


def random_uvw(rng, count, scale, depth=0.0):
    """Dense at the middle, and within a quarter of a cycle a pixel."""
    uv = 0.24 / scale * rng.random(count) ** 1.5 * np.exp(2j * np.pi * rng.random(count))
    return np.stack([uv.real, uv.imag, depth * np.abs(uv) * rng.normal(size=count)], axis=1)


def blob(shape, y, x, width):
    rows, columns = np.indices(shape)
    sky = np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * width**2))
    return sky / sky.sum()


def noise(rng, count, sigma):
    return sigma * (rng.normal(size=count) + 1j * rng.normal(size=count))


def arrays(uvw, values, weights=1.0, **more):
    """At a wavelength of one metre."""
    return Visibilities(uvw=uvw, frequencies=[LIGHT], values=values, weights=weights, **more)


def interferometer(vis, shape, scale):
    observation = read_observation(vis)
    centre = next(iter(observation.survey.fields))[0].centre
    return Interferometer.without_beam(observation, Grid(shape, scale, centre))


def kept(observation):
    """uvw in wavelengths, values and weights of all that a reader kept."""
    parts = [
        (
            (chunk.uvw[:, None] * chunk.window.frequencies[:, None] / LIGHT)[chunk.weights > 0],
            chunk.values[chunk.weights > 0],
            chunk.weights[chunk.weights > 0],
        )
        for chunk in observation
    ]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


@contextmanager
def editing(path):
    tables = pytest.importorskip("casacore.tables")
    with tables.table(str(path), readonly=False, ack=False) as table:
        yield table
