import math
from contextlib import suppress

import pytest
from astropy import units as u
from astropy.coordinates import Angle, Galactic
from hypothesis import given, settings
from hypothesis import strategies as st

from csi_imaging import InputError
from csi_imaging import quantities as q

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def energies(text):
    return q.parse_range(text, "GeV", "--energy", "10GeV:500GeV")


@pytest.mark.parametrize(
    "angle", ["30arcsec", "30asec", "0.5amin", " 3e4 mas ", '30"', "3e7µas", 0.5 * u.arcmin, Angle("0d0m30s")]
)
def test_an_angle_in_any_spelling(angle):
    assert q.parse_angle(angle) == pytest.approx(math.radians(30 / 3600))


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("2gev", "keV", 2e6),
        ("2 KEV", "eV", 2000),
        ("100mev", "GeV", 0.1),
        ("1meV", "eV", 1e-3),
        ("0.08DEG", "deg", 0.08),
        ("3 Arcminutes", "deg", 0.05),
        ("12MAS", "arcsec", 0.012),
        ("50ksec", "s", 5e4),
        ("2 Hours", "s", 7200),
        ("1.4ghz", "MHz", 1400),
        ("150mhz", "MHz", 150),
        ("3E11CM2S", "m2 s", 3e7),
        ("3e11 cm^2 sec", "cm2 s", 3e11),
        ("2 JY/BEAM", "mJy/beam", 2000),
        ("5KM/S", "m/s", 5000),
        ("3PX", "pix", 3),
    ],
)
def test_units_in_any_case_and_spelling(text, unit, value):
    assert q.parse_quantity(text, unit, "--flag", "") == pytest.approx(value)


@pytest.mark.parametrize(("text", "unit"), [("2MJY", "Jy"), ("2mjy", "Jy"), ("2MS", "s")])
def test_a_unit_whose_case_decides_is_not_guessed(text, unit):
    with pytest.raises(InputError, match=text):
        q.parse_quantity(text, unit, "--flag", "")


def test_coordinates_and_baselines_in_any_case():
    assert [q.parse_degrees(text, True) for text in ("5H30M", "82.5Deg", "22d30mS")] == pytest.approx(
        [82.5, 82.5, -22.5]
    )
    assert q.parse_uv_range("5KLambda:2 mlambda") == (5e3, 2e6, "lambda")


@pytest.mark.parametrize(
    "angle", ["0.05", 0.05, "3kg", "-1deg", "0deg", "nan deg", "1e999deg", "1 000mas", "1,5deg", ""]
)
def test_a_bad_angle_is_refused_with_an_example(angle):
    with pytest.raises(InputError, match=r"--scale.*0\.05arcsec"):
        q.parse_angle(angle, "--scale")


@seeded
@given(st.floats(1e-13, 3))
def test_a_printed_angle_can_be_typed(radians):
    assert q.parse_angle(q.format_angle(radians)) == pytest.approx(radians, rel=1e-3)


def test_ranges():
    assert energies("10GeV:0.5TeV") == pytest.approx((10, 500))
    assert energies("50GeV:") == (50, math.inf)
    assert energies([1, 2] * u.TeV) == pytest.approx((1000, 2000))
    assert q.parse_uv_range("0:2km") == (0, 2000, "m")
    assert q.parse_uv_range("5klambda:") == (5000, math.inf, "lambda")
    assert q.parse_slice(":7") == slice(0, 7)
    start, end = q.parse_time_range("2012-06-03T04:00:00~")
    assert (start.mjd, end) == (pytest.approx(56081 + 1 / 6, abs=1e-6), None)


@pytest.mark.parametrize(
    ("parser", "text"),
    [
        (energies, "10:500GeV"),
        (energies, "1TeV:1GeV"),
        (energies, "1TeV"),
        (q.parse_uv_range, "10m:5klambda"),
        (q.parse_uv_range, "100:200"),
        (q.parse_slice, "5:5"),
        (q.parse_size, "0"),
        (q.parse_size, "2x3x4"),
        (q.parse_size, 2.5),
        (q.parse_ids, "3~1"),
        (q.parse_ids, "0~99999999999"),
        (q.parse_coordinates, "10,95"),
        (q.parse_coordinates, "25:00:00,+10:00:00"),
    ],
)
def test_what_is_refused(parser, text):
    with pytest.raises(InputError):
        parser(text)


def test_sizes_are_typed_x_first_and_returned_y_first():
    assert q.parse_size("512x256") == q.parse_size((512, 256)) == (256, 512)
    assert q.parse_size(64) == (64, 64)


@seeded
@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 5)), min_size=1))
def test_id_lists(ranges):
    text = ",".join(f"{first}~{first + more}" if more else str(first) for first, more in ranges)
    assert q.parse_ids(text, "--spw") == tuple(sorted({f + n for f, more in ranges for n in range(more + 1)}))


@pytest.mark.parametrize(
    "text",
    [
        "82.5,-0.5",
        "05:30:00,-00:30:00",
        "5h30m0s,−0d30m",
        "05 30 00, -00 30 00",
        "05:30:00,-00.30.00.0",
        "82.5deg,-30arcmin",
    ],
)
def test_coordinates_keep_the_sign_of_minus_zero(text):
    place = q.parse_coordinates(text)
    assert (place.ra.deg, place.dec.deg) == pytest.approx((82.5, -0.5))


def test_galactic_longitudes_are_never_hours():
    assert q.parse_coordinates("05:30:00,1", "galactic").l.deg == pytest.approx(5.5)
    assert q.parse_coordinates("05:30:00,1", Galactic()).l.deg == pytest.approx(5.5)


PIECES = [
    *"0123456789.,:~-+xe/ ()*^'°é\n\0",
    "deg",
    "h",
    "m",
    "s",
    "GeV",
    "klambda",
    "inf",
    "nan",
    "1e400",
    "2012-06-03T",
]
PARSERS = [
    q.parse_angle,
    energies,
    q.parse_uv_range,
    q.parse_time_range,
    q.parse_size,
    q.parse_slice,
    q.parse_coordinates,
    q.parse_ids,
]


@pytest.mark.parametrize("parser", PARSERS)
@seeded
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_is_read_or_refused(parser, text):
    with suppress(InputError):
        assert "nan" not in str(parser(text))
