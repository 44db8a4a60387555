"""finufft beside ducc0, for each kind of non-uniform transform that a run makes.

python benchmarks/transforms.py --sizes 256 1024

Times are CPU seconds on one thread, the best of some rounds in turn. finufft gets the fastest of its
oversampling factors that is accurate enough. Errors are against direct sums.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import finufft
import numpy as np
from ducc0.nufft.experimental import nu2nu
from markdown_table import print_table

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.fourier import ACCURACY, SINGLE_ACCURACY, Fourier

FIELD = 0.03  # radians across, which gives the w-term some turns
MAJOR_CYCLE_ACCURACY = 1e-6  # A run chooses between 1e-5 and 1e-8, by the signal to noise.
CHECKED = 30  # outputs that are also summed directly
SOURCES = 1000
Transform = Callable[[], Array]


@dataclass(frozen=True)
class Job:
    name: str
    accuracy: float
    by_ducc: Transform
    by_finufft: Callable[..., Transform]
    """Takes finufft's options, and does what can be done once for all calls."""
    picks: Array
    exact: Array
    """The outputs at the flat indices `picks`."""

    def measure(self, transform: Transform) -> tuple[float, float]:
        began = time.process_time()
        found = transform()
        seconds = time.process_time() - began
        found = found.ravel()[self.picks]
        found = found if np.iscomplexobj(self.exact) else found.real
        return seconds, float(np.linalg.norm(found - self.exact) / np.linalg.norm(self.exact))


def jobs(size: int, count: int) -> Iterator[Job]:
    rng, shape, scale = np.random.default_rng(0), (size, size), FIELD / size
    # Crowded towards the origin, as an array's baselines are.
    uvw = (rng.laplace(size=(3, count)) * [[0.05], [0.05], [0.02]]).clip(-0.45, 0.45) / scale
    values, sky = rng.normal(size=2 * count).view(complex), rng.normal(size=shape)
    north, west = (np.indices(shape).reshape(2, -1) - size // 2) * scale
    curved = np.array([-west, north, np.sqrt(1 - west**2 - north**2) - 1])
    flat = curved * [[1], [1], [0]]
    pixels, points = rng.choice(size**2, CHECKED), rng.choice(count, CHECKED)
    y, x = 2 * np.pi * scale * uvw[1], -2 * np.pi * scale * uvw[0]
    turns, plain = 2 * np.pi * uvw, Fourier(shape, scale)

    def imaged(lmn: Array) -> Array:
        return np.array([(np.exp(-1j * (each @ turns)) @ values).real for each in lmn.T[pixels]])

    def predicted(lmn: Array, fluxes: Array) -> Array:
        return np.array([np.exp(1j * (each @ lmn)) @ fluxes for each in turns.T[points]])

    def once(function: Callable[..., Array], *arguments: object, sign: int) -> Callable[..., Transform]:
        return lambda **options: partial(function, *arguments, isign=sign, **options)

    def planned(**options: float) -> Transform:
        """In double precision: with its points in single, finufft refuses the accuracy."""
        plan = finufft.Plan(1, shape, isign=-1, **options)
        plan.setpts(y, x)
        return partial(plan.execute, values)

    dirty, single, complex_sky = imaged(flat), values.astype(np.complex64), sky.astype(complex)
    gridding = once(finufft.nufft2d1, y, x, values, shape, sign=-1)
    yield Job("Gridding", ACCURACY, partial(plain.image, uvw, values), gridding, pixels, dirty)

    rough = partial(replace(plain, accuracy=MAJOR_CYCLE_ACCURACY).predict, uvw, sky)
    prediction = once(finufft.nufft2d2, y, x, complex_sky, sign=1)
    yield Job("Prediction", MAJOR_CYCLE_ACCURACY, rough, prediction, points, predicted(flat, sky.ravel()))

    def noise() -> Array:
        return plain.noise_images(uvw, single[None])[0]

    yield Job("Noise at fixed points", SINGLE_ACCURACY, noise, planned, pixels, dirty)

    wide = partial(replace(plain, w_term=True, accuracy=MAJOR_CYCLE_ACCURACY).image, uvw, values)
    in_space = once(finufft.nufft3d3, *turns, values, *curved, sign=-1)
    yield Job("Gridding with the w-term", MAJOR_CYCLE_ACCURACY, wide, in_space, pixels, imaged(curved))

    places, fluxes = rng.uniform(-FIELD / 2, FIELD / 2, (2, SOURCES)), rng.normal(size=SOURCES) + 0j
    where = {"coord_in": places.T, "coord_out": turns[:2].T}
    yield Job(
        f"{SOURCES} sources at exact positions",
        MAJOR_CYCLE_ACCURACY,
        partial(nu2nu, points_in=fluxes, forward=False, epsilon=MAJOR_CYCLE_ACCURACY, **where),
        once(finufft.nufft2d3, *places, fluxes, *turns[:2], sign=1),
        points,
        predicted(np.vstack([places, np.zeros(SOURCES)]), fluxes),
    )


def compared(job: Job, rounds: int) -> list[str]:
    rivals = [job.by_finufft(eps=job.accuracy, nthreads=1, upsampfac=factor) for factor in (2.0, 1.5)]
    trials = np.array([[job.measure(each) for each in (job.by_ducc, *rivals)] for _ in range(rounds)])
    ducc, *others = trials.min(axis=0).tolist()
    enough = 3 * max(job.accuracy, min(error for _, error in others))
    other = min(each for each in others if each[1] <= enough)
    return [
        f"{1e3 * ducc[0]:.4g}",
        f"{1e3 * other[0]:.4g}",
        f"{other[0] / ducc[0]:.2f}",
        f"{ducc[1]:.0e}",
        f"{other[1]:.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 1024])
    parser.add_argument("--points", type=int, default=500_000, help="a pass takes so many at a time")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    print_table(
        ["Job", "Pixels", "ducc0, ms", "finufft, ms", "Ratio", "ducc0's error", "finufft's error"],
        (
            [job.name, f"{size}²", *compared(job, given.rounds)]
            for size in given.sizes
            for job in jobs(size, given.points)
        ),
    )


if __name__ == "__main__":
    main()
