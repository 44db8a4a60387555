"""The solver against exact answers on small 1-D problems. Needs the `exact` extra.

Prints the table of docs/calibration.md. The references share no code with the solver. They are told only
where the spectrum's knots lie, and the level that the field is measured from.
"""

import argparse
import itertools
import time
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from markdown_table import print_table
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer.hmc import hmc

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import Posterior
from csi_imaging.instruments.blur import FlatBlur
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.instruments.photons.likelihood import CountsObservation, PoissonLikelihood
from csi_imaging.model.hyperprior import MEAN_STD, NORMAL_MEAN_STD
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.settings import Settings
from csi_imaging.solver.loop import solve
from csi_imaging.spaces.bands import Bands
from csi_imaging.spaces.flat import FlatSpace

jax.config.update("jax_enable_x64", True)

MODELS = ("normal", "log-normal", "Poisson")
KNEE, SLOPE = 3.0, 2.5  # of the true spectrum, whose field has unit variance
PSF = np.exp(-0.5 * np.arange(-4, 5) ** 2) / np.sqrt(2 * np.pi)
NOISE, EXPOSURE, BACKGROUND = 0.5, 10.0, 1.0
GAP = slice(20, 25)  # pixels without data
ALPHA, SMOOTHNESS = 1.1, 1.0  # a proper hyperprior, and a weak one
SAMPLES = Settings().samples, 256  # the second leaves little sampling noise
CHAINS, WARMUP, DRAWS = 4, 250, 250
WORST_R_HAT, LEAST_DRAWS = 1.02, 300  # the chains go on until every pixel and band passes these
MOST_ROUNDS = 16  # of `DRAWS` in each chain


@dataclass(frozen=True)
class Problem:
    model: str
    response: Array
    """The matrix from the sky to the data."""
    data: Array
    used: Array
    likelihood: Likelihood


def true_power(wavenumber: Array, pixels: int) -> Array:
    def shape(k: Array) -> Array:
        return (1 + (k * pixels / KNEE) ** 2) ** (-SLOPE / 2)

    return shape(wavenumber) / shape(np.fft.fftfreq(pixels)).mean()


def cutoffs(knots: Array, pixels: int) -> Array:
    """q in each band. It centres the hyperprior on a random walk of unit variance, and is weak.

    With one q for all bands, a log-normal posterior has a second peak at spectra that rise, which NUTS
    seldom enters or leaves.
    """
    return (ALPHA - 1) * 3 / (np.pi * knots) ** 2 / pixels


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
        counted = CountsObservation(data, np.full(pixels, EXPOSURE), BACKGROUND, psf, used)
        likelihood = PoissonLikelihood([counted])
    else:
        data = seen + NOISE * rng.standard_normal(pixels)
        likelihood = MapLikelihood(data, NOISE, psf, used)
    return Problem(model, blur, data, used, likelihood)


def solved(problem: Problem, learned: bool, samples: int, seed: int) -> Posterior:
    pixels = len(problem.data)
    space = FlatSpace((pixels,), padding=1)
    settings = Settings(
        sky="normal" if problem.model == "normal" else "lognormal",
        guards=False,
        alpha=ALPHA,
        q=cutoffs(Bands(space).wavenumber, pixels),
        smoothness=SMOOTHNESS,
        samples=samples,
        seed=seed,
        threads=1,
    )
    spectrum = None if learned else lambda wavenumber: true_power(wavenumber, pixels)
    return solve(space, problem.likelihood, settings, spectrum=spectrum)


