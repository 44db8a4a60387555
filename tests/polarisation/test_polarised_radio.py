"""Whole runs with --stokes."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from csi_imaging import InputError, image_visibilities, measure, simulate_radio

GRID = {"size": 24, "scale": "0.5arcsec"}
QUICK = GRID | {"samples": 8, "threads": 1, "points": "none", "stokes": "IQU", "tolerance": 0.03}


def simulated(folder, **sky):
    plain = {"format": "uvfits", "antennas": 10, "times": 12, "channels": 2, "slope": 5.0, "polarised": 0.2}
    return simulate_radio(folder, **GRID | plain | sky)[0]


def truth(folder, name=""):
    return fits.getdata(folder / f"truth{name and '-'}{name}.fits").squeeze()


def pull(result, folder, name, true=None):
    """The rms, over the bright pixels that hold no point source: the truth lacks those."""
    mean = result.images[f"{name}-model" if name in "QUV" else name].data
    miss = mean - (truth(folder, name) if true is None else true)
    miss = (miss + 90) % 180 - 90 if name == "angle" else miss
    bright = (truth(folder) > 0.05 * truth(folder).max()) & (result.model == result.diffuse)
    return np.sqrt(np.nanmean((miss / result.images[f"{name}-std"].data)[bright] ** 2))


def test_a_polarised_sky_with_its_products(tmp_path):
    vis = simulated(tmp_path, feeds="linear", circular=0.05, points=1)
    result = image_visibilities(vis, **QUICK | {"stokes": "IQUV", "points": tmp_path / "points.txt"})
    (q, u), sky = (truth(tmp_path, name) for name in "QU"), truth(tmp_path)
    assert result.converged
    assert not (result.summary["faraday_rotation"] or result.summary["leakage"])
    # So small a sky has few independent errors, so the parameters are judged together.
    assert 0.6 < np.sqrt(np.mean([pull(result, tmp_path, name) ** 2 for name in "QUV"])) < 1.6
    assert 0.5 < pull(result, tmp_path, "fraction", np.hypot(q, u) / sky) < 1.6
    assert 0.5 < pull(result, tmp_path, "angle", np.degrees(np.arctan2(u, q)) / 2) < 1.6
    assert np.all(np.linalg.norm([result.images[f"{n}-model"].data for n in "QUV"], axis=0) < result.model)

    source, true = result.points[0], dict(zip("QUV", np.loadtxt(tmp_path / "points.txt")[3:], strict=False))
    assert all(abs(source[name] - true[name]) < 4 * source[f"{name}_ERR"] < abs(true[name]) for name in "QV")
    assert result.sources["Q"][result.sources["MAJOR"].argmin()] == pytest.approx(
        source["Q"], abs=3 * source["Q_ERR"]
    )
    result.write(tmp_path / "a", plots=False)
    assert fits.getheader(tmp_path / "a-V-image.fits")["CRVAL4"] == 4
    stored, held = (measure(each, circle="150,40,1arcmin") for each in (tmp_path / "a", result))
    assert (stored.angle, stored.u_std) == pytest.approx((held.angle, held.u_std), rel=1e-4)
    assert abs(stored.u - u.sum() - true["U"]) < 4 * stored.u_std < 0.01
    assert stored.fraction == pytest.approx(result.summary["fraction"], rel=1e-4)


def test_an_unpolarised_mosaic_as_a_cube(tmp_path):
    cube = image_visibilities(simulated(tmp_path, polarised=0.0, pointings=3), channels_out=2, **QUICK)
    for plane in cube.planes:
        assert not np.any(plane.images["fraction"].data > 3 * plane.images["fraction-std"].data)
    cube.write(tmp_path / "a", plots=False)
    assert fits.getdata(tmp_path / "a-Q-model.fits").shape == (1, 2, 24, 24)
    found = measure(tmp_path / "a", circle="150,40,3arcsec")
    assert np.hypot(found.q, found.u) < 4 * found.q_std < 0.02 * found.flux


def test_a_rotation_measure_is_found_beside_an_index(tmp_path):
    band = {"frequency": "1.5GHz", "band": 0.6, "channels": 10, "times": 4, "index": -0.7}
    vis = simulated(tmp_path, rm=150, rm_spread=10, dynamic_range=1500, **band)
    result = image_visibilities(vis, reference_frequency="1.5GHz", **QUICK)
    assert result.summary["spectral_index"]
    assert result.summary["reduced_chi2"] < 1.1
    assert result.summary["rm"] == pytest.approx(150, abs=10)
    assert all(0.4 < pull(result, tmp_path, name) < 1.7 for name in ("rm", "Q", "U"))


def test_leakages_are_found_beside_gains(tmp_path):
    vis = simulated(tmp_path, leakage=0.05, gain_phase=15, antennas=8)
    result = image_visibilities(vis, **QUICK | {"selfcal": "phase"})
    found, true = result.tables["leakage"], Table.read(tmp_path / "truth-leakage.fits")
    misses, errors = np.transpose(
        [[found[c] - true[c], found[f"{c}_ERR"]] for c in ("REAL", "IMAG")], (1, 0, 2)
    )
    assert errors.max() < 0.02
    assert 0.6 < np.sqrt(np.mean((misses / errors) ** 2)) < 1.6
    assert all(0.4 < pull(result, tmp_path, name) < 1.7 for name in "QU")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"faraday": "yes"}, "auto, on or off"),
        ({"leakage": "on", "stokes": "I"}, "needs the polarisation"),
        ({"faraday": "on", "channels": "0:1"}, "several frequencies"),
        ({"leakage": "on", "channels_out": 2}, "not a cube"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        image_visibilities(simulated(tmp_path, times=2), **QUICK | options)


def test_leakages_need_the_antennas_mounts(tmp_path):
    with fits.open(vis := simulated(tmp_path, times=2), mode="update") as hdus:
        hdus["AIPS AN"].data["MNTSTA"][3] = 2
    with pytest.raises(InputError, match=r"the mount of antenna \S+ is not known"):
        image_visibilities(vis, leakage="on", **QUICK)
