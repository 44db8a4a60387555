"""Which pixels were observed, and what the sky is worth in the others."""

import numpy as np
import pytest
from photon_files import image, observed, tangent
from scipy.ndimage import gaussian_filter

from csi_imaging import image_photons, measure
from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.instruments.photons.footprint import footprint

Y, X = np.indices((128, 128)) - 63.5
RADIUS, ALONG, ACROSS = np.hypot(X, Y), 0.8 * X + 0.6 * Y, 0.8 * Y - 0.6 * X


def spot(counts, sigma, x=0.0, y=0.0):
    return counts * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


AREAS = {
    "small disc": RADIUS < 13.5,
    "disc that cuts the corners": RADIUS < 70,
    "turned box": (abs(ALONG) < 30) & (abs(ACROSS) < 20),
    "thin margins": (abs(X) < 60) & (abs(Y) < 62),
    "annulus": (RADIUS > 15) & (RADIUS < 45),
    "two discs": (np.hypot(X - 30, Y) < 18) | (np.hypot(X + 30, Y - 20) < 14),
    "hole": np.hypot(X - 30, Y) > 14,
    "one side": ALONG < 10,
    "concave": (RADIUS < 55) & ((X < 0) | (Y < 9)),
    "strip": abs(ALONG) < 9,
    "chip gaps": (abs(X - 20) > 1) & (abs(Y + 30) > 1),
}
SKIES = {
    "faint and even": 0.02 + 0 * X,
    "quasar and jet": spot(180, 1.3) + spot(35, 3) + spot(25, 4, 9, 6) + 0.003,
    "source without background": spot(1e5, 2),
    "wide source without background": spot(2e4, 10),
    "faint sources without background": sum(spot(60, 2, x, y) for x in (-40, 0, 40) for y in (-40, 0, 40)),
    "shell without background": 3 * gaussian_filter(1.0 * (abs(RADIUS - 30) < 5), 3),
    "sharp disc on a faint background": 0.01 + 3.0 * (RADIUS < 25),
    "cluster": 20 * (1 + RADIUS**2 / 16) ** -1.5,
}


@pytest.mark.parametrize("level", [1.2, 20])
@pytest.mark.parametrize("name", AREAS)
def test_the_observed_area_is_found_whatever_its_shape(name, level):
    area = AREAS[name]
    counts = np.random.default_rng(1).poisson(area * (level + spot(1300, 2.3)))
    used = observed(counts).used
    assert counts[used].sum() == counts.sum()
    assert np.sum(used != area) < 0.05 * min(area.sum(), 4 * np.sum(~area))


@pytest.mark.parametrize("name", SKIES)
def test_a_sky_that_fades_or_is_faint_has_no_edge(name):
    for seed in range(5):
        assert observed(np.random.default_rng(seed).poisson(SKIES[name])).used.all()


@pytest.mark.parametrize(("south", "north"), [(60, 90), (-90, 60), (-20, 20)])
def test_caps_and_belts_on_the_sphere(south, north):
    grid = HealpixGeometry(32, None)
    area = abs(grid.centres().dec.deg - (south + north) / 2) < (north - south) / 2
    used = footprint(np.random.default_rng(0).poisson(2 * area), np.ones(grid.shape, bool), grid)
    assert np.sum(used != area) < 0.04 * area.sum()


def test_unobserved_sky_counts_towards_no_flux(tmp_path):
    counts = np.random.default_rng(1).poisson((RADIUS < 13.5) * (1.2 + spot(1300, 2.3)))[32:96, 32:96]
    result = image_photons(image(tmp_path / "c.fits", counts, tangent(64)), threads=1)
    assert result.flux == pytest.approx(counts.sum(), rel=0.02)
    assert measure(result, circle="83,22,3deg").flux == pytest.approx(result.flux)
    assert np.isnan(result.blanked(result.model)[RADIUS[32:96, 32:96] > 15]).all()


def test_a_chip_gap_acts_after_an_x_ray_telescopes_psf(tmp_path):
    """Three quarters of the source's photons land beside the gap that it lies in."""
    seconds = np.where(abs(X - 0.5) < 1, 0, 2e4)[48:80, 48:80]
    counts = np.random.default_rng(2).poisson(seconds / 2e4 * (0.2 + spot(8000, 1.7, 0.5))[48:80, 48:80])
    data, exposure = (
        image(tmp_path / f"{n}.fits", values, tangent(32), TELESCOP="XMM")
        for n, values in enumerate((counts, seconds))
    )
    result = image_photons(data, exposure=exposure, background=0.2, psf="4pix", threads=1)
    assert result.observed is None
    assert result.flux == pytest.approx(0.4, rel=0.05)
    assert result.summary["reduced_chi2"] < 1.3
