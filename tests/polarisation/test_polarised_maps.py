"""`map --stokes`, with healpy's transforms as the truth."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from csi_imaging import InputError, check_adjoint, image_map, measure
from csi_imaging.instruments.spin_maps import SpinTransform
from csi_imaging.io.stokes_maps import read_stokes_maps

NSIDE, NOISE = 8, 0.05
QUICK = {"stokes": "IQU", "samples": 8, "threads": 1, "points": "none"}


def power(degrees):
    return 0.02 * (1 + (degrees / 6) ** 2) ** -1.5 * (degrees > 1.5)


def modes(seed):
    """The harmonics of T, E and B, each with that power."""
    degrees, orders = healpy.Alm.getlm(2 * NSIDE)
    white = np.random.default_rng(seed).normal(size=(3, len(degrees), 2)).view(complex)[..., 0]
    return np.where(orders, white / 2**0.5, white.real) * np.sqrt(power(degrees))


def noisy(maps, noise=NOISE):
    return maps + noise * np.random.default_rng(9).normal(size=maps.shape)


def test_the_spin_transform_is_healpys_and_has_its_adjoint():
    alm, beam = modes(0), np.linspace(1, 0.5, 2 * NSIDE + 1)
    transform = SpinTransform(NSIDE, beam)
    true = healpy.alm2map([healpy.almxfl(each, beam) for each in alm], NSIDE)[1:]
    assert np.std(transform.apply(healpy.alm2map(alm[1:], NSIDE, pol=False)) - true) < 0.01 * true.std()
    assert check_adjoint(transform.apply, transform.adjoint, true.shape) < 1e-12


def test_a_pure_e_sky_behind_a_mask_in_either_convention(tmp_path):
    true = healpy.alm2map(modes(1) * [[1], [1], [0]], NSIDE)
    data = np.where(
        np.abs(healpy.pix2vec(NSIDE, np.arange(true.shape[1]))[2]) > 0.3, noisy(true), healpy.UNSEEN
    )
    flipped = healpy.reorder(data * [[1], [1], [-1]], r2n=True)
    flipped[flipped > 1e29] = healpy.UNSEEN
    healpy.write_map(tmp_path / "cosmo.fits", data, coord="G")
    healpy.write_map(tmp_path / "iau.fits", flipped, coord="G", nest=True, extra_header=[("POLCCONV", "IAU")])
    cosmo, iau = (image_map(tmp_path / f"{name}.fits", noise=NOISE, **QUICK) for name in ("cosmo", "iau"))
    for name, row in (("Q", 1), ("U", 2)):
        assert (
            0.7
            < np.std((cosmo.images[f"{name}-model"].data - true[row]) / cosmo.images[f"{name}-std"].data)
            < 1.4
        )
    np.testing.assert_allclose(iau.images["U-model"].data, -cosmo.images["U-model"].data, atol=1e-6)
    np.testing.assert_allclose(iau.images["angle"].data, cosmo.images["angle"].data, atol=1e-3)
    misses = (cosmo.images["angle"].data - np.degrees(np.arctan2(-true[2], true[1])) / 2 + 90) % 180 - 90
    assert np.median(np.abs(misses)) < 5

    cosmo.write(tmp_path / "a", plots=False)
    e, b = (Table.read(tmp_path / "a-spectrum.fits", hdu=f"SPECTRUM_{name}") for name in "EB")
    assert np.abs(np.log(e["POWER"] / power(e["K"])) / e["LOG_STD"]).max() < 3
    assert b["LOG_STD"].min() > 1 / 2
    assert np.all(b["POWER"] < 0.05 * e["POWER"])
    assert fits.getheader(tmp_path / "a-U-model.fits", 1)["POLCCONV"] == "COSMO"
    angles = [measure(each, circle="30,50,15deg").angle for each in (tmp_path / "a", iau)]
    assert angles[0] == pytest.approx(angles[1], abs=1e-3)


def cube(path, planes, **cards):
    axes = {
        "CTYPE1": "RA---SIN",
        "CTYPE2": "DEC--SIN",
        "CDELT1": -1e-3,
        "CDELT2": 1e-3,
        "CRPIX1": 12,
        "CRPIX2": 12,
    }
    axes |= {"CTYPE3": "FREQ", "CTYPE4": "STOKES", "CRVAL1": 150.0, "CRVAL2": 40.0, "BUNIT": "K"}
    fits.writeto(path, planes[:, None], fits.Header(axes | cards))
    return path


@pytest.mark.parametrize(("sky", "noise"), [("normal", 0.15), ("lognormal", None)])
def test_a_flat_cube(tmp_path, sky, noise):
    y, x = np.indices((24, 24))
    intensity, angle = np.exp(np.sin(x / 4) * np.cos(y / 5)), 80 + 20 * np.sin(y / 6)
    true = intensity * np.array(
        [x**0, 0.3 * np.cos(np.radians(2 * angle)), 0.3 * np.sin(np.radians(2 * angle))]
    )
    result = image_map(cube(tmp_path / "a.fits", noisy(true, 0.15)), sky=sky, noise=noise, **QUICK)
    assert result.summary["stokes_noise"]["U"] == pytest.approx(0.15, rel=0.15)
    assert np.std(result.images["U-model"].data - true[2]) < 0.15 / 2
    assert np.std((result.images["angle"].data - angle + 90) % 180) < 5
    assert np.nanmean(result.images["fraction"].data) == pytest.approx(0.3, abs=0.03)


def test_parameters_are_found_by_name_and_missing_ones_are_refused(tmp_path):
    planes = np.arange(3.0)[:, None, None] + np.ones((8, 8))
    maps, _ = read_stokes_maps(cube(tmp_path / "a.fits", planes, CRVAL4=3, CDELT4=-1))
    assert {name: each.planes.mean() for name, each in maps.items()} == {"U": 1, "Q": 2, "I": 3}
    hdus = [fits.ImageHDU(plane, name=f"Stokes {name}") for name, plane in zip("IQU", planes, strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "b.fits")
    assert read_stokes_maps(tmp_path / "b.fits")[0]["U"].planes.mean() == 3
    with pytest.raises(InputError, match="holds no Stokes V"):
        image_map(tmp_path / "a.fits", stokes="IQUV")
    with pytest.raises(InputError, match="holds no Stokes I, Q, U"):
        image_map(planes[0], stokes="IQU")
    with pytest.raises(InputError, match="IAU or COSMO"):
        image_map(cube(tmp_path / "c.fits", planes, POLCCONV="other"), stokes="IQU")
