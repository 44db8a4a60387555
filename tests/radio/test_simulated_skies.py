"""The simulator's survey fields, galaxies and beams."""

import numpy as np
import pytest
from astropy.io import fits
from made_up import ARCSEC, cli

from csi_imaging import dirty_image, simulate_radio
from csi_imaging.data.directions import Direction
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.simulate.radio_observing import Schedule, observe
from csi_imaging.simulate.radio_survey import survey_field

SMALL = {"format": "uvfits", "antennas": 10, "times": 10, "channels": 2}


def test_a_crowded_field_has_the_visibilities_of_direct_sums():
    """Wide enough for the w-term and the beam to matter, and with sources near the edge."""
    grid = Grid((33, 48), 300 * ARCSEC, Direction(1.0, 0.5))
    sky, points = survey_field(grid, 20, 1.0, 30, np.random.default_rng(0))
    points[:, 3] = np.linspace(-2, 1, len(points))
    schedule = Schedule(antennas=8, times=6, channels=2, band=0.5, dynamic_range=1e9)
    direct, gridded = (
        observe(grid, sky, schedule, np.random.default_rng(1), points, 0 * sky, crowded=crowded).values
        for crowded in (False, True)
    )
    np.testing.assert_allclose(gridded, direct, rtol=0, atol=1e-6 * np.abs(direct).max())


def test_source_counts_follow_a_power_law_down_to_three_sigma():
    grid = Grid((64, 64), ARCSEC, Direction(1.0, 0.5))
    sky, points = survey_field(grid, 5000, 2.0, 1e6, np.random.default_rng(0))
    fluxes = points[:, 2]
    assert len(points) == 4500 and fluxes.max() == 2 and fluxes.min() == pytest.approx(6e-6, rel=0.01)
    assert np.mean(fluxes > 6e-5) == pytest.approx(10**-0.9, rel=0.12)
    assert sky.min() >= 0 and sky.sum() > 500 * 6e-5


def test_a_survey_lists_its_points_and_states_its_noise(tmp_path):
    grid = {"size": 64, "scale": "0.5arcsec"}
    quiet, noisy = (
        simulate_radio(tmp_path / name, sources=1, dynamic_range=ratio, beam_width="none", **grid, **SMALL)
        for name, ratio in (("quiet", 1e6), ("noisy", 10))
    )
    assert [path.name for path in noisy] == ["obs.uvfits", "truth.fits", "points.txt", "noise.txt"]
    clean, dirty = (dirty_image(paths[0], **grid).images["dirty"].data for paths in (quiet, noisy))
    assert clean.max() == pytest.approx(np.loadtxt(quiet[2])[2], rel=0.05)
    assert np.sqrt(np.mean((dirty - clean) ** 2)) == pytest.approx(np.loadtxt(noisy[3]), rel=0.3)


@pytest.mark.parametrize(("beam", "share"), [("none", 1.0), ("20arcsec", 0.5)])
def test_the_primary_beam_has_the_width_that_is_asked(beam, share, tmp_path):
    sky = np.zeros((64, 64))
    sky[32, 52] = 1  # 10 arcsec from the centre
    path, _ = simulate_radio(tmp_path, image=sky, beam_width=beam, **SMALL)
    dirty = dirty_image(path, size=64, scale="0.5arcsec").images["dirty"].data
    assert dirty[32, 52] == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize(("morphology", "filled"), [("spiral", (0.25, 0.7)), ("lobes", (0.03, 0.15))])
def test_a_galaxy_has_the_flux_that_is_asked(morphology, filled, tmp_path):
    sky = fits.getdata(simulate_radio(tmp_path, morphology=morphology, flux=3, **SMALL)[1])
    assert sky.sum() == pytest.approx(3, rel=1e-5) and sky.min() >= 0
    assert filled[0] < np.mean(sky > 0.003 * sky.max()) < filled[1]


@pytest.mark.parametrize(
    "words",
    [
        "--sources -1",
        "--sources 5 --points 2",
        "--sources 5 --morphology lobes",
        "--beam-width none --pointings 3",
        "--beam-width 80deg --pointings 3",
        "--beam-width 0arcsec",
        "--beam-width wide",
    ],
)
def test_options_that_make_no_observation_are_refused(words, tmp_path):
    done = cli("simulate", "radio", "--format", "uvfits", "-o", tmp_path / "a", *words.split())
    assert done.exit_code == 2 and not list(tmp_path.iterdir())
