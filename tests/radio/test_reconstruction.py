import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from radio_helpers import arrays, blob, fringes, interferometer, noise, random_uvw

from csi_imaging import InputError, dirty_image, image_visibilities
from csi_imaging.data.labels import Beam, Labels
from csi_imaging.instruments.interferometer.fourier import Fourier
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.io.fits_images import write_image
from csi_imaging.model.likelihood import Fit
from csi_imaging.simulate.radio import simulate_radio

SHAPE, SCALE, COUNT = (40, 40), 1e-5, 4000
SKY = blob(SHAPE, 15, 24, 2.5) + 0.5 * blob(SHAPE, 25, 14, 1.8)
QUICK = {"samples": 4, "threads": 1, "points": "none"}


def observe(seed=0, sky=SKY, scale=SCALE, sigma=0.02, depth=0.0, shortest=0.0):
    rng = np.random.default_rng(seed)
    uvw = random_uvw(rng, COUNT, scale, depth)
    uvw = uvw[np.hypot(uvw[:, 0], uvw[:, 1]) * scale >= shortest]
    values = Fourier(sky.shape, scale, w_term=bool(depth)).predict(uvw.T, sky)
    return uvw, values + noise(rng, len(uvw), sigma)


def image(vis, scale=SCALE, **options):
    return image_visibilities(vis, size=40, scale=f"{scale}rad", **QUICK | options)


def error(result, truth=SKY):
    return np.linalg.norm(result.model - truth) / np.linalg.norm(truth)


def warned(result, words):
    return any(words in text for text in result.warnings)


@pytest.fixture(scope="module")
def plain():
    return image(arrays(*observe(), 30 / 0.02**2))


def test_wrong_weights_are_learned_and_nothing_else_is_blamed(plain):
    assert plain.converged
    assert error(plain) < 0.05
    assert plain.summary["noise_scale"] == pytest.approx(30, rel=0.35)  # Few modes measure it here.
    assert plain.summary["reduced_chi2"] == pytest.approx(30, rel=0.05)
    assert (plain.summary["outliers"], plain.summary["w_term"], plain.warnings) == (0, False, ())


@pytest.mark.parametrize("weight", ["natural", "briggs:0"])
def test_dirty_image_is_residual_plus_the_models_own(weight):
    uvw, values = observe()
    result = image(arrays(uvw, values), weight=weight, restoring_beam="6e-5rad")

    predicted = arrays(uvw, fringes(uvw, SHAPE, SCALE) @ result.model.ravel())
    own = dirty_image(predicted, size=40, scale=f"{SCALE}rad", weight=weight).images["dirty"].data
    np.testing.assert_allclose(result.images["dirty"].data, result.images["residual"].data + own, atol=1e-5)
    restored = result.images["image"].data - result.images["residual"].data
    assert restored.sum() / (np.pi * 6**2 / 4 / np.log(2)) == pytest.approx(result.flux, rel=0.01)


def test_outliers_are_counted_and_do_little_harm(plain):
    uvw, values = observe()
    values[::100] += np.exp(2j * np.pi * np.random.default_rng(1).random(40))
    result = image(arrays(uvw, values, 0.02**-2))
    assert 40 <= result.summary["outliers"] <= 42
    assert error(result) < 1.2 * error(plain)
    assert error(image(arrays(uvw, values, 0.02**-2), outliers=False)) > 1.5 * error(plain)


def test_one_absurd_value_does_no_harm(plain):
    uvw, values = observe()
    values[7] = 1e7
    result = image(arrays(uvw, values, 0.02**-2))
    assert result.converged
    assert error(result) < 1.3 * error(plain)


def test_bright_short_baselines_are_not_taken_for_outliers():
    sky = blob(SHAPE, 20, 20, 4)
    result = image(arrays(*observe(sky=sky, sigma=3e-4), 3e-4**-2))
    assert result.summary["outliers"] < 10
    assert result.flux == pytest.approx(1, rel=0.002)


