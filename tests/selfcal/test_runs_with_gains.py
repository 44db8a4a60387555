"""Whole runs on simulated gain errors."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, join
from made_up import assert_valid_fits, cli
from radio_helpers import arrays, blob, fringes, noise

from csi_imaging import InputError, image_visibilities, simulate_radio
from csi_imaging.workflows.radio.selfcal import start

GRID = {"size": 24, "scale": "1arcsec"}
QUICK = GRID | {"threads": 1, "samples": 8, "tolerance": 0.03}
ERRORS = {"gain_phase": 20, "gain_amplitude": 0.08}


def simulated(folder, **more):
    given = {"antennas": 12, "times": 12, "channels": 1, "dynamic_range": 300} | ERRORS | more
    return simulate_radio(folder, format="uvfits", **GRID, **given)


def error_of(model, truth):
    """The mean of a dozen antennas' amplitudes is not 1, so the scale is left out."""
    true = fits.getdata(truth).squeeze()
    return np.linalg.norm(model * true.sum() / model.sum() - true) / np.linalg.norm(true)


def pulls_of(found, true):
    """Without what all antennas have in common. The position's error stays, and raises the phases'."""
    rows = join(*(Table(t, copy=True) for t in map(_by_slot, (found, true))), keys=["SLOT", "ANTENNA_NAME"])
    miss = np.angle(np.exp(1j * np.radians(rows["PHASE_1"] - rows["PHASE_2"])), deg=True).reshape(12, -1)
    ratio = np.log(rows["AMPLITUDE_1"] / rows["AMPLITUDE_2"])
    phase = (miss - miss.mean(axis=1, keepdims=True)).ravel() / rows["PHASE_ERR"]
    return phase.std(), np.std((ratio - ratio.mean()) / rows["AMPLITUDE_ERR"])


def _by_slot(table):
    table["SLOT"], table.meta = np.unique(table["TIME"], return_inverse=True)[1], {}
    return table


@pytest.fixture
def streamed(monkeypatch):
    """As if the data were many. That is quicker, too."""
    monkeypatch.setattr(start, "MOST_HELD", 0)


