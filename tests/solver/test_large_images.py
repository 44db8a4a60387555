"""What only large or nearly empty images need, tried on small ones."""

import os
import threading

import numpy as np
import pytest
from astropy.io import fits

import csi_imaging as csi
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.linalg.ladder_preconditioner import LadderPreconditioner
from csi_imaging.model.occam import ModeDensity
from csi_imaging.model.sky import factor_columns
from csi_imaging.model.spectral_index import PowerLaw
from csi_imaging.parallel import stacks, team

SMALL = {"format": "uvfits", "antennas": 12, "times": 12, "channels": 2}


def test_the_mode_density_and_its_integral_are_the_sums_over_modes():
    space = csi.FlatSpace((24, 32))
    power, response = (0.01 + space.wavenumber) ** -3.5, 1.0 * (space.wavenumber < 0.3)
    ladder = Ladder(space, np.ones(space.shape), power[None], response[None, None])
    logs, table = np.linspace(-12, 6, 19), ModeDensity(ladder)
    gains, shares = np.outer(np.exp(2 * logs), power * response), space.multiplicity / space.domain_size
    density, integral = table.with_integral(logs)  # It rounds the gains by up to 13%.
    np.testing.assert_allclose(density, gains / (1 + gains) @ shares, rtol=0.13)
    np.testing.assert_allclose(np.diff(integral), np.diff(np.log1p(gains) @ shares) / 2, rtol=0.13)
    assert table.growth(logs[[0, -1]]) == pytest.approx([2, 0], abs=0.02)


def test_no_index_brightens_the_band():
    law = PowerLaw(np.array([-0.2, 0.0, 0.25]), np.array([0.3, 0.4, 0.3]), -0.7)
    means = law.weights @ law.factors({"alpha": np.array([-20, -0.7, 20])})[0]
    assert means == pytest.approx(1, abs=0.2)


def test_a_large_skys_factors_are_those_of_the_whole():
    law = PowerLaw(np.array([-0.2, 0.0, 0.25]), np.array([0.3, 0.4, 0.3]), -0.7)
    alpha = np.random.default_rng(0).normal(size=(301, 250))
    factors, derivatives = law.factors({"alpha": alpha})
    np.testing.assert_allclose(factor_columns(law, alpha[None]), [factors, derivatives["alpha"]], atol=1e-12)


def test_a_small_peak_under_a_smooth_further_field_leaves_no_huge_eigenvalue():
    space = csi.FlatSpace((256, 256), padding=1)
    amplitude = 1e-3 + 100 * np.exp(-np.sum((np.indices(space.shape) - 100) ** 2, axis=0) / 16)
    k, response = space.wavenumber + 0.004, np.exp(-((space.wavenumber / 0.15) ** 2))
    powers = np.array([1e-3 * k**-3.5, 1e-8 * k**-5])
    precondition = LadderPreconditioner(Ladder(space, amplitude, powers, np.eye(2)[..., None] * response))
    vector = np.array([0 * k, space.white(np.random.default_rng(0))])
    for _ in range(12):  # The power method.
        seen = response * space.analyse(amplitude * space.synthesise(vector[1]))
        vector[1] = space.analyse(amplitude * space.synthesise(seen)) + vector[1] / powers[1]
        vector = precondition(vector.astype(np.float32)).astype(float)
        vector /= (largest := np.linalg.norm(vector))
    assert 1 < largest < 10


def test_a_survey_field_never_stands_on_a_pedestal(tmp_path):
    grid = {"size": 160, "scale": "1arcsec"}
    vis, truth, *_ = csi.simulate_radio(tmp_path, sources=40, dynamic_range=3000, seed=2, **grid, **SMALL)
    result = csi.image_visibilities(vis, samples=2, threads=1, **grid)
    flux = fits.getdata(truth).sum() + np.loadtxt(tmp_path / "points.txt")[:, 2].sum()
    assert result.converged and max(step.total for step in result.posterior.history) < 1.3 * flux


@pytest.mark.parametrize("room", [True, False])
def test_samples_on_disk_are_those_in_memory(room, tmp_path, monkeypatch):
    def full(*_):
        raise OSError

    grid = {"size": 32, "scale": "1arcsec"}
    vis, *_ = csi.simulate_radio(tmp_path, points=1, band=0.5, index=-1, **grid, **SMALL)
    options = grid | {"samples": 3, "spectral_index": "on", "threads": 2, "tolerance": 0.05}
    held = csi.image_visibilities(vis, **options)
    monkeypatch.setattr(stacks, "IN_MEMORY", 0)
    monkeypatch.setattr(stacks, "_WORTH_SETTING_ASIDE", 0)
    monkeypatch.setattr(team, "LARGE", 0)
    if not room:
        monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    streamed = csi.image_visibilities(vis, **options)
    assert streamed.samples.flags.owndata != (room and hasattr(os, "posix_fallocate"))
    streamed.write(tmp_path / "a", plots=False)
    for samples in (streamed.samples, fits.getdata(tmp_path / "a-samples.fits")):
        np.testing.assert_allclose(samples, held.samples, rtol=1e-5)
    for name in ("flux_std", "alpha_std"):
        assert streamed.summary[name] == pytest.approx(held.summary[name], rel=1e-4)


def test_a_spare_thread_takes_parts_and_no_job():
    pair, both = team.Team.for_images_of(10**8, 2), threading.Barrier(2, timeout=60)
    assert set(pair.map(lambda _: threading.get_ident(), range(8))) == {threading.get_ident()}
    assert sorted(pair.share([both.wait, both.wait])) == [0, 1]
    pair.dismiss()
