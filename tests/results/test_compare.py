"""Every image shows one Gaussian source of 2 Jy, worked out by hand for its grid, beam and unit."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import Galactic, SkyCoord
from made_up import ARCSEC, INTENSITY, RADIO, cli, flat, result

from csi_imaging import InputError, compare
from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.data.labels import Beam
from csi_imaging.io.fits_images import write_image
from csi_imaging.products.common_ground import common_beam

SOURCE = SkyCoord(150.001, 40.001, unit="deg")
BEAM = Beam(9 * ARCSEC, 5 * ARCSEC, np.radians(30))
BEAM_AREA = 1.1331 * BEAM.major * BEAM.minor
WIDTH = 6 * ARCSEC


def brightness(geometry, beam=None):
    """In Jy/sr."""
    beam, places = beam or Beam(0, 0, 0), geometry.centres().icrs
    major, minor = np.hypot(WIDTH, [beam.major, beam.minor])
    distance, angle = SOURCE.separation(places).rad, SOURCE.position_angle(places).rad - beam.angle
    squares = (distance * np.cos(angle) / major) ** 2 + (distance * np.sin(angle) / minor) ** 2
    return 2 * 0.5 ** (4 * squares) / (1.1331 * major * minor)


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    name, geometry = tmp_path_factory.mktemp("ours") / "a", flat((64, 64))
    result(geometry, brightness(geometry) * ARCSEC**2, labels=RADIO).write(name)
    return name


GALACTIC = flat(
    (128, 128), 0.8 / 3600, (SOURCE.galactic.l.deg, SOURCE.galactic.b.deg), ("GLON-TAN", "GLAT-TAN")
)


@pytest.mark.parametrize(
    ("geometry", "beam", "unit", "factor"),
    [
        (flat((64, 64)), BEAM, "Jy/beam", BEAM_AREA),
        (flat((45, 50), 1.7 / 3600), BEAM, "Jy/beam", BEAM_AREA),
        (flat((200, 200), 0.37 / 3600), None, "JY/PIXEL", (0.37 * ARCSEC) ** 2),
        (GALACTIC, None, "MJy/sr", 1e-6),
        (flat((64, 64)), None, "K", 1e-26 * (2.99792e8 / 1.4e9) ** 2 / (2 * 1.380649e-23)),
    ],
)
def test_one_sky_agrees_with_itself_on_any_grid_beam_and_unit(ours, tmp_path, geometry, beam, unit, factor):
    write_image(
        tmp_path / "b.fits", factor * brightness(geometry, beam), geometry, unit, replace(RADIO, beam=beam)
    )
    mine, theirs = compare(ours, tmp_path / "b.fits", truth=f"{ours}-model.fits").rows
    assert (mine.flux, theirs.flux) == pytest.approx((2, 2), rel=0.003)
    assert (theirs.error_at_beam if beam else theirs.error) < (0.003 if beam else 0.03)
    assert (mine.error, mine.coverage > 0.5) == (pytest.approx(0, abs=1e-6), True)
    if beam:
        peak = 2 * beam.major * beam.minor / np.prod(np.hypot(WIDTH, [beam.major, beam.minor]))
        assert (mine.peak, theirs.peak) == pytest.approx((peak, peak), rel=0.015)


def test_the_common_beam_of_two_crossed_ones_is_round():
    beam = common_beam([Beam(3, 1, 0.2), Beam(3, 1, 0.2 + np.pi / 2)])
    assert (beam.major, beam.minor) == pytest.approx((3, 3))
    wider = common_beam([Beam(1, 1, 0), Beam(3, 2, -0.4)])
    assert (wider.major, wider.minor, wider.angle) == pytest.approx((3, 2, -0.4))


@pytest.mark.parametrize("size", [1e-5 * ARCSEC, ARCSEC, 3600 * ARCSEC])
def test_every_beam_fits_into_the_common_one(size):
    def widths(beam):
        """Of its shadow, in each direction."""
        turn = np.linspace(0, np.pi, 90) - beam.angle
        return np.hypot(beam.major * np.cos(turn), beam.minor * np.sin(turn))

    rng = np.random.default_rng(0)
    for count in [2] * 8 + [3, 4]:
        beams = [Beam(*size * np.sort(rng.uniform(1, 3, 2))[::-1], rng.uniform(-3, 3)) for _ in range(count)]
        room = widths(common_beam(beams)) / np.max([widths(beam) for beam in beams], axis=0)
        assert 1 - 1e-9 < room.min() < 1.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-4 / 3600, 0.5])
@pytest.mark.parametrize("ratio", [0.13, 0.73, 1.7])
@pytest.mark.parametrize("has_beam", [False, True])
def test_a_lone_pixel_keeps_its_flux_on_another_grid(tmp_path, scale, ratio, has_beam):
    result(flat((16, 16), scale)).write(tmp_path / "a", plots=False)
    geometry, image = flat((150, 150), ratio * scale), np.zeros((150, 150))
    image[77, 74] = 1
    width = np.radians(ratio * scale) / np.sqrt(1.13309)  # A beam of one pixel's area.
    labels = replace(RADIO, beam=Beam(width, width, 0) if has_beam else None)
    write_image(tmp_path / "b.fits", image, geometry, "Jy/beam" if has_beam else "Jy/pixel", labels)
    assert compare(tmp_path / "a", tmp_path / "b.fits").rows[1].flux == pytest.approx(1, rel=2e-3)


def test_an_all_sky_image_with_blanks_covers_what_it_knows(tmp_path):
    result(flat((20, 20), 1, (150, 0), ("GLON-TAN", "GLAT-TAN")), np.ones((20, 20)), INTENSITY).write(
        tmp_path / "a", plots=False
    )
    image = np.where(np.arange(90)[:, None] < 45, np.nan, np.ones(180))
    write_image(
        tmp_path / "b.fits", image, flat((90, 180), 2, (0, 0), ("GLON-AIT", "GLAT-AIT")), INTENSITY.pixel
    )
    mine, theirs = compare(tmp_path / "a", tmp_path / "b.fits").rows
    assert theirs.flux / mine.flux == pytest.approx(0.5, abs=0.01)
    assert theirs.peak == pytest.approx(1)


def test_the_sky_that_was_not_observed_is_left_out(tmp_path):
    geometry, observed = flat((16, 16)), np.arange(16) < np.full((16, 1), 4)
    replace(result(geometry, np.ones((16, 16))), observed=observed).write(tmp_path / "a", plots=False)
    write_image(tmp_path / "b.fits", np.full((16, 16), 1.05), geometry, "Jy/pixel")
    mine, theirs = compare(tmp_path / "a", tmp_path / "b.fits", truth=tmp_path / "b.fits").rows
    assert (mine.flux, theirs.flux) == pytest.approx((64, 64 * 1.05))
    assert (mine.error, mine.coverage) == pytest.approx((0.05 / 1.05, 1), rel=1e-5)


def test_the_command_writes_a_figure_and_a_table(ours, tmp_path):
    geometry, labels = flat((64, 64)), replace(RADIO, beam=BEAM)
    image = np.zeros(geometry.shape)
    image[10, 10], image[30, 30] = 5, -1
    write_image(tmp_path / "$x^{-image.fits", image, geometry, "Jy/beam", labels)
    write_image(tmp_path / "$x^{-residual.fits", np.full(geometry.shape, 0.01), geometry, "Jy/beam", labels)
    words = ["compare", ours, tmp_path / "$x^{-image.fits", "-o", tmp_path / "c"]
    assert "Dynamic range" in cli(*words).stdout
    row = json.loads((tmp_path / "c-compare.json").read_text())["images"][1]
    expected = (500, -(ARCSEC**2) / BEAM_AREA)
    assert (row["dynamic_range"], row["negative_flux"]) == pytest.approx(expected, rel=1e-3)
    assert (tmp_path / "c-compare.pdf").read_bytes().startswith(b"%PDF")
    assert cli(*words).exit_code == 2


def test_healpix_maps_of_other_resolution_and_unit(tmp_path):
    result(HealpixGeometry(4, Galactic()), np.full(192, 2.0), INTENSITY).write(tmp_path / "a")
    write_image(tmp_path / "b.fits", np.full(768, 2.1e4), HealpixGeometry(8, Galactic()), "ph m-2 s-1 sr-1")
    (mine,) = compare(tmp_path / "a", truth=tmp_path / "b.fits").rows
    assert (mine.error, mine.coverage) == pytest.approx((0.1 / 2.1, 1))


@pytest.mark.parametrize(
    ("geometry", "unit", "message"),
    [
        (flat(centre=(10, 10)), "Jy/pixel", "overlap"),
        (flat(), "km/s", "km/s"),
        (flat(), "Jy/beam", "no beam"),
        (None, "", "coordinates"),
    ],
)
def test_what_cannot_be_compared_is_refused(ours, tmp_path, geometry, unit, message):
    write_image(tmp_path / "b.fits", np.ones((48, 64)), geometry, unit)
    with pytest.raises(InputError, match=message):
        compare(ours, tmp_path / "b.fits")