class Sampler:
    """NUTS on the field and on ln P at the knots, which is linear in ln k between them.

    NUTS meets a funnel both in a mode that the data pin and that is scaled by its prior, and in one that
    they leave free and that is not. So each mode is scaled by (1/P + I)^−½, for a guess I at its information,
    and ln P by its rough covariance. These are changes of variables, and leave the posterior as it is.
    """

    def __init__(self, pixels: int, knots: tuple[float, ...]) -> None:
        self.pixels, (self.basis, self.wavenumber) = pixels, fourier_basis(pixels)
        self.q = cutoffs(np.array(knots), pixels)
        log_k, identity = np.log(knots), np.eye(len(knots))
        self.hats = np.transpose([np.interp(np.log(self.wavenumber[1:]), log_k, row) for row in identity])
        self.bend = np.diff(identity, 2, axis=0) / (SMOOTHNESS * (log_k[1] - log_k[0]) ** 1.5)
        self.centre = np.log(true_power(np.array(knots), pixels))
        begin, advance = hmc(potential_fn_gen=lambda given: lambda x: self.energy(x, given))

        def start(key: Array, given: dict) -> tuple:
            first, second = jax.random.split(key)
            place = jax.random.uniform(first, (pixels + len(knots),), minval=-1)
            return begin(place, WARMUP, target_accept_prob=0.95, model_args=(given,), rng_key=second)

        def run(state: tuple, given: dict) -> tuple:
            def step(state: tuple, _: None) -> tuple:
                state = advance(state, model_args=(given,))
                return state, (jnp.r_[self.model(state.z, given)[:2]], state.diverging)

            return jax.lax.scan(step, state, length=DRAWS)

        self.start, self.run = jax.jit(start), jax.jit(run)

    def given(self, problem: Problem, learned: bool) -> dict:
        """All that differs between problems of one size, which then share their compiled code."""
        normal, level = problem.model == "normal", problem.likelihood.level()
        if problem.model == "Poisson":
            weight = np.sqrt(problem.data + 1)
        else:
            weight = (1 if normal else np.maximum(problem.data, NOISE)) / NOISE
        information = np.sum(((problem.used * weight)[:, None] * (problem.response @ self.basis)) ** 2, 0)
        log_power = np.log(true_power(self.wavenumber, self.pixels))
        share = (1 / (1 + np.exp(-log_power) / information))[1:]
        precision = (
            self.bend.T @ self.bend
            + (self.hats.T * share**2) @ self.hats / 2
            + (ALPHA - 1) * np.eye(len(self.q))
        )
        if learned:
            log_power[0] = np.log(self.pixels * (NORMAL_MEAN_STD * level if normal else MEAN_STD) ** 2)
        flags = {"normal": normal, "poisson": problem.model == "Poisson", "learned": learned}
        root = np.linalg.cholesky(np.linalg.inv(precision))
        return flags | {
            "data": problem.data,
            "used": problem.used,
            "level": level,
            "information": information,
            "log_power": log_power,
            "root": root,
        }

    def model(self, parameters: Array, given: dict) -> tuple[Array, Array, Array]:
        """The sky, ln P at the knots, and their prior energy with the Jacobian's."""
        scaled, white = parameters[: self.pixels], parameters[self.pixels :]
        t, fixed = self.centre + given["root"] @ white, given["log_power"]
        log_power = jnp.where(given["learned"], jnp.r_[fixed[0], self.hats @ t], fixed)
        unmeasured = 1 / (1 + jnp.exp(log_power) * given["information"])
        modes = jnp.fft.ifft(jnp.sqrt(jnp.exp(log_power) * unmeasured) * scaled, norm="ortho")
        field = modes.real + modes.imag
        hyperprior = jnp.sum((self.bend @ t) ** 2) / 2 + jnp.sum((ALPHA - 1) * t + self.q * jnp.exp(-t))
        prior = jnp.sum(unmeasured * scaled**2 - jnp.log(unmeasured)) / 2
        prior += jnp.where(given["learned"], hyperprior, white @ white / 2)
        return jnp.where(given["normal"], field, given["level"] * jnp.exp(field)), t, prior

    def energy(self, parameters: Array, given: dict) -> Array:
        sky, _, prior = self.model(parameters, given)
        padded, data = jnp.pad(sky, len(PSF) // 2), given["data"]
        seen = sum(weight * padded[i : i + self.pixels] for i, weight in enumerate(PSF))
        expected = EXPOSURE * abs(seen) + BACKGROUND
        misfit = jnp.where(
            given["poisson"], expected - data * jnp.log(expected), (seen - data) ** 2 / (2 * NOISE**2)
        )
        return prior + jnp.sum(given["used"] * misfit)

    def summary(self, problem: Problem, learned: bool) -> dict[str, Array]:
        given = self.given(problem, learned)
        keys = jax.random.split(jax.random.key(0), CHAINS)
        states, rounds = [self.run(self.start(key, given), given)[0] for key in keys], []
        for _ in range(MOST_ROUNDS):
            states, drawn = zip(*(self.run(state, given) for state in states), strict=True)
            rounds.append([np.array(part) for part in zip(*drawn, strict=True)])
            draws, diverged = (np.concatenate(part, axis=1) for part in zip(*rounds, strict=True))
            checks = {"r_hat": split_gelman_rubin(draws).max(), "draws": effective_sample_size(draws).min()}
            if passes(checks):
                break
        skies = draws[..., : self.pixels]
        return checks | {"diverged": diverged.mean(), "mean": skies.mean((0, 1)), "std": skies.std((0, 1))}


sampler_for = cache(Sampler)


def passes(checks: dict) -> bool:
    return bool(checks.get("r_hat", 1) < WORST_R_HAT and checks.get("draws", np.inf) > LEAST_DRAWS)


def wiener_filter(problem: Problem) -> dict[str, Array]:
    """A normal sky of known spectrum needs only linear algebra."""
    basis, wavenumber = fourier_basis(len(problem.data))
    response = problem.response[problem.used] / NOISE
    covariance = np.linalg.inv(basis / true_power(wavenumber, len(basis)) @ basis.T + response.T @ response)
    return {
        "mean": covariance @ response.T @ problem.data[problem.used] / NOISE,
        "std": np.diag(covariance) ** 0.5,
    }


def reference(problem: Problem, learned: bool, knots: Array, folder: Path | None) -> dict[str, Array]:
    if problem.model == "normal" and not learned:
        return wiener_filter(problem)
    prior = [learned, ALPHA, SMOOTHNESS, MEAN_STD, NORMAL_MEAN_STD, problem.likelihood.level()]
    key = zlib.crc32(
        np.r_[problem.data, cutoffs(knots, len(problem.data)), prior].astype(np.float32).tobytes()
    )
    path = folder and folder / f"{problem.model}-{key:08x}.npz"
    if path and path.exists():
        return dict(np.load(path))
    summary = sampler_for(len(problem.data), tuple(knots)).summary(problem, learned)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **summary)
    return summary