def test_each_files_weights_get_their_own_scale():
    vis = [arrays(*observe(0), 0.02**-2), arrays(*observe(1, sigma=0.1), 1e6)]
    scales = [window["noise_scale"] for window in image(vis).summary["window_noise"]]
    assert scales[1] / scales[0] == pytest.approx(1e4, rel=0.2)  # Each may stay 10% off their mean.
    fixed = image(vis[:1], learn_noise=False).summary["window_noise"]
    assert fixed[0]["noise_scale"] == 1


def test_a_revision_restores_the_likelihood():
    uvw, values = observe(depth=1.0, scale=3e-3)
    values[::50] += 1
    vis = [arrays(uvw[:2000], values[:2000], 2500.0), arrays(uvw[2000:], values[2000:], 100.0)]
    first = revised = InterferometerLikelihood.of(interferometer(vis, SHAPE, 3e-3))
    for _ in range(4):
        revised = revised.revised(Fit(SKY, 1.0, 50.0))
    assert revised.anchor is not None
    assert len(revised.weights.outliers) >= 80
    again = first.restored(revised.revision())
    assert again.energy(1.01 * SKY)[0] == pytest.approx(revised.energy(1.01 * SKY)[0], rel=1e-6)


def test_a_resumed_run_grids_nothing_again_and_ends_the_same(tmp_path, monkeypatch):
    uvw, values = observe()
    values[::100] += 1
    vis = arrays(uvw, values, 0.02**-2)
    whole = image(vis)

    def interrupt(step):
        if step.iteration == whole.summary["iterations"] - 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        image(vis, checkpoint=tmp_path / "state", progress=interrupt)
    monkeypatch.delattr("csi_imaging.instruments.interferometer.coverage.UvCoverage.of")
    resumed = image(vis, checkpoint=tmp_path / "state", resume=True)
    assert resumed.summary["outliers"] == whole.summary["outliers"]
    np.testing.assert_allclose(resumed.model, whole.model, atol=1e-3 * whole.model.max())


def test_w_term_switches_itself_on():
    sky = blob(SHAPE, 7, 33, 1.3) + blob(SHAPE, 31, 9, 1.3)
    vis = arrays(*observe(sky=sky, scale=5e-3, depth=1.0), 0.02**-2)
    result = image(vis, 5e-3)
    assert result.converged
    assert result.summary["w_term"]
    assert result.summary["reduced_chi2"] == pytest.approx(1, abs=0.06)
    assert image(vis, 5e-3, w_term="off", max_iterations=15).summary["reduced_chi2"] > 2


def test_gain_errors_are_named():
    uvw, values = observe()
    sectors = (np.arctan2(uvw[:, 1], uvw[:, 0]) * 5).astype(int)
    gains = 1 + noise(np.random.default_rng(2), 40, 0.1)
    assert warned(image(arrays(uvw, values * gains[sectors])), "calibration errors")


def test_a_source_outside_is_located():
    uvw, values = observe()
    result = image(arrays(uvw, values + 0.5 * np.exp(2j * np.pi * uvw[:, 0] * 60 * SCALE)), max_iterations=12)
    assert warned(result, f"outside the image, near {np.degrees(60 * SCALE):.3f}")


def test_negative_sky_asks_for_the_normal_model():
    sky = blob(SHAPE, 15, 24, 2.5) - 0.5 * blob(SHAPE, 25, 14, 1.8)
    vis = arrays(*observe(sky=sky), 0.02**-2)
    assert warned(image(vis, max_iterations=20), "--sky normal")
    result = image(vis, sky="normal")
    assert result.converged
    assert error(result, sky) < 0.1


@pytest.fixture(scope="module")
def resolved_out():
    sky = SKY + 4 * blob(SHAPE, 20, 20, 7)
    return sky, arrays(*observe(sky=sky, shortest=0.07), 100 / 0.02**2)


def test_unmeasured_flux_is_flagged_and_a_total_supplies_it(resolved_out):
    sky, vis = resolved_out
    alone = image(vis)
    assert warned(alone, "--total-flux")
    assert alone.summary["largest_scale_arcsec"] == pytest.approx(np.degrees(SCALE / 0.07) * 3600, rel=0.01)
    told = image(vis, total_flux="5.5Jy,0.05Jy")
    assert told.flux == pytest.approx(5.5, abs=0.15)
    # Its error stays as stated, although the visibilities' weights are 100 times off.
    assert told.flux_std == pytest.approx(0.05, rel=0.1)
    assert error(told, sky) < error(alone, sky)


