"""NIFTy.re on FOLDER/data.npz until it is killed: nifty_re.py FOLDER. Each iteration's sky is saved there.

MGVI with the correlated-field model, told the true mean brightness. It needs only nifty[re], so it can
run in an environment of its own.
"""

import dataclasses
import itertools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import nifty.re as jft
import numpy as np
from ducc0 import fft, wgridder

PAIRS = 4  # of mirrored samples
PADDING = 1.25  # of the field's periodic grid, over the image
PRIOR = {"fluctuations": (2.0, 1.0), "loglogavgslope": (-3.5, 0.7), "flexibility": (1.0, 0.5)}
SAMPLING_STEPS, NEWTON_STEPS, STEPS_A_NEWTON_STEP = 100, 5, 30  # the first and last are of conjugate gradient


def sky_model(shape: tuple[int, ...], level: float) -> jft.Model:
    padded = tuple(fft.good_size(int(PADDING * n)) for n in shape)
    maker = jft.CorrelatedFieldMaker("")
    maker.set_amplitude_total_offset(offset_mean=np.log(level), offset_std=(1.0, 0.5))
    maker.add_fluctuations(padded, distances=1 / padded[0], non_parametric_kind="power", **PRIOR)
    field = maker.finalize()
    return jft.Model(
        lambda x: jnp.exp(field(x)[: shape[0], : shape[1]]), domain=field.domain, init=field.init
    )


def convolution(kernel: np.ndarray, shape: tuple[int, ...]) -> Callable[[Any], Any]:
    """With a kernel centred on index n // 2, and without wrapping around."""
    padded = [fft.good_size(n + k // 2, True) for n, k in zip(shape, kernel.shape, strict=True)]
    wrapped = np.zeros(padded)
    wrapped[np.ix_(*(np.arange(k) - k // 2 for k in kernel.shape))] = kernel
    spectrum = jnp.fft.rfft2(wrapped)
    return lambda image: jnp.fft.irfft2(jnp.fft.rfft2(image, padded) * spectrum, padded)[
        : shape[0], : shape[1]
    ]


def counts_likelihood(data: dict[str, np.ndarray], sky: jft.Model) -> jft.Likelihood:
    blur = convolution(data["psf"], data["counts"].shape)
    expected = jft.Model(lambda x: blur(data["exposure"] * sky(x)) + data["background"], domain=sky.domain)
    return jft.Poissonian(jnp.asarray(data["counts"])).amend(expected)


class Visibilities(jft.Likelihood):
    """Gaussian noise, as a convolution with the PSF. The gridder is called only to draw noise."""

    dirty: Any = dataclasses.field(metadata={"static": False})

    def __init__(self, data: dict[str, np.ndarray]) -> None:
        size, weights = int(data["shape"][0]), data["weights"].astype(float)

        def gridded(values: np.ndarray, size: int = size) -> np.ndarray:
            grid = {"npix_x": size, "npix_y": size, "pixsize_x": data["pixel"], "pixsize_y": data["pixel"]}
            rows = {"uvw": data["uvw"], "freq": data["frequencies"], "vis": np.asarray(values, complex)}
            return wgridder.vis2dirty(**rows, **grid, epsilon=1e-9, flip_v=True, nthreads=0).T

        self.dirty = jnp.asarray(gridded(weights * data["values"]))
        self.blur = convolution(gridded(weights, 2 * size), (size, size))
        # A JAX operation inside a callback can deadlock, so the array leaves JAX before it is indexed.
        self.noise = lambda white: gridded(np.sqrt(weights) * np.tensordot([1, 1j], np.asarray(white), 1))
        white = jft.ShapeWithDtype((2, *weights.shape))
        super().__init__(domain=jft.ShapeWithDtype((size, size)), lsm_tangents_shape=white)

    def energy(self, sky: Any) -> Any:
        return jnp.vdot(sky, self.blur(sky) / 2 - self.dirty)

    def metric(self, sky: Any, change: Any) -> Any:
        return self.blur(change)

    def left_sqrt_metric(self, sky: Any, white: Any) -> Any:
        return jax.pure_callback(self.noise, self.dirty, white, vmap_method="sequential")


def save(path: Path, skies: np.ndarray) -> None:
    """Eight samples are too few for percentiles, so the interval is their logarithms' mean ± deviation."""
    logs = np.log(skies)
    interval = np.exp(logs.mean(axis=0) + np.multiply.outer([-1, 1], logs.std(axis=0)))
    partial = path.with_name("partial.npz")
    np.savez(partial, time=time.time(), mean=skies.mean(axis=0), interval=interval)
    partial.replace(path)


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    data = dict(np.load(folder / "data.npz"))
    sky = sky_model(tuple(data["shape"].tolist()), float(data["level"]))
    likelihood = counts_likelihood(data, sky) if "counts" in data else Visibilities(data).amend(sky)
    start, key = jax.random.split(jax.random.PRNGKey(0))
    samples = jft.Samples(pos=0.1 * jft.Vector(sky.init(start)), samples=None, keys=None)
    optimiser = jft.OptimizeVI(likelihood, n_total_iterations=sys.maxsize, linear_minimizer_jit=False)
    state = optimiser.init_state(
        key,
        n_samples=PAIRS,
        sample_mode="linear_resample",
        draw_linear_kwargs={
            "cg_kwargs": {"absdelta": 1e-5 * jft.size(sky.domain), "maxiter": SAMPLING_STEPS}
        },
        kl_kwargs={
            "minimize_kwargs": {
                "xtol": 1e-4,
                "maxiter": NEWTON_STEPS,
                "cg_kwargs": {"maxiter": STEPS_A_NEWTON_STEP},
            }
        },
    )
    evaluate = jax.jit(sky)
    for number in itertools.count(1):
        samples, state = optimiser.update(samples, state)
        save(folder / f"iteration-{number:05}.npz", np.array([evaluate(sample) for sample in samples]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
