import numpy as np
import pytest
from scipy import ndimage

from csi_imaging.filters import connected, gaussian_filter, largest_neighbour

SHAPES = [(40,), (3, 17), (24, 31), (5, 6, 7)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sigma", [0.1, 0.7, 3.0])
@pytest.mark.parametrize("mode", ["wrap", "edge"])
def test_the_gaussian_filter_is_scipys(shape, sigma, mode):
    image = np.random.default_rng(0).random(shape)
    expected = ndimage.gaussian_filter(image, sigma, mode=mode.replace("edge", "nearest"), truncate=3)
    np.testing.assert_allclose(gaussian_filter(image, sigma, mode, truncate=3), expected, rtol=1e-13)
    assert gaussian_filter(image.astype(np.float32), np.float64(sigma), mode).dtype == np.float32


@pytest.mark.parametrize("shape", SHAPES)
def test_the_largest_neighbour_is_scipys(shape):
    image = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_array_equal(largest_neighbour(image), ndimage.maximum_filter(image, 3))


@pytest.mark.parametrize("filled", [0, 0.3, 0.6, 1])
def test_islands_are_those_that_scipy_labels(filled):
    rng = np.random.default_rng(0)
    mask, seeds = rng.random((50, 70)) < filled, rng.random((50, 70)) < 0.003
    islands, _ = ndimage.label(mask)
    np.testing.assert_array_equal(connected(mask, seeds), mask & np.isin(islands, islands[seeds]))
