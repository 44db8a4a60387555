"""Whole reconstructions of public observations, and of a real image seen by a simulated array."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import center_of_mass, map_coordinates

from csi_imaging import image_visibilities, simulate_radio

QUICK = {"samples": 2, "threads": 1}


def imaged(real_data, pattern, **options):
    result = image_visibilities(next((real_data / "radio").glob(pattern)), **QUICK, **options)
    assert result.converged
    return result


def test_hd_142527_is_a_horseshoe(real_data):
    pytest.importorskip("casacore")
    result = imaged(real_data, "alma-hd142527-cont/*.ms", size=96, scale="0.06arcsec")
    north, east = (np.indices((96, 96)) - 48) * 0.06 * np.array([1, -1])[:, None, None]
    arc, cavity, gap = (
        result.model[np.hypot(east - e, north - n) < 0.25].mean()
        for e, n in ((0, 0.75), (-0.2, -0.2), (-0.7, -1.4))
    )
    assert arc > 3 * cavity
    assert arc > 3 * gap
    assert any("calibration errors" in warning for warning in result.warnings)
    assert any("window 1" in warning and "repeat another row" in warning for warning in result.warnings)


def test_the_sidelobes_of_m87s_jet_are_not_listed_as_sources(real_data):
    result = imaged(real_data, "vlba-m87-mojave/*.uvfits")
    assert len(result.points) <= 3


def test_m87s_ring_has_the_published_diameter(real_data):
    pytest.importorskip("casacore")
    model = imaged(real_data, "eht-m87-selfcal/*.ms", size=64, scale="2uas", points="none").model
    y, x = center_of_mass(model > 0.25 * model.max())
    angles, radii = np.linspace(0, 2 * np.pi, 72, endpoint=False)[:, None], np.arange(4, 20, 0.1)
    spokes = map_coordinates(model, [y + radii * np.sin(angles), x + radii * np.cos(angles)], order=1)
    assert 2 * 2 * radii[spokes.argmax(axis=1)].mean() == pytest.approx(42, abs=4)
    assert spokes[36:].sum() > spokes[:36].sum()


def test_3c_111_has_its_observers_flux_and_fit(real_data):
    result = imaged(real_data, "vlba-3c111/*.uvf", size=256, scale="0.12mas", points="none")
    assert result.flux == pytest.approx(3.474, rel=0.05)
    assert result.summary["reduced_chi2"] < 1.25


def test_half_of_3c_111_is_not_given_the_weight_to_fit_its_gain_errors(real_data, tmp_path):
    with fits.open(next(real_data.glob("radio/vlba-3c111/*.uvf")), memmap=False) as file:
        groups = file[0].data
        groups.data[np.unique(groups.par("DATE"), return_inverse=True)[1] % 2 == 0, ..., 2] = 0
        file.writeto(tmp_path / "half.uvfits", output_verify="ignore")
    result = image_visibilities(tmp_path / "half.uvfits", size=256, scale="0.12mas", seed=1, **QUICK)
    assert result.flux == pytest.approx(3.474, rel=0.025)


def test_a_hole_in_the_uv_plane_raises_no_false_pedestal(real_data, tmp_path):
    sky = fits.getdata(real_data / "radio/sky-images/M31.fits").squeeze().clip(0)
    sky = sky.reshape(128, 2, 128, 2).sum(axis=(1, 3))
    path, _ = simulate_radio(tmp_path, image=sky, scale="0.5arcsec", format="uvfits", channels=2)
    two_cycles = 2 / np.radians(128 * 0.5 / 3600)
    result = image_visibilities(path, size=128, scale="0.5arcsec", uv_range=f"{two_cycles}lambda:", **QUICK)
    assert result.converged
    assert result.flux == pytest.approx(1, rel=0.08)