def test_the_command_finds_gains_and_writes_all_that_it_should(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vis, truth, gains = simulated("sim", slope=5)
    flags = [word for name, value in QUICK.items() for word in (f"--{name}", value)]
    done = cli("radio", vis, *flags, "--write-calibrated", "copy.uvfits", "-o", "out/a")
    assert done.exit_code == 0 and "errors by antenna" in done.output and "positive sky" not in done.output
    assert "Gain phases" in (tmp_path / "out/a-report.html").read_text()
    assert_valid_fits(tmp_path / "out")
    # Twelve antennas with errors of 8% leave the flux scale uncertain by some 2%.
    assert 0.01 < json.loads((tmp_path / "out/a-summary.json").read_text())["flux_std"] < 0.06
    assert all(0.5 < pull < 1.8 for pull in pulls_of(Table.read("out/a-gains.fits"), Table.read(gains)))
    again, without = (
        image_visibilities("copy.uvfits", **QUICK),
        image_visibilities(vis, selfcal="off", **QUICK),
    )
    assert not again.summary["selfcal"] and not without.summary["selfcal"]
    worst = 0.8 * error_of(without.model, truth)  # Most of what is left is the beam's.
    assert (
        max(error_of(fits.getdata("out/a-model.fits").squeeze(), truth), error_of(again.model, truth)) < worst
    )


def test_a_wide_band_mosaic_with_points_and_a_w_term(tmp_path, streamed):
    more = {"pointings": 2, "band": 0.5, "channels": 3, "index": -1.0, "points": 1, "slope": 5}
    vis, *_, gains = simulated(tmp_path, **more)
    result = image_visibilities(vis, w_term="on", **QUICK)
    summary = result.summary
    assert summary["selfcal"] and summary["spectral_index"] and len(result.points) == 1
    assert summary["alpha"] == pytest.approx(-1, abs=0.1) and summary["reduced_chi2"] < 1.2
    assert summary["closure_phase_chi2"] == pytest.approx(1, abs=0.25)
    assert max(pulls_of(result.tables["gains"], Table.read(gains))) < 2


def test_hands_and_files_get_gains_of_their_own(tmp_path, streamed):
    vis = simulated(tmp_path)[0]
    other = tmp_path / "other.uvfits"
    with fits.open(vis) as hdus:  # LL of antenna 1 is turned by a radian more.
        rows = hdus[0].data
        own = rows.par("BASELINE") // 256 == 1
        values = (rows.data[own, ..., 1, :] @ [1, 1j, 0]) * np.exp(1j)
        rows.data[own, ..., 1, 0], rows.data[own, ..., 1, 1] = values.real, values.imag
        hdus.writeto(other)
    result = image_visibilities([vis, other], write_calibrated=tmp_path / "new", **QUICK)
    gains = result.tables["gains"]

    def apart(file):
        own = gains[gains["FILE"] == file]
        turns = (own["PHASE"][own["HAND"] == "LL"] - own["PHASE"][own["HAND"] == "RR"]).reshape(12, -1)
        return np.angle(np.mean(np.exp(1j * np.radians(turns[:, :1] - turns[:, 1:]))))

    assert (apart("obs.uvfits"), apart("other.uvfits")) == pytest.approx((0, 1), abs=0.05)
    cubes = [fits.getdata(tmp_path / "new" / name).data[own] @ [1, 1j, 0] for name in (vis.name, other.name)]
    assert abs(np.angle(np.vdot(cubes[0][..., 1], cubes[1][..., 1]))) < 0.05


def test_a_resumed_run_ends_where_a_whole_one_does(tmp_path, streamed):
    vis, steps = simulated(tmp_path)[0], []
    whole = image_visibilities(vis, progress=steps.append, **QUICK)

    def stop(step):
        if step == steps[-3]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        image_visibilities(vis, checkpoint=tmp_path / "saved", progress=stop, **QUICK)
    # By then the gains move so little that the PSF is an earlier one, which the checkpoint must hold.
    assert any("gridded_factors" in " ".join(np.load(path)) for path in (tmp_path / "saved").iterdir())
    rest = []
    resumed = image_visibilities(
        vis, checkpoint=tmp_path / "saved", resume=True, progress=rest.append, **QUICK
    )
    assert len(rest) == 2 and np.allclose(resumed.model, whole.model, rtol=1e-4)
    assert np.allclose(resumed.tables["gains"]["PHASE"], whole.tables["gains"]["PHASE"], atol=1e-3)


def observed(sky, phase_rms, sigma, rng):
    """Nine antennas at 16 times, on the grid of these tests."""
    first, second = np.triu_indices(9, 1)
    places = rng.normal(size=(9, 2)) @ [1, 1j] * np.exp(1j * np.linspace(0, 3, 16))[:, None]
    uv = (places[:, first] - places[:, second]).ravel()
    uvw = np.c_[uv.real, uv.imag, 0 * uv.real] * 5e4 / np.abs(uv).max()
    phases = phase_rms * rng.standard_normal(places.shape)
    values = fringes(uvw, sky.shape, np.radians(1 / 3600)) @ sky.ravel()
    values = values * np.exp(1j * (phases[:, first] - phases[:, second])).ravel() + noise(rng, len(uv), sigma)
    labels = {"antennas": np.tile(np.c_[first, second], (16, 1)), "times": 60.0 * np.arange(16).repeat(36)}
    return arrays(uvw, values, sigma**-2, **labels)


def test_a_double_source_from_closure_phases_alone():
    sky = blob((24, 24), 12, 12, 1.0) + 0.4 * blob((24, 24), 15, 17, 1.0)
    vis = replace(observed(sky, 10, 0.02, np.random.default_rng(0)), weights=1e18)  # Their scale is learned.
    result = image_visibilities(vis, **QUICK)
    assert result.summary["gains"]["position_lost"] and "position is lost" in " ".join(result.warnings)
    shift = np.subtract((12, 12), np.unravel_index(result.model.argmax(), sky.shape))
    assert abs(shift).max() <= 3 and result.flux == pytest.approx(1.4, rel=0.07)
    assert np.corrcoef(np.roll(result.model, shift, (0, 1)).ravel(), sky.ravel())[0, 1] > 0.9


def test_noise_leaves_the_gains_at_their_prior():
    vis = observed(np.zeros((24, 24)), 0, 1.0, np.random.default_rng(1))
    result = image_visibilities(vis, selfcal="full", **QUICK)
    assert result.summary["gains"]["phase_rms_deg"] < 2 and not len(result.points)
    assert result.images["image"].data.max() < 4.5 / len(vis.values) ** 0.5
    with pytest.raises(InputError, match="time and antennas"):
        image_visibilities(replace(vis, antennas=None), selfcal="phase", **QUICK)
    with pytest.raises(InputError, match="cannot be 'amplitude'"):
        image_visibilities(vis, selfcal="amplitude", **QUICK)
