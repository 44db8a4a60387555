"""The pass over the data that turns visibilities into images."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.coverage import NO_COVERAGE, UvCoverage
from csi_imaging.instruments.interferometer.fourier import ACCURACY
from csi_imaging.instruments.interferometer.prediction import Prediction
from csi_imaging.parallel.stacks import page_out, set_aside, zero_stack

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
    """Twice the size of the pointing's region, and not normalised. For a wide band, by pair of nodes."""
    coverages: list[UvCoverage]

    def psf(self, shape: tuple[int, int]) -> Array:
        """The sum over the pointings, cut or padded to this shape."""
        total = np.zeros((*self.psfs[0].shape[:-2], *shape))
        for psf in self.psfs:
            common = tuple(np.minimum(shape, psf.shape[-2:]))
            total[_central(shape, common)] += psf[_central(psf.shape[-2:], common)]
        page_out(*self.psfs)
        return total


def packed(residual: Residual, spread: Spread) -> dict[str, Array]:
    """For a checkpoint."""
    arrays = {name: np.asarray(value) for name, value in vars(residual).items()}
    for index, (psf, coverage) in enumerate(zip(spread.psfs, spread.coverages, strict=True)):
        arrays |= {f"psf{index}": psf, f"uv{index}": coverage.uv, f"cells{index}": coverage.weights}
        if coverage.products is not None:
            arrays[f"products{index}"] = coverage.products
    return arrays


def unpacked(arrays: Mapping[str, Array]) -> tuple[Residual, Spread]:
    pointings = range(len(arrays["weights"]))
    return (
        Residual(arrays["image"], float(arrays["chi2"]), int(arrays["count"]), arrays["weights"]),
        Spread(
            [set_aside(arrays[f"psf{index}"]) for index in pointings],
            [
                UvCoverage(arrays[f"uv{i}"], arrays[f"cells{i}"], arrays.get(f"products{i}"))
                for i in pointings
            ],
        ),
    )


def _central(shape: tuple[int, ...], part: tuple[int, ...]) -> tuple[Any, ...]:
    return ..., *(slice(n // 2 - k // 2, n // 2 - k // 2 + k) for n, k in zip(shape, part, strict=True))


def grid_data(
    array: Interferometer,
    weigh: Weights = stated_weights,
    model: Prediction | None = None,
    *,
    spread: bool = True,
    spread_accuracy: float = ACCURACY,
) -> tuple[Residual, Spread]:
    """The residual has the model's w-term and accuracy. Without one it is the exact, coplanar dirty image.

    The spread is left empty unless asked for.
    """
    w_term, accuracy = (False, ACCURACY) if model is None else (model.w_term, model.accuracy)

    def grid(batch: Batch) -> tuple[int, Residual, tuple[Array, UvCoverage] | None]:
        weights, values = weigh(batch), batch.samples.values
        if model is not None:
            values = values - model(batch)
        weighted = weights * values
        image, chi2 = array.apparent_image(batch, weighted, w_term, accuracy), np.vdot(values, weighted).real
        residual = Residual(image, chi2, 2 * len(values), weights.sum())
        del values, weighted  # The PSF's transform is the pass's peak of memory.
        return (
            batch.pointing,
            residual,
            _spread_of(array, batch, weights, spread_accuracy) if spread else None,
        )

    image, chi2, count = np.zeros(array.sky_shape), 0.0, 0
    totals = np.zeros(len(array.pointings))
    pairs = () if array.nodes is None else array.nodes.pairs.shape[1:]
    psfs = [zero_stack((*pairs, 2 * p.shape[0], 2 * p.shape[1]), float) for p in array.pointings if spread]
    coverages = [NO_COVERAGE] * len(psfs)
    for index, part, spreading in array.each_batch(grid):
        array.pointings[index].add_to(image, part.image)
        chi2, count = chi2 + part.chi2, count + part.count
        totals[index] += part.weights
        if spreading:
            psfs[index] += spreading[0]
            coverages[index] = coverages[index].joined(spreading[1], array.fourier(index).field_of_view)
    return Residual(image, float(chi2), count, totals), Spread(psfs, coverages)


def _spread_of(
    array: Interferometer, batch: Batch, weights: Array, accuracy: float
) -> tuple[Array, UvCoverage]:
    fourier, uvw, nodes = array.fourier(batch.pointing, False, accuracy), batch.samples.uvw, array.nodes
    lags = replace(fourier, shape=(2 * fourier.shape[0], 2 * fourier.shape[1]), offset=(0.0, 0.0))
    used = slice(None) if weights.all() else weights > 0
    if nodes is None:
        return lags.image(uvw, weights), UvCoverage.of(uvw[:2, used], weights[used], fourier.field_of_view)
    products = batch.samples.by_channel(
        lambda frequencies: nodes.shares(frequencies)[nodes.pairs].prod(axis=0)
    )
    psfs = np.array(list(lags.images(uvw, (weights * product for product in products))))
    return psfs, UvCoverage.of(uvw[:2, used], weights[used], fourier.field_of_view, products[:, used])
