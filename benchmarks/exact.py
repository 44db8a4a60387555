"""The solver against NUTS on small 1-D problems. Needs the `exact` extra.

The sampler's model shares no code with the solver. It is told only where the spectrum's knots lie, and the
level that the field is measured from.
"""

import argparse
import itertools
import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import hmc

from csi_imaging.arrays import Array
from csi_imaging.free.contracts import Likelihood
from csi_imaging.free.posterior import Posterior
from csi_imaging.free.settings import Settings
from csi_imaging.free.solver import solve
from csi_imaging.free.spectrum import MEAN_STD, NORMAL_MEAN_STD
from csi_imaging.instruments.blur import FlatBlur
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.instruments.photons.likelihood import Observation, PoissonLikelihood
from csi_imaging.spaces.flat import FlatSpace

jax.config.update("jax_enable_x64", True)

MODELS = ("normal", "log-normal", "Poisson")
KNEE, SLOPE = 3.0, 2.5  # of the true spectrum, whose field has unit variance
PSF = np.exp(-0.5 * np.arange(-4, 5) ** 2) / np.sqrt(2 * np.pi)
NOISE, EXPOSURE, BACKGROUND = 0.5, 10.0, 1.0
GAP = slice(20, 25)  # pixels without data
ALPHA, Q, SMOOTHNESS = 1.1, 1e-4, 1.0  # a proper hyperprior, and a weak one
SAMPLES = Settings().samples, 256  # the second leaves little sampling noise
CHAINS, WARMUP = 4, 500
WORST_R_HAT, LEAST_DRAWS = 1.02, 300  # beyond these, the sampler is no reference


@dataclass(frozen=True)
class Problem:
    model: str
    response: Array
    """The matrix from the sky to the data."""
    data: Array
    likelihood: Likelihood


def true_power(wavenumber: Array, pixels: int) -> Array:
    def shape(k: Array) -> Array:
        return (1 + (k * pixels / KNEE) ** 2) ** (-SLOPE / 2)

    return shape(wavenumber) / shape(np.fft.fftfreq(pixels)).mean()


def fourier_basis(pixels: int) -> tuple[Array, Array]:
    """Orthonormal real columns, the constant first, and the wavenumber of each."""
    frequency = np.fft.fftfreq(pixels)
    phase = 2 * np.pi * np.outer(np.arange(pixels), frequency)
    return (np.cos(phase) + np.sin(phase)) / np.sqrt(pixels), abs(frequency)


def observe(model: str, pixels: int, rng: np.random.Generator) -> Problem:
    basis, wavenumber = fourier_basis(pixels)
    field = basis @ (np.sqrt(true_power(wavenumber, pixels)) * rng.standard_normal(pixels))
    blur = np.array([np.convolve(row, PSF, "same") for row in np.eye(pixels)])
    used, psf = np.ones(pixels, bool), FlatBlur(PSF, (pixels,))
    used[GAP] = False
    seen = blur @ (field if model == "normal" else np.exp(field))
    if model == "Poisson":
        data = rng.poisson(EXPOSURE * seen + BACKGROUND).astype(float)
        likelihood = PoissonLikelihood([Observation(data, np.full(pixels, EXPOSURE), BACKGROUND, psf, used)])
    else:
        data = seen + NOISE * rng.standard_normal(pixels)
        likelihood = MapLikelihood(data, NOISE, psf, used)
    return Problem(model, blur[used], data[used], likelihood)


def solved(problem: Problem, learned: bool, samples: int, seed: int) -> Posterior:
    pixels = problem.response.shape[1]
    settings = Settings(
        sky="normal" if problem.model == "normal" else "lognormal",
        guards=False,
        alpha=ALPHA,
        q=Q,
        smoothness=SMOOTHNESS,
        samples=samples,
        seed=seed,
        threads=1,
    )
    spectrum = None if learned else lambda wavenumber: true_power(wavenumber, pixels)
    return solve(FlatSpace((pixels,), padding=1), problem.likelihood, settings, spectrum=spectrum)


