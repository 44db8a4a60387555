import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from radio_helpers import arrays, fringes, noise, random_uvw

from csi_imaging import InputError, dirty_image
from csi_imaging.simulate.radio import simulate_radio

SCALE = 1e-3
GRID = {"size": 32, "scale": f"{SCALE}rad"}


def observed(rng, centre, source, count=2000, scale=SCALE):
    """One jansky, with the direction cosines from astropy's separation and position angle."""
    uvw = random_uvw(rng, count, scale, 0.5)
    source = source.transform_to(centre.frame)
    distance, angle = centre.separation(source).rad, centre.position_angle(source).rad
    cosines = np.sin(distance) * np.sin(angle), np.sin(distance) * np.cos(angle), np.cos(distance) - 1
    return arrays(uvw, np.exp(2j * np.pi * uvw @ cosines), center=centre)


def peak(result):
    image = result.images["dirty"].data
    y, x = np.unravel_index(np.argmax(image), image.shape)
    return image.max(), result.geometry.wcs.pixel_to_world(x, y)


@pytest.mark.parametrize("dec", [-60, 0, 89.9])
def test_files_with_different_centres_add_up_on_the_source(dec):
    rng, middle = np.random.default_rng(0), SkyCoord(0.1, dec, unit="deg")
    source = middle.directional_offset_by(70 * u.deg, 0.4 * u.deg)
    centres = [middle.directional_offset_by(angle * u.deg, 0.5 * u.deg) for angle in (10, 200)]
    vis = [observed(rng, centre, source) for centre in centres]
    height, place = peak(dirty_image(vis, center=source, primary_beam="none", **GRID))
    assert height == pytest.approx(1, abs=1e-5)
    assert place.separation(source).rad < 1e-9
    assert peak(dirty_image(vis, primary_beam="none", **GRID))[1].separation(source).rad < 0.75 * SCALE


@pytest.mark.parametrize("weight", ["natural", "uniform", "briggs:0.5"])
def test_weightings_equal_a_direct_sum(weight):
    rng = np.random.default_rng(1)
    uvw, values, weights = random_uvw(rng, 500, SCALE), noise(rng, 500, 1), rng.uniform(1, 3, 500)
    cells = np.rint(uvw[:, :2] * 32 * SCALE)
    density = sum((sign * cells[:, None] == cells).all(axis=2) @ weights for sign in (1, -1))
    robust = 1 + density * (5 * 10**-0.5) ** 2 * weights.sum() / (weights @ density)
    final = weights / {"natural": 1, "uniform": density, "briggs:0.5": robust}[weight]
    final *= 0.5 ** (np.sum(uvw**2, axis=1) / 100**2)
    result = dirty_image(arrays(uvw, values, weights), weight=weight, taper="100lambda", **GRID)
    expected = (final * values @ fringes(uvw, (32, 32), SCALE).conj()).real / final.sum()
    np.testing.assert_allclose(result.images["dirty"].data.ravel(), expected, atol=1e-5)
    assert result.images["psf"].data[16, 16] == pytest.approx(1, abs=1e-5)


def test_automatic_grid_holds_a_far_source():
    rng, centre = np.random.default_rng(2), SkyCoord(10, 20, unit="deg")
    source = centre.directional_offset_by(100 * u.deg, 2e-4 * u.rad)
    result = dirty_image(observed(rng, centre, source, scale=1e-6))
    assert peak(result)[1].separation(source).rad < 1e-6
    assert 400 < result.geometry.shape[0] <= 640


def test_fields_that_do_not_overlap_are_listed():
    rng, centres = np.random.default_rng(3), SkyCoord([10, 50], [20, 20], unit="deg")
    with pytest.raises(InputError, match=r"do not overlap.*10\.000000,20.*50\.000000,20"):
        dirty_image([observed(rng, centre, centre, 50) for centre in centres])


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulate_radio(tmp_path_factory.mktemp("small"), size=32, antennas=6, times=8, format="uvfits")[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scale": "5arcsec"}, "too coarse"),
        ({"scale": "0.5"}, "no unit"),
        ({"scale": "0.5mas"}, "Check the unit"),
        ({"size": 4}, "8 pixels"),
        ({"size": 10**6}, "GB of memory"),
        ({"weight": "robust"}, "not a weighting"),
        ({"taper": "10deg"}, "no baseline"),
        ({"w_term": "maybe"}, "auto, on or off"),
        ({"primary_beam": "cosine"}, "neither a file"),
        ({"center": "330,-40"}, "from the pointing"),
        ({"center": "151,40", "primary_beam": "gaussian"}, "outside the primary beam"),
        ({"uv_range": "1Glambda:"}, "Widen --uv-range"),
    ],
)
def test_bad_options_name_their_cause(small, options, words):
    with pytest.raises(InputError, match=words):
        dirty_image(small, **options)
