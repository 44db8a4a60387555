import healpy as hp
import numpy as np
import pytest
from scipy.signal import convolve

from csi_imaging.data.psf import GaussianPsf, ImagePsf, RadialPsf
from csi_imaging.instruments.blur import FlatBlur, HarmonicBlur, NeighbourBlur, NoBlur
from csi_imaging.instruments.kernels import flat_kernel, sphere_blur
from csi_imaging.simulate.skies import spherical_field
from csi_imaging.spaces.sphere import SphereSpace

PIXEL = hp.nside2resol(16)


def king(core):
    angles = core * np.linspace(0, 6, 600) ** 2
    return RadialPsf(angles, (1 + (angles / core) ** 2) ** -2.5)


def spread(kernel):
    """The centroid from the middle, and the variance along each axis."""
    offsets = [index - n // 2 for index, n in zip(np.indices(kernel.shape), kernel.shape, strict=True)]
    return [np.average(o, weights=kernel) for o in offsets], [
        np.average(o**2, weights=kernel) for o in offsets
    ]


@pytest.mark.parametrize(
    ("shape", "size"), [((20,), (7,)), ((9, 14), (5, 3)), ((6, 5), (21, 21)), ((5, 6, 7), (3, 3, 5))]
)
def test_flat_blur_is_a_direct_convolution(shape, size):
    rng = np.random.default_rng(0)
    kernel, sky = rng.uniform(size=size), rng.normal(size=shape)
    assert FlatBlur(kernel, shape).apply(sky) == pytest.approx(convolve(sky, kernel, "same", "direct"))


@pytest.mark.parametrize(("kind", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (NoBlur, (5, 4)),
        (lambda: FlatBlur(np.arange(12.0).reshape(4, 3), (9, 8)), (9, 8)),
        (lambda: HarmonicBlur(hp.gauss_beam(PIXEL, 60), 16), (3072,)),
        (lambda: sphere_blur(king(PIXEL / 2), 16), (3072,)),
    ],
)
def test_adjoints(make, shape, kind, tolerance):
    blur, (x, y) = make(), np.random.default_rng(1).normal(size=(2, *shape)).astype(kind)
    assert blur.apply(x).dtype == blur.adjoint(y).dtype == kind
    assert np.sum(blur.apply(x) * y) == pytest.approx(np.sum(x * blur.adjoint(y)), rel=tolerance)


@pytest.mark.parametrize(("pixels", "kind"), [(2.2, NeighbourBlur), (4, HarmonicBlur)])
def test_a_gaussian_on_the_sphere_is_healpys(pixels, kind):
    field, blur = spherical_field(16, np.random.default_rng(2)), sphere_blur(GaussianPsf(pixels * PIXEL), 16)
    assert isinstance(blur, kind)
    assert np.std(blur.apply(field) - hp.smoothing(field, pixels * PIXEL)) < 0.005
    assert blur.power(SphereSpace(16))[:33] == pytest.approx(hp.gauss_beam(pixels * PIXEL, 32) ** 2, abs=0.01)


@pytest.mark.parametrize("psf", [GaussianPsf(PIXEL), GaussianPsf(2 * PIXEL), king(PIXEL / 20), king(PIXEL)])
def test_a_narrow_psf_on_the_sphere_does_not_ring_or_lose_flux(psf):
    blur = sphere_blur(psf, 16)
    image = blur.apply(np.eye(1, 3072, 2)[0])
    assert image.min() >= 0
    assert image.sum() == pytest.approx(1, abs=1e-3)
    assert blur.apply(np.ones(3072)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("core", [0.1, 3.0])
def test_a_profile_is_integrated_over_pixels(core):
    kernel = flat_kernel(king(core * 1e-4), (1e-4, 1e-4), (99, 99))
    fine = (np.arange(400) + 0.5) / 400 - 0.5
    middle = np.mean((1 + np.add.outer(fine**2, fine**2) / core**2) ** -2.5) * 1.5 / (np.pi * core**2)
    assert kernel.max() == kernel[len(kernel) // 2, len(kernel) // 2] == pytest.approx(middle, rel=0.01)


def test_an_even_unnormalised_off_centre_image_is_centred():
    y, x = np.indices((24, 24))
    kernel = flat_kernel(ImagePsf(7 * np.exp(-((y - 9.5) ** 2 + (x - 13) ** 2) / 8)), (1, 1), (64, 64))
    centre, variance = spread(kernel)
    assert kernel.sum() == pytest.approx(1)
    assert centre == pytest.approx([0, 0], abs=0.01)
    assert variance == pytest.approx([4, 4], rel=0.02)


def test_an_image_on_finer_pixels_keeps_its_width_on_the_sky():
    y, x = np.indices((81, 81)) - 40
    kernel = flat_kernel(ImagePsf(np.exp(-(x**2 + y**2) / 128), (1.0, 1.0)), (4.0, 2.0), (64, 64))
    assert spread(kernel)[1] == pytest.approx([4 + 1 / 12, 16 + 1 / 12], rel=0.01)
