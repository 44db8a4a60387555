import numpy as np
import pytest
from dense import covariance, matrix_of
from scipy import ndimage

from csi_imaging import FlatSpace, InputError
from csi_imaging.model.points import Points, interpolated, point_image
from csi_imaging.spaces.points import BandLimitedPoints, BinnedPoints, LinearPoints, SpherePoints

GRIDS = [((17,), 1), ((16,), 1.25), ((9, 7), 1), ((10, 13), 1.25), ((5, 6, 4), 1.25)]


@pytest.mark.parametrize(("shape", "padding"), GRIDS)
def test_synthesis_and_cropping_have_exact_adjoints(shape, padding):
    space, rng = FlatSpace(shape, padding=padding), np.random.default_rng(0)
    coefficients = rng.normal(size=space.wavenumber.shape)
    pixels, sky = rng.normal(size=space.domain), rng.normal(size=shape)
    assert np.vdot(space.synthesise(coefficients), pixels) == pytest.approx(
        coefficients @ space.analyse(pixels)
    )
    assert np.vdot(space.crop(pixels), sky) == pytest.approx(np.vdot(pixels, space.embed(sky)))
    np.testing.assert_allclose(space.synthesise(space.analyse(pixels)), pixels, atol=1e-12)
    assert space.multiplicity.sum() == space.domain_size
    assert space.analyse(space.synthesise(coefficients.astype("f"))).dtype == np.float32


@pytest.mark.parametrize(("shape", "padding"), GRIDS)
def test_a_spectrum_gives_the_covariance_of_a_direct_fourier_sum(shape, padding):
    space = FlatSpace(shape, padding=padding)

    def spectrum(k):
        return 1 / (0.01 + k**2)

    def covary(unit):
        coefficients = space.analyse(space.embed(unit.reshape(shape)))
        return space.crop(space.synthesise(spectrum(space.wavenumber) * coefficients))

    np.testing.assert_allclose(matrix_of(covary, np.prod(shape)), covariance(space, spectrum), atol=1e-10)


def test_the_transfer_of_a_narrow_gaussian_is_a_gaussian():
    space, lags = FlatSpace((64, 64)), np.arange(-10, 10)
    kernel = np.exp(-(lags[:, None] ** 2 + lags**2) / 2 / 1.5**2) / (2 * np.pi * 1.5**2)
    expected = np.exp(-2 * (np.pi * 1.5 * space.wavenumber) ** 2)
    np.testing.assert_allclose(space.transfer(kernel), expected, atol=0.04)


@pytest.mark.parametrize("fade", [False, True])
def test_an_extended_sky_has_no_jump(fade):
    space = FlatSpace((64, 64))
    sky = np.add.outer(np.linspace(0, 1, 64), np.linspace(0, 1, 64))
    pixels = space.extend(sky, fade)
    np.testing.assert_array_equal(space.crop(pixels), sky)
    assert max(abs(pixels - np.roll(pixels, 1, axis)).max() for axis in (0, 1)) < 0.25


@pytest.mark.parametrize("arguments", [((3,),), ((4,) * 4,), ((8,), 0.0), ((8,), np.inf)])
def test_impossible_grids_are_refused(arguments):
    with pytest.raises(InputError, match="A grid cannot"):
        FlatSpace(*arguments)


@pytest.mark.parametrize(("frequency", "error"), [(0.25, 1e-5), (0.33, 2e-2)])
def test_a_band_limited_point_has_the_visibilities_of_a_true_one(frequency, error):
    place = np.array([[20.37, 25.5]])
    image = point_image(BandLimitedPoints((48, 48)), Points(place, np.ones(1)), (48, 48))
    y, x = np.indices(image.shape)
    for v, u in np.random.default_rng(0).uniform(-frequency, frequency, (50, 2)):
        seen = np.sum(image * np.exp(2j * np.pi * (v * y + u * x)))
        assert abs(seen - np.exp(2j * np.pi * place[0] @ (v, u))) < error


@pytest.mark.parametrize(
    "shape",
    [
        BandLimitedPoints((30, 40)),
        BinnedPoints((30, 40), 2.0),
        BinnedPoints((30, 40), 0.1),
        LinearPoints((30, 40)),
        SpherePoints(10),
    ],
    ids=lambda shape: type(shape).__name__,
)
def test_stencils_hold_unit_flux_and_move_as_their_slopes_say(shape):
    rng = np.random.default_rng(1)
    positions = shape.moved(shape.positions(np.array([45, 617, 1150])), rng.uniform(0.1, 0.2, (3, 2)))
    indices, weights, slopes = shape.stencils(positions)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert shape.pictured().stencils(positions)[1].min() >= 0
    for axis, step in enumerate(1e-4 * np.eye(2)):
        ahead, behind = (shape.stencils(shape.moved(positions, np.tile(s, (3, 1))))[1] for s in (step, -step))
        np.testing.assert_allclose((ahead - behind) / 2e-4, slopes[:, axis], atol=1e-4)
    image, flux = rng.normal(size=1200), rng.normal(size=3)
    assert indices.max() < 1200
    assert point_image(shape, Points(positions, flux), (1200,)) @ image == pytest.approx(
        flux @ interpolated(shape, positions, image)
    )


@pytest.mark.parametrize("shape", [(300,), (100, 130)])
def test_a_coarse_grid_samples_the_long_waves_exactly(shape):
    space, rng = FlatSpace(shape, 0.5), np.random.default_rng(0)
    coarse, cycles = space.coarse(0.2), np.array([7, -11][: len(shape)])

    def wave(sides):
        phases = np.tensordot(cycles / sides, np.indices(sides), 1)
        return np.cos(2 * np.pi * phases + 0.3)

    assert coarse.space.domain_size < space.domain_size / 2
    np.testing.assert_allclose(coarse.shrink(wave(space.domain)), wave(coarse.space.domain), atol=1e-12)
    np.testing.assert_allclose(coarse.enlarge(wave(coarse.space.domain)), wave(space.domain), atol=1e-12)
    fine, few = rng.normal(size=space.wavenumber.shape), rng.normal(size=coarse.space.wavenumber.shape)
    assert coarse.select(fine) @ few == pytest.approx(fine @ coarse.insert(few, np.zeros_like(fine)))
    held = coarse.insert(np.ones_like(few), np.zeros_like(fine)) > 0
    assert held[space.wavenumber <= 0.2].all()


@pytest.mark.parametrize("width", [0.7, 3.0])
def test_a_blur_is_a_convolution_with_the_sampled_gaussian(width):
    space, pixels = FlatSpace((40, 51), padding=1), np.random.default_rng(0).normal(size=(40, 51))
    expected = ndimage.gaussian_filter(pixels, width, mode="wrap", truncate=8)
    np.testing.assert_allclose(space.blur(pixels, width), expected, atol=1e-9)


def test_peaks_are_the_pixels_that_a_maximum_filter_keeps():
    sky = np.random.default_rng(0).normal(size=(20, 31))
    expected = np.flatnonzero((sky == ndimage.maximum_filter(sky, 3)) & (sky > 1))
    np.testing.assert_array_equal(FlatSpace(sky.shape).peaks(sky, sky > 1), expected)
