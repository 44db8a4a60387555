"""Noisy, blurred, masked maps of Q and U on the sphere, as data on its E and B modes.

E and B are scalar maps whose harmonics are those of the spin-2 field. U has HEALPix's sign, COSMO.
"""

import numpy as np
from ducc0 import healpix, sht

from csi_imaging.arrays import Array
from csi_imaging.model.likelihood import Likelihood, Metric, Misfit
from csi_imaging.parallel.cores import threads_for
from csi_imaging.spaces.space import Space


class SpinTransform:
    """From the maps (E, B) to (Q, U) through a beam B_ℓ, whose length sets the last multipole."""

    def __init__(self, nside: int, beam: Array) -> None:
        self.beam, self._pixels = beam, 12 * nside**2
        self._layout = {"lmax": len(beam) - 1, **healpix.Healpix_Base(nside, "RING").sht_info()}
        self._factors = 4 * np.pi / self._pixels * np.concatenate([beam[m:] for m in range(len(beam))])

    def apply(self, modes: Array) -> Array:
        options = self._layout | {"nthreads": threads_for(self._pixels)}
        # The means are kept out of the transform, whose quadrature is rough at the poles.
        alm = np.vstack([sht.adjoint_synthesis(map=(m - m.mean())[None], spin=0, **options) for m in modes])
        return sht.synthesis(alm=alm * self._factors.astype(modes.dtype), spin=2, **options)

    def adjoint(self, stokes: Array) -> Array:
        options = self._layout | {"nthreads": threads_for(self._pixels)}
        alm = sht.adjoint_synthesis(map=stokes, spin=2, **options) * self._factors.astype(stokes.dtype)
        modes = np.vstack([sht.synthesis(alm=row[None], spin=0, **options) for row in alm])
        return modes - modes.mean(axis=1, keepdims=True)


class SpinLikelihood(Likelihood, Metric):
    """It is its own metric. E and B have no monopole: that is held at zero, as if it were measured."""

    def __init__(
        self, data: Array, weight: Array, transform: SpinTransform, noise_scale_is_free: bool
    ) -> None:
        self.data, self.transform, self.noise_scale_is_free = data, transform, noise_scale_is_free
        self._weight = {"d": weight, "f": weight.astype(np.float32)}
        self._hold = float(weight.mean())
        # Q and U at one place depend on E and B far from it, so a uniform sensitivity preconditions best.
        self.sensitivity = self._hold**0.5

    def energy(self, sky: Array) -> tuple[float, Array]:
        residual, means = self.transform.apply(sky) - self.data, sky.mean(axis=1, keepdims=True)
        weighted = self._weight["d"] * residual
        value = np.vdot(weighted, residual) + self._hold * sky.shape[1] * np.sum(means**2)
        return float(value) / 2, self.transform.adjoint(weighted) + self._hold * means

    def metric(self, sky: Array) -> Metric:
        return self

    def misfit(self, sky: Array) -> Misfit:
        return Misfit(2 * self.energy(sky)[0], int(np.count_nonzero(self._weight["d"])))

    def level(self) -> float:
        return float(
            np.sqrt(np.average(self.data**2, weights=self._weight["d"]) + 1 / self._weight["d"].sum())
        )

    def apply(self, change: Array) -> Array:
        seen = self._weight[change.dtype.char] * self.transform.apply(change)
        return self.transform.adjoint(seen) + self._hold * change.mean(axis=1, keepdims=True)

    def draw(self, rng: np.random.Generator) -> Array:
        noise = np.sqrt(self._weight["d"]) * rng.standard_normal(self.data.shape)
        return self.transform.adjoint(noise) + np.sqrt(self._hold / noise.shape[1]) * rng.standard_normal(
            (2, 1)
        )

    def response(self, space: Space) -> Array:
        return space.transfer(np.r_[1.0, 0.0, self.transform.beam[2:] ** 2])
