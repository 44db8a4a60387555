"""Each kind of baseline has its own primary beam, of its telescope's width."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from radio_files import (
    ARCSEC,
    CENTRE,
    EAST,
    FIRST,
    FLUX,
    LATE,
    NORTH,
    ROWS,
    SECOND,
    UVW,
    aips_table,
    dirty,
    measurement_set,
    point,
    put,
    read,
    uvfits,
)
from radio_helpers import LIGHT, editing
from scipy import integrate, special

from csi_imaging import describe
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.visibilities import Telescope
from csi_imaging.instruments.interferometer.beams.pointings import across_band, aims_of
from csi_imaging.instruments.interferometer.beams.primary_beam import DishPattern
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.parallel.workers import ONE_THREAD
from csi_imaging.workflows.radio.setup import beams_of, set_up

# So large that the source lies beyond the first null of the largest.
DISHES = np.array([2400.0, 600, 2400, 1000, 600, 1000])
GRID = {"size": 16, "scale": "4arcsec"}


def voltage(dish, frequency=3.01e9):
    """Towards the source, summed over the rings of an evenly lit aperture."""
    phase = np.pi * dish * frequency / LIGHT * np.hypot(EAST, NORTH)
    return integrate.quad(lambda radius: 2 * radius * special.j0(phase * radius), 0, 1)[0]


def antenna_table(names, **columns):
    return aips_table("AN", ANNAME=("8A", names), NOSTA=("J", np.arange(6) + 1), **columns)


@pytest.fixture(params=["ms", "uvfits"])
def mixed(request, tmp_path):
    gains = np.array([voltage(dish) for dish in DISHES])
    assert gains.min() < -0.1
    values = point() * (gains[FIRST] * gains[SECOND])[:, None, None]
    if request.param == "uvfits":
        return uvfits(tmp_path / "a", [antenna_table(list("abcdef"), DIAMETER=("E", DISHES))], values=values)
    put((ms := measurement_set(tmp_path / "a", values=values)) / "ANTENNA", DISH_DIAMETER=DISHES)
    return ms


def test_the_true_sky_predicts_every_kind_of_baseline(mixed):
    sky = np.zeros((16, 16))
    sky[6, 5] = FLUX
    for options, kinds in (({}, 6), ({"antenna": "2,5" if mixed.is_file() else "1,4"}, 1)):
        array = set_up(mixed, GRID | options, ONE_THREAD, 1)
        assert len(array.pointings) == kinds
        for batch in array.batches_of(array.observation):
            np.testing.assert_allclose(array.predict(batch, sky, True), batch.samples.values, atol=1e-4)


def test_kinds_of_baseline_are_no_fields_and_keep_their_rows(mixed):
    chunks = list(read(mixed)[0])
    assert sorted(np.concatenate([chunk.file_rows for chunk in chunks])) == list(range(ROWS))
    assert all((chunk.antennas[:, 0] - mixed.is_file() == FIRST[chunk.file_rows]).all() for chunk in chunks)
    assert [field["visibilities"] for field in describe(mixed).facts["fields"]] == [3 * ROWS]
    said = " ".join(dirty(mixed).record.notes)
    assert "1 field," in said and "600 m" in said and "mosaic" not in said
    assert dirty(mixed, primary_beam="airy:1arcmin").summary["pointings"] == 1


def test_the_beam_of_unlike_dishes_at_other_frequencies(mixed):
    array = set_up(mixed, GRID, ONE_THREAD, 1)
    aims, nodes = aims_of(array.observation.survey), np.array([2e9, 4e9])
    for pointing in array.pointings:
        ((_, kind),) = pointing.fields
        expected = [voltage(kind.dish, f) * voltage(kind.smaller or kind.dish, f) for f in nodes]
        beams = across_band(array.grid, pointing, aims, beams_of({})(aims), nodes).beam
        np.testing.assert_allclose(beams[:, 6, 5], expected, atol=1e-4)


def kinds_of(path):
    return {(kind.name, kind.dish, kind.smaller) for _, kind in read(path)[0].survey.fields}


def test_sizes_that_are_unstated_or_nearly_equal_and_joined_telescopes(tmp_path):
    names = ["DA41", "DV02", "PM03", "CM01", "CM02", "CM03"]
    path = uvfits(tmp_path / "a", [antenna_table(names)], telescope="ALMA")
    assert kinds_of(path) == {("ALMA", 12, None), ("ALMA", 12, 7), ("ALMA", 7, None)}
    ms = measurement_set(tmp_path / "b", telescope="GMRT")
    put(ms / "ANTENNA", DISH_DIAMETER=np.zeros(6))
    assert kinds_of(ms) == {("GMRT", 45, None)}
    put(ms / "ANTENNA", DISH_DIAMETER=np.array([25, 25.1, 0, np.nan, 24.9, 25]))
    with editing(ms / "OBSERVATION") as table:
        table.addrows(1)
        table.putcell("TELESCOPE_NAME", 1, "WSRT")
    put(ms, OBSERVATION_ID=LATE.astype(int))
    assert kinds_of(ms) == {("GMRT", 25, None), ("WSRT", 25, None)}


def gmrt(*terms):
    """NCRA's polynomials, in arcminutes times GHz."""
    return lambda x: polyval(x**2, [1, *np.array(terms) / [1e3, 1e7, 1e10, 1e13]])


@pytest.mark.parametrize(
    ("name", "dish", "gigahertz", "published"),
    [
        ("WSRT", 25, 1.4, lambda x: np.cos(0.01891 * x) ** 6),
        ("WSRT", 25, 0.35, lambda x: np.cos(0.01830 * x) ** 6),
        ("GMRT", 45, 0.2, gmrt(-2.83, 33.564, -18.026, 3.588)),
        ("GMRT", 45, 0.4, gmrt(-2.939, 33.312, -16.659, 3.066)),
        ("uGMRT", 45, 0.7, gmrt(-3.190, 38.642, -20.471, 3.964)),
        ("GMRT", 45, 1.26, gmrt(-2.608, 27.357, -13.091, 2.368)),
    ],
)
def test_widths_follow_the_published_beams(name, dish, gigahertz, published):
    pattern = DishPattern.of(Telescope(name, dish), gigahertz * 1e9)
    grid = Grid((1, 21), pattern.fwhm / 20, CENTRE)  # out to half power
    expected = published(np.abs(grid.offsets()[0]) / ARCSEC / 60 * gigahertz)
    np.testing.assert_allclose(pattern.on(grid, CENTRE), expected, atol=0.02)
    assert expected[0, 0] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("pixel", [1e-6, 1e-4, 0.03, 5, 3600])
def test_positions_are_written_to_a_fraction_of_a_pixel(pixel):
    for ra, dec in [(3.2761234567891, 0.2162345678912), (2 * np.pi - 1e-15, -1e-15)]:
        text = Direction(ra, dec).text(pixel * ARCSEC)
        again = Direction(*np.radians([float(part) for part in text.split(",")]))
        assert again.separation(Direction(ra, dec)) < pixel * ARCSEC / 25
        assert not text.startswith("360") and "-0." not in text


def test_a_peak_is_placed_within_a_microarcsecond(tmp_path):
    notes = dirty(uvfits(tmp_path / "a", uvw=1e6 * UVW * [1, 1, 0]), scale="4uas").record.notes
    ra, dec = map(float, notes[-1].split(" at ")[1].split(","))
    assert [(ra - 75) * np.cos(CENTRE.dec) * 3.6e9, (dec + 50) * 3.6e9] == pytest.approx([12, -8], abs=0.1)
