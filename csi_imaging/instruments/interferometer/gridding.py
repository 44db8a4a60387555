"""The pass over the data that turns visibilities into images."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.coverage import NO_COVERAGE, UvCoverage
from csi_imaging.instruments.interferometer.fourier import ACCURACY, Fourier

Weights = Callable[[Batch], Array]


def stated_weights(batch: Batch) -> Array:
    return batch.samples.weights


@dataclass(frozen=True, eq=False)
class Residual:
    """Of the data against one sky."""

    image: Array
    """R† W (d − R sky), through each pointing's beam and not normalised."""
    chi2: float
    count: int
    """Real numbers in the data."""
    weights: Array
    """The sum for each pointing."""


@dataclass(frozen=True, eq=False)
class Spread:
    """How the weights spread a point over the image, for each pointing."""

    psfs: list[Array]
    """Twice the size of the pointing's region, and not normalised."""
    coverages: list[UvCoverage]

    def psf(self, shape: tuple[int, int]) -> Array:
        """The sum over the pointings, cut or padded to this shape."""
        total = np.zeros(shape)
        for psf in self.psfs:
            common = tuple(np.minimum(shape, psf.shape))
            total[_central(shape, common)] += psf[_central(psf.shape, common)]
        return total


def packed(residual: Residual, spread: Spread) -> dict[str, Array]:
    """For a checkpoint."""
    arrays = {name: np.asarray(value) for name, value in vars(residual).items()}
    for index, (psf, coverage) in enumerate(zip(spread.psfs, spread.coverages, strict=True)):
        arrays |= {f"psf{index}": psf, f"uv{index}": coverage.uv, f"cells{index}": coverage.weights}
    return arrays


def unpacked(arrays: Mapping[str, Array]) -> tuple[Residual, Spread]:
    pointings = range(len(arrays["weights"]))
    return (
        Residual(arrays["image"], float(arrays["chi2"]), int(arrays["count"]), arrays["weights"]),
        Spread(
            [arrays[f"psf{index}"] for index in pointings],
            [UvCoverage(arrays[f"uv{index}"], arrays[f"cells{index}"]) for index in pointings],
        ),
    )


def _central(shape: tuple[int, ...], part: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(n // 2 - k // 2, n // 2 - k // 2 + k) for n, k in zip(shape, part, strict=True))


def grid_data(
    array: Interferometer,
    weigh: Weights = stated_weights,
    *,
    sky: Array | None = None,
    w_term: bool = False,
    spread: bool = True,
    accuracy: float = ACCURACY,
) -> tuple[Residual, Spread]:
    """Without a sky the residual is the dirty image. The spread is left empty unless asked for."""

    def grid(batch: Batch) -> tuple[int, Residual, tuple[Array, UvCoverage] | None]:
        weights, values = weigh(batch), batch.samples.values
        if sky is not None:
            values = values - array.predict(batch, sky, w_term, accuracy)
        fourier, weighted = array.fourier(batch.pointing, w_term, accuracy), weights * values
        image, chi2 = fourier.image(batch.samples.uvw, weighted), np.vdot(values, weighted).real
        residual = Residual(image, chi2, 2 * len(values), weights.sum())
        del values, weighted  # The PSF's transform is the pass's peak of memory.
        return batch.pointing, residual, _spread_of(fourier, batch.samples.uvw, weights) if spread else None

    image, chi2, count = np.zeros(array.grid.shape), 0.0, 0
    totals = np.zeros(len(array.pointings))
    psfs = [np.zeros((2 * p.shape[0], 2 * p.shape[1])) for p in array.pointings if spread]
    coverages = [NO_COVERAGE] * len(psfs)
    for index, part, spreading in array.each_batch(grid):
        array.pointings[index].add_to(image, part.image)
        chi2, count = chi2 + part.chi2, count + part.count
        totals[index] += part.weights
        if spreading:
            psfs[index] += spreading[0]
            coverages[index] = coverages[index].joined(spreading[1], array.fourier(index).field_of_view)
    return Residual(image, float(chi2), count, totals), Spread(psfs, coverages)


def _spread_of(fourier: Fourier, uvw: Array, weights: Array) -> tuple[Array, UvCoverage]:
    lags = replace(
        fourier, shape=(2 * fourier.shape[0], 2 * fourier.shape[1]), offset=(0.0, 0.0), w_term=False
    )
    used = slice(None) if weights.all() else weights > 0
    return lags.image(uvw, weights), UvCoverage.of(uvw[:2, used], weights[used], fourier.field_of_view)
