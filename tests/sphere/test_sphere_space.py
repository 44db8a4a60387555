import healpy as hp
import numpy as np
import pytest

from csi_imaging.simulate.skies import angular_spectrum, gaussian_field, spherical_field
from csi_imaging.spaces.sphere import SphereSpace


@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize(("kind", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_analysis_is_the_adjoint_of_synthesis(complete, kind, tolerance):
    space, rng = SphereSpace(8, complete=complete), np.random.default_rng(0)
    coefficients, pixels = (rng.normal(size=n).astype(kind) for n in (len(space.wavenumber), 768))
    forth, back = space.synthesise(coefficients), space.analyse(pixels)
    assert forth.dtype == back.dtype == space.blur(pixels, 1.5).dtype == kind
    assert forth @ pixels == pytest.approx(coefficients @ back, rel=tolerance)


@pytest.mark.parametrize("complete", [False, True])
def test_the_basis_is_nearly_orthonormal_and_counts_its_modes(complete):
    space = SphereSpace(16, complete=complete)
    white = space.white(np.random.default_rng(1))
    assert np.std(space.analyse(space.synthesise(white)) - white) < 0.01
    assert space.multiplicity.sum() == pytest.approx(3072 if complete else 33**2)
    assert white @ white == pytest.approx(space.multiplicity.sum(), rel=0.1)


def test_a_complete_space_holds_a_single_pixel():
    space, point = SphereSpace(16, complete=True), np.eye(1, 3072, 1000)[0]
    assert space.synthesise(space.analyse(point)) == pytest.approx(point, abs=1e-3)


def test_power_times_pixel_volume_is_healpys_spectrum():
    space = SphereSpace(16)
    coefficients, degrees = space.white(np.random.default_rng(2)), space.wavenumber.astype(int)
    ours = np.bincount(degrees, coefficients**2) / np.bincount(degrees) * space.pixel_volume
    assert ours == pytest.approx(hp.anafast(space.synthesise(coefficients), lmax=32, iter=5), rel=1e-4)


def test_blur_is_healpys_smoothing():
    field = spherical_field(16, np.random.default_rng(3))
    expected = hp.smoothing(field, sigma=2 * hp.nside2resol(16))
    assert SphereSpace(16).blur(field, 2) == pytest.approx(expected, abs=0.02)


def test_peaks_are_the_pixels_above_all_their_neighbours():
    sky = np.random.default_rng(4).normal(size=192)
    expected = [i for i in range(192) if all(sky[i] > sky[j] for j in hp.get_all_neighbours(4, i) if j >= 0)]
    assert SphereSpace(4).peaks(sky, np.isfinite(sky)).tolist() == expected


def test_drawn_skies_have_the_stated_spectrum_and_spread():
    rng = np.random.default_rng(5)
    measured = hp.anafast(spherical_field(32, rng, slope=3), lmax=64)
    assert np.mean(measured[10:] / angular_spectrum(64, slope=3)[10:]) == pytest.approx(1, abs=0.07)
    assert np.std([gaussian_field((40, 50), rng, spread=2) for _ in range(30)]) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("complete", [False, True])
def test_a_coarse_sphere_holds_the_low_harmonics(complete):
    space = SphereSpace(32, complete=complete)
    coarse = space.coarse(20)

    def sky(nside):
        x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
        return x * y + z * x**2

    assert coarse.space.nside == 16
    np.testing.assert_allclose(coarse.shrink(sky(32)), sky(16), atol=2e-3)
    np.testing.assert_array_equal(coarse.select(space.wavenumber), coarse.space.wavenumber)