def test_a_single_dish_image_supplies_it_too(resolved_out, tmp_path):
    sky, vis = resolved_out
    y, x = np.indices(SHAPE).reshape(2, -1)
    seen = 16.0 ** -(((y[:, None] - y) ** 2 + (x[:, None] - x) ** 2) / 14**2) @ sky.ravel()
    geometry, beam = interferometer(vis, SHAPE, SCALE).grid.geometry, Beam(14 * SCALE, 14 * SCALE, 0.0)
    write_image(tmp_path / "dish.fits", seen.reshape(SHAPE), geometry, "Jy/beam", Labels(beam=beam))
    result = image(vis, single_dish=tmp_path / "dish.fits", single_dish_noise="10mJy/beam")
    assert result.flux == pytest.approx(5.5, rel=0.03)
    with pytest.raises(InputError, match="needs its noise"):
        image(vis, single_dish=tmp_path / "dish.fits")


def test_beams_are_divided_out(tmp_path):
    east = (20 - np.arange(40)) * SCALE
    gaussian = 16.0 ** -((east**2 + east[:, None] ** 2) / (25 * SCALE) ** 2)
    vis = arrays(*observe(sky=SKY * gaussian), 0.02**-2)
    write_image(tmp_path / "beam.fits", gaussian, interferometer(vis, SHAPE, SCALE).grid.geometry, "")
    for beam in (f"gaussian:{25 * SCALE}rad", tmp_path / "beam.fits"):
        result = image(vis, primary_beam=beam)
        np.testing.assert_allclose(result.images["beam"].data, gaussian, atol=1e-5)
        assert error(result) < 0.06
        assert result.labels.cards["PBCOR"][0]
        assert not result.images["image"].cards["PBCOR"][0]


def test_mosaic_recovers_its_flux(tmp_path):
    path, truth = simulate_radio(
        tmp_path, size=64, pointings=7, antennas=14, times=56, channels=2, format="uvfits"
    )
    result = image_visibilities(path, size=64, scale="0.5arcsec", **QUICK)
    assert result.converged
    assert result.summary["pointings"] == 7
    assert result.flux == pytest.approx(1, rel=0.05)
    assert result.summary["reduced_chi2"] == pytest.approx(1, abs=0.05)
    assert np.corrcoef(result.model.ravel(), fits.getdata(truth).ravel())[0, 1] > 0.9


def test_listed_points_are_fitted(tmp_path):
    path, _, listed = simulate_radio(tmp_path, size=48, points=2, antennas=14, times=30, format="uvfits")
    result = image_visibilities(path, size=48, scale="0.5arcsec", **QUICK | {"points": listed})
    np.testing.assert_allclose(result.points["FLUX"], np.sort(np.loadtxt(listed)[:, 2])[::-1], rtol=0.15)


def test_demo_runs_without_casacore(tmp_path):
    program = "import sys; sys.modules['casacore'] = None; from csi_imaging.cli import main; main()"
    words = [sys.executable, "-c", program, "demo", "--threads", "1"]
    subprocess.run(words, cwd=tmp_path, check=True, capture_output=True)
    summary = json.loads((tmp_path / "demo-summary.json").read_text())
    points = np.loadtxt(tmp_path / "demo-data/points.txt")
    assert summary["flux"] == pytest.approx(1 + points[:, 2].sum(), rel=0.03)
    assert summary["selfcal"] and summary["spectral_index"] and summary["point_sources"] == len(points)
    assert summary["warnings"] == []
    assert subprocess.run(words, cwd=tmp_path, capture_output=True).returncode == 2
    if shutil.which("fitsverify"):
        files = [*tmp_path.glob("*.fits"), tmp_path / "demo-data/truth.fits"]
        subprocess.run(["fitsverify", "-q", *files], check=True, capture_output=True)