class Reference:
    """The joint posterior of the field and of ln P at the knots, which is linear in ln k between them.

    Modes that the data measure are sampled as they are and the others whitened, or NUTS meets a funnel.
    That is a change of variables, and leaves the posterior as it is.
    """

    def __init__(self, model: str, pixels: int, knots: Array, learned: bool) -> None:
        self.model, self.pixels, self.knots, self.learned = model, pixels, knots, learned
        self.basis, self.wavenumber = fourier_basis(pixels)
        log_k = np.log(self.wavenumber[1:])
        self.hats = np.transpose([np.interp(log_k, np.log(knots), row) for row in np.eye(len(knots))])
        self.centred = 1 / (1 + (self.wavenumber / 0.2) ** 4)
        self.chain = jax.jit(self._chain, static_argnums=0)

    def log_std(self, parameters: Array, level: float) -> Array:
        if not self.learned:
            return jnp.log(true_power(self.wavenumber, self.pixels)) / 2
        mean_std = NORMAL_MEAN_STD * level if self.model == "normal" else MEAN_STD
        return jnp.r_[jnp.log(mean_std * self.pixels**0.5), self.hats @ parameters[self.pixels :] / 2]

    def sky(self, parameters: Array, level: float) -> Array:
        scale = jnp.exp((1 - self.centred) * self.log_std(parameters, level))
        field = self.basis @ (scale * parameters[: self.pixels])
        return field if self.model == "normal" else level * jnp.exp(field)

    def energy(self, parameters: Array, response: Array, data: Array, level: float) -> Array:
        seen = response @ self.sky(parameters, level)
        if self.model == "Poisson":
            expected = EXPOSURE * seen + BACKGROUND
            energy = jnp.sum(expected - data * jnp.log(expected))
        else:
            energy = jnp.sum((seen - data) ** 2) / (2 * NOISE**2)
        log_width = self.centred * self.log_std(parameters, level)
        energy += jnp.sum((parameters[: self.pixels] * jnp.exp(-log_width)) ** 2 / 2 + log_width)
        if not self.learned:
            return energy
        t, step = parameters[self.pixels :], np.log(self.knots[1] / self.knots[0])
        bend = jnp.sum(jnp.diff(t, 2) ** 2) / (2 * SMOOTHNESS**2 * step**3)
        return energy + bend + jnp.sum((ALPHA - 1) * t + Q * jnp.exp(-t))

    def _chain(self, draws: int, key: Array, response: Array, data: Array, level: float) -> tuple[Array, ...]:
        first, second = jax.random.split(key)
        start = jax.random.uniform(first, (self.pixels + self.learned * len(self.knots),), minval=-1)
        begin, advance = hmc(lambda parameters: self.energy(parameters, response, data, level))
        state = begin(
            start, WARMUP, dense_mass=True, target_accept_prob=0.95, max_tree_depth=8, rng_key=second
        )

        def step(state, _):
            state = advance(state)
            return state, (self.sky(state.z, level), state.z[self.pixels :], state.diverging)

        return tuple(x[WARMUP:] for x in jax.lax.scan(step, state, length=WARMUP + draws)[1])

    def sample(self, problem: Problem, draws: int, seed: int) -> list[Array]:
        """Skies, log spectra and divergences, each with the axes (chain, draw, ...)."""
        given = problem.response, problem.data, problem.likelihood.level()
        chains = [self.chain(draws, key, *given) for key in jax.random.split(jax.random.key(seed), CHAINS)]
        return [np.array(part) for part in zip(*chains, strict=True)]


def compare(
    few: Posterior, many: Posterior, skies: Array, spectra: Array, diverged: Array
) -> dict[str, float]:
    mean, std = skies.mean(axis=(0, 1)), skies.std(axis=(0, 1))
    drawn = np.concatenate([skies, spectra], axis=-1)
    return {
        "mean": np.sqrt(np.mean(((few.mean - mean) / std) ** 2)),
        "ratio": np.median(few.std / std),
        "few": np.sqrt(np.mean((few.std / std - 1) ** 2)),
        "many": np.sqrt(np.mean((many.std / std - 1) ** 2)),
        "converged": few.converged,
        "r_hat": split_gelman_rubin(drawn).max(),
        "draws": effective_sample_size(drawn).min(),
        "diverged": diverged.mean(),
    }


def row(results: list[dict[str, float]]) -> list[str]:
    """Averages over the skies on which NUTS passed its checks, with their range in brackets."""
    trusted = [each for each in results if each["r_hat"] < WORST_R_HAT and each["draws"] > LEAST_DRAWS]
    counts = [f"{sum(each['converged'] for each in results)} of {len(results)}", str(len(trusted))]
    if not trusted:
        return counts
    of = {name: np.array([each[name] for each in trusted]) for name in trusted[0]}
    return [
        *counts,
        *(f"{x.mean():.2f} ({x.min():.2f} to {x.max():.2f})" for x in (of["mean"], of["ratio"])),
        f"{of['few'].mean():.0%}",
        f"{of['many'].mean():.0%}",
        f"{of['r_hat'].max():.3f}",
        f"{of['draws'].min():.0f}",
        f"{of['diverged'].max():.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=64, choices=(32, 64, 128))
    parser.add_argument("--skies", type=int, default=4, help="for each row")
    parser.add_argument("--draws", type=int, default=700, help="in each chain")
    options, start = parser.parse_args(), time.process_time()
    errors = [f"Std error, {samples} samples" for samples in SAMPLES]
    solver, nuts = ["Mean, in σ", "Std ratio", *errors], ["R-hat", "ESS", "Divergent"]
    columns = ["Model", "Spectrum", "Converged", "Compared", *solver, *nuts]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for model, learned in itertools.product(MODELS, (False, True)):
        reference, results = None, []
        for seed in range(options.skies):
            problem = observe(model, options.pixels, np.random.default_rng([MODELS.index(model), seed]))
            few, many = (solved(problem, learned, samples, seed) for samples in SAMPLES)
            reference = reference or Reference(model, options.pixels, few.spectrum.wavenumber, learned)
            results.append(compare(few, many, *reference.sample(problem, options.draws, seed)))
        print("| " + " | ".join([model, "learned" if learned else "known", *row(results)]) + " |", flush=True)
    print(f"\n{time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