def trial(model: str, learned: bool, pixels: int, seed: int, folder: Path | None) -> dict[str, float]:
    problem = observe(model, pixels, np.random.default_rng([MODELS.index(model), pixels, seed]))
    few, many = (solved(problem, learned, samples, seed) for samples in SAMPLES)
    exact = reference(problem, learned, few.spectrum.wavenumber, folder)
    return {name: float(exact[name]) for name in ("r_hat", "draws", "diverged") if name in exact} | {
        "mean": np.sqrt(np.mean(((few.mean - exact["mean"]) / exact["std"]) ** 2)),
        "ratio": np.median(few.std / exact["std"]),
        "few": np.sqrt(np.mean((few.std / exact["std"] - 1) ** 2)),
        "many": np.sqrt(np.mean((many.std / exact["std"] - 1) ** 2)),
        "converged": few.converged,
    }


def cells(results: list[dict[str, float]]) -> list[str]:
    """Averages over all skies, with their range in brackets. NUTS's checks are the worst."""
    of = {name: np.array([each[name] for each in results]) for name in results[0]}
    solver = [
        f"{of['converged'].sum()} of {len(results)}",
        *(f"{x.mean():.2f} ({x.min():.2f} to {x.max():.2f})" for x in (of["mean"], of["ratio"])),
        *(f"{of[name].mean():.0%}" for name in ("few", "many")),
    ]
    if "r_hat" not in of:
        return [*solver, "dense algebra", "", "", ""]
    nuts = f"{of['r_hat'].max():.3f}", f"{of['draws'].min():.0f}", f"{of['diverged'].max():.1%}"
    return [*solver, f"{sum(map(passes, results))} of {len(results)}", *nuts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, nargs="+", default=[32, 64, 128, 256])
    parser.add_argument("--skies", type=int, default=2, help="of each size, for each row")
    parser.add_argument("--seed", type=int, default=0, help="of the first sky")
    parser.add_argument("--by-size", action="store_true", help="a row for each size")
    parser.add_argument("--cache", type=Path, help="a folder that keeps NUTS's answers between runs")
    options, start = parser.parse_args(), time.process_time()
    seeds, rows = range(options.seed, options.seed + options.skies), []
    for model, learned in itertools.product(MODELS, (False, True)):
        for sizes in [[size] for size in options.pixels] if options.by_size else [options.pixels]:
            results = [trial(model, learned, *sky, options.cache) for sky in itertools.product(sizes, seeds)]
            span = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
            rows.append([model, "learned" if learned else "known", span, *cells(results)])
    errors = [f"Std error, {samples} samples" for samples in SAMPLES]
    solver, nuts = (
        ["Converged", "Mean, in σ", "Std ratio", *errors],
        ["NUTS passed", "R-hat", "ESS", "Divergent"],
    )
    print_table(["Model", "Spectrum", "Pixels", *solver, *nuts], rows)
    print(f"{time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
