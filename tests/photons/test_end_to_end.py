"""Simulated files through the public functions and the commands."""

import json
import re
import runpy
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from photon_files import image, observed, tangent

import csi_imaging
from csi_imaging import InputError, image_map, image_photons
from csi_imaging.cli.map import command as map_command
from csi_imaging.cli.photons import command as photons_command
from csi_imaging.simulate.maps import simulate_map
from csi_imaging.simulate.photons import simulate_photons
from csi_imaging.simulate.skies import angular_spectrum, gaussian_field, lognormal_sky, spherical_field


def coverage(result, truth):
    return np.mean((result.lower <= truth) & (truth <= result.upper))


@pytest.mark.parametrize(("counts", "size", "error"), [(0.03, 128, 0.7), (3, 48, 0.35), (1e6, 32, 0.01)])
def test_from_sparse_counts_to_millions(counts, size, error):
    rng = np.random.default_rng(11)
    truth = lognormal_sky((size, size), rng) * counts * size**2
    data = rng.poisson(truth)
    result = image_photons(data, threads=1)
    assert result.converged
    assert result.flux == pytest.approx(data.sum(), abs=data.sum() ** 0.5)
    assert np.linalg.norm(result.model - truth) < error * np.linalg.norm(truth)
    assert 0.5 < coverage(result, truth) < 0.85


def test_two_halves_are_as_good_as_their_sum():
    rng = np.random.default_rng(12)
    halves = list(rng.poisson(lognormal_sky((32, 32), rng) * 3000, (2, 32, 32)))
    options = {"psf": "2pix", "threads": 1, "points": "none"}
    joint = image_photons(halves, exposure="1s", background=0.1, **options)
    summed = image_photons(sum(halves), exposure="2s", background=0.2, **options)
    assert np.std((joint.model - summed.model) / summed.std) < 0.2


def test_a_given_backgrounds_scale_can_be_fitted():
    rng, stripes = np.random.default_rng(13), 4.0 * (np.indices((32, 32))[1] % 2)
    counts = rng.poisson(lognormal_sky((32, 32), rng) * 2000 + 3 * stripes)
    result = image_photons(counts, background=stripes, fit_background=True, threads=1)
    assert list(result.summary["background_scales"].values()) == pytest.approx([3], rel=0.07)


@pytest.mark.parametrize(("grid", "read"), [({"size": "48x40"}, fits.getdata), ({"nside": 8}, hp.read_map)])
def test_the_command_recovers_a_simulated_sky(tmp_path, grid, read):
    events, exposure, background, truth = simulate_photons(tmp_path / "sim", counts=10, **grid)
    words = [
        events,
        "--exposure",
        exposure,
        "--background",
        background,
        "--psf",
        "3pix",
        "-o",
        tmp_path / "out",
    ]
    assert CliRunner().invoke(photons_command, [*map(str, words), "--threads", "1"]).exit_code == 0
    model, counts, residual = (
        read(tmp_path / f"out-{part}.fits") for part in ("model", "counts", "residual")
    )
    assert counts.sum() == len(fits.getdata(events))
    assert model.sum() == pytest.approx(read(truth).sum(), rel=0.05)
    assert np.corrcoef(model.ravel(), read(truth).ravel())[0, 1] > 0.8
    assert (residual.mean(), residual.std()) == pytest.approx((0, 1), abs=0.15)


def test_a_users_image_is_simulated_where_it_lies(tmp_path):
    sky = np.zeros((32, 32))
    sky[5, 20] = 1
    source = image(tmp_path / "sky.fits", sky, tangent(galactic=True))
    events, exposure, *_ = simulate_photons(tmp_path / "sim", image=source, psf="0", background=0)
    assert np.array_equal(observed(events, exposure=exposure).counts > 0, sky > 0)
    with pytest.raises(InputError, match="exists"):
        simulate_photons(tmp_path / "sim")


def test_a_masked_map_gives_its_spectrum():
    rng = np.random.default_rng(14)
    truth, beam = spherical_field(16, rng), hp.gauss_beam(np.radians(8), 47)
    data = hp.smoothing(truth, beam_window=beam) + rng.normal(0, 0.3, truth.size)
    data[1400:1700] = hp.UNSEEN
    result = image_map(data, nside=16, noise=0.3, beam=beam, threads=1)
    spectrum = result.spectrum
    true_power = np.interp(spectrum.wavenumber, np.arange(33), np.log(angular_spectrum(32).clip(1e-9)))
    pulls = (np.log(spectrum.power) - true_power) / np.sqrt(np.diag(spectrum.covariance))
    assert result.converged
    assert np.sqrt(np.mean(pulls**2)) < 2
    assert 0.58 < coverage(result, truth) < 0.78


def test_the_noise_of_a_map_is_learned(tmp_path):
    data, _ = simulate_map(tmp_path / "sim", size=48, noise=0.4, beam="4pix")
    words = [str(data), "--beam", "0.08deg", "-o", str(tmp_path / "out"), "--threads", "1"]
    assert CliRunner().invoke(map_command, words).exit_code == 0
    assert json.loads((tmp_path / "out-summary.json").read_text())["noise"] == pytest.approx(0.4, rel=0.08)


def test_a_noise_map_weights_a_one_dimensional_field():
    rng = np.random.default_rng(15)
    truth, noise = gaussian_field((256,), rng), np.repeat([0.1, 1.0], 128)
    result = image_map(truth + rng.normal(0, noise), noise=noise, threads=1)
    assert result.std[150:].mean() > 3 * result.std[:100].mean()
    assert np.std((result.model - truth) / result.std) == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 0}, "positive standard deviation"),
        ({"noise": np.ones((4, 4))}, "not on the data's pixels"),
        ({"noise": -np.ones((8, 8))}, "not a standard deviation"),
        ({"beam": "1deg"}, "3pix"),
        ({"mask": np.zeros((8, 8))}, "0 usable pixels"),
        ({"mask": np.arange(64).reshape(8, 8)}, "not a mask"),
        ({"nside": 4}, "192 values"),
        ({}, "constant"),
    ],
)
def test_map_refusals(options, message):
    with pytest.raises(InputError, match=message):
        image_map(np.ones((8, 8)), **options)


def test_the_manuals_new_instrument_works_with_public_names_alone(tmp_path):
    page = (Path(__file__).parents[2] / "docs/new-instrument.md").read_text()
    [module] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    [imported] = re.findall(r"^(?:from|import) csi_imaging(.*)", module, re.MULTILINE)
    assert set(imported.removeprefix(" import ").split(", ")) <= set(csi_imaging.__all__)
    (tmp_path / "scanner.py").write_text(module)
    names = runpy.run_path(str(tmp_path / "scanner.py"), run_name="__main__")
    posterior, truth, scanner = names["posterior"], names["truth"], names["scanner"]
    assert posterior.converged
    assert np.linalg.norm(posterior.mean - truth) < 0.25 * np.linalg.norm(truth)
    step = 1e-4 * np.random.default_rng(0).normal(size=truth.shape)
    (low, before), (high, after) = scanner.energy(truth - step), scanner.energy(truth + step)
    assert high - low == pytest.approx(np.sum((before + after) * step))
    assert after - before == pytest.approx(2 * scanner.metric(truth).apply(step))
