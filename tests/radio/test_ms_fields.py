"""The ways in which a Measurement Set moves or offsets its centre."""

import shutil

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK5, TETE, BarycentricMeanEcliptic, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from radio_files import (
    ARCSEC,
    CENTRE,
    EAST,
    FLUX,
    LATE,
    NORTH,
    ROWS,
    START,
    STEP,
    TIMES,
    cells_of,
    flux_at_source,
    free_column,
    measurement_set,
    only_field,
    point,
    put,
    read,
)
from radio_helpers import editing, kept

from csi_imaging import InputError, describe, dirty_image
from csi_imaging.data.directions import Direction

tables = pytest.importorskip("casacore.tables")
DIRECTIONS = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
DAY = START / 86_400


def direct(ms, angles, frame="ICRS", columns=DIRECTIONS):
    """`angles` is (fields, orders, 2), in radians."""
    with editing(ms / "FIELD") as table:
        for name in columns:
            table.putcol(name, np.array(angles, float))
            table.putcolkeyword(name, "MEASINFO", {"type": "direction", "Ref": frame})


def follow(ms, numbers):
    with editing(ms / "FIELD") as table:
        table.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
        table.putcol("EPHEMERIS_ID", np.array(numbers))


def ephemeris(ms, number=0, name="Ceres", ra=75.0, system="ICRF/ICRS", unit="deg", day=DAY):
    """At (ra, −50°) on `day`, and moving east by 0.2° of RA a day."""
    steps, scale = np.arange(-1.55, 2, 0.1), u.deg.to(unit)
    columns = {"MJD": day + steps, "RA": (ra + 0.2 * steps) % 360 * scale, "DEC": (0 * steps - 50) * scale}
    layout = tables.maketabdesc([tables.makescacoldesc(key, 0.0, keywords={"UNIT": unit}) for key in columns])
    with tables.table(
        str(ms / f"FIELD/EPHEM{number}_{name}_1.tab"), layout, nrow=len(steps), ack=False
    ) as table:
        table.putkeywords({"NAME": name, "posrefsys": system})
        for key, values in columns.items():
            table.putcol(key, values)


def moving(path, offsets=((0, 0),), numbers=None, changes=(), **track):
    ms = measurement_set(path, fields=len(offsets), **dict(changes))
    direct(ms, np.array(offsets)[:, None] * ARCSEC)
    follow(ms, numbers or [0] * len(offsets))
    ephemeris(ms, **track)
    return ms


def apart(direction, ra, dec):
    """In arcseconds."""
    return direction.separation(Direction(*np.radians([ra, dec]), direction.equator)) / ARCSEC


@pytest.mark.parametrize(
    ("track", "system"),
    [
        ({}, "ICRS"),
        ({"ra": 0.0, "unit": "rad"}, "ICRS"),
        ({"system": "ICRF/J2000.0"}, "FK5"),
        ({"system": "FK4/B1950.0"}, "FK4"),
    ],
)
def test_a_body_is_drawn_where_it_was_first_seen(tmp_path, track, system):
    ms = moving(tmp_path / "a.ms", **track)
    field = only_field(ms)
    assert apart(field.centre, track.get("ra", 75), -50) < 0.01 and field.pointing == field.centre
    assert field.centre.equator.system == system
    assert flux_at_source(ms) == pytest.approx(FLUX, rel=1e-4)


def test_a_mosaic_on_a_body_keeps_its_offsets_as_the_body_moves(tmp_path):
    values = np.where(LATE[:, None, None], point(east=EAST - 20 * ARCSEC, north=NORTH - 4 * ARCSEC), point())
    ms = moving(tmp_path / "a.ms", [(0, 0), (20, 4)], changes={"values": values})
    assert flux_at_source(ms, center="75,-50", primary_beam="none") == pytest.approx(FLUX, rel=1e-3)


def test_days_of_one_body_add_up(tmp_path):
    first = moving(tmp_path / "a.ms")
    second = moving(tmp_path / "b.ms", changes={"times": TIMES + 86_400, "values": 2 * point()})
    assert flux_at_source([first, second]) == pytest.approx(1.5 * FLUX, rel=1e-4)


@pytest.mark.parametrize("other", [10, -1])
def test_a_body_makes_no_mosaic_with_another_or_with_the_stars(tmp_path, other):
    ms = moving(tmp_path / "a.ms", [(0, 0), (0, 0) if other > 0 else (75 * 3600, -50 * 3600)], [0, other])
    ephemeris(ms, 10, "Vesta")
    with pytest.raises(InputError, match="different objects"):
        dirty_image(ms, field="0,1")
    assert "--field" in describe(ms).command
    assert flux_at_source(ms, field=1) == pytest.approx(FLUX, rel=1e-4)


def test_an_ephemeris_that_is_missing_or_of_other_days(tmp_path):
    with pytest.raises(InputError, match="does not cover 2020-05-31"):
        read(moving(tmp_path / "a.ms", day=DAY + 30))
    ms = moving(tmp_path / "b.ms", [(0, 0), (0, 0)], [0, 1])
    with pytest.raises(InputError, match=r"EPHEM1_\*.tab is missing"):
        read(ms)
    assert only_field(ms, field=0).body == "Ceres"
    follow(ms := measurement_set(tmp_path / "c.ms"), [0])
    assert only_field(ms).centre == CENTRE and "taken as a position" in read(ms)[1]


def test_pieces_of_a_polynomial_make_one_track(tmp_path):
    ms, rate = measurement_set(tmp_path / "a.ms", fields=2), 0.05 * ARCSEC
    direct(
        ms, [[[CENTRE.ra, CENTRE.dec - 1000 * rate], [0, rate]], [[CENTRE.ra, CENTRE.dec + 1e-3], [rate, 0]]]
    )
    put(ms / "FIELD", NUM_POLY=[1, 1], TIME=np.array([START - 1000, START + 4 * STEP]), NAME=["comet"] * 2)
    assert all(apart(field.centre, 75, -50) < 1e-6 for field, _ in read(ms)[0].survey.fields)
    assert flux_at_source(ms) == pytest.approx(FLUX, rel=1e-4)


def test_the_sun_at_an_equinox(tmp_path):
    """In March 2000 it passed the origin of J2000, but for aberration and nutation."""
    ms = measurement_set(tmp_path / "a.ms", times=TIMES - START + 86_400 * Time("2000-03-20T07:35").mjd)
    direct(ms, [[[0, 0]]], "SUN")
    assert apart(only_field(ms).centre, 0, 0) < 30 and only_field(ms).body == "Sun"


@pytest.mark.parametrize(
    ("frame", "theirs"),
    [
        ("GALACTIC", "galactic"),
        ("SUPERGAL", "supergalactic"),
        ("ECLIPTIC", BarycentricMeanEcliptic()),
        ("JMEAN", FK5(equinox=Time(DAY, format="mjd", scale="tt"))),
    ],
)
def test_other_frames_are_converted_and_their_uvw_turned(tmp_path, frame, theirs):
    centre = CENTRE.coordinates()
    there = centre.transform_to(theirs)
    source = centre.spherical_offsets_by(EAST * u.rad, NORTH * u.rad).transform_to(theirs)
    angle, distance = there.position_angle(source).rad, there.separation(source).rad
    ms = measurement_set(tmp_path / "a.ms")
    direct(ms, [[[there.spherical.lon.rad, there.spherical.lat.rad]]], frame)
    assert apart(only_field(ms).centre, 75, -50) < 0.05
    assert flux_at_source(ms) == pytest.approx(FLUX, rel=1e-4)
    put(ms, DATA=point(east=distance * np.sin(angle), north=distance * np.cos(angle)))
    with editing(ms) as table:
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": frame})
    assert flux_at_source(ms) == pytest.approx(FLUX, rel=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_apparent_places_equal_astropys(tmp_path):
    with iers.conf.set_temp("auto_download", False):
        apparent = CENTRE.coordinates().transform_to(TETE(obstime=Time(DAY, format="mjd", scale="tt")))
    direct(ms := measurement_set(tmp_path / "a.ms"), [[[apparent.ra.rad, apparent.dec.rad]]], "APP")
    assert apart(only_field(ms).centre, 75, -50) < 0.01


def test_directions_in_degrees(tmp_path):
    direct(ms := measurement_set(tmp_path / "a.ms"), [[[75, -50]]])
    with editing(ms / "FIELD") as table:
        for name in DIRECTIONS:
            table.putcolkeyword(name, "QuantumUnits", ["deg", "deg"])
    assert apart(only_field(ms).pointing, 75, -50) < 1e-6


def beams(ms, offsets, **columns):
    """The FEED table gets six rows for each offset, which is in degrees."""
    with editing(ms / "FEED") as table:
        for _ in offsets[1:]:
            table.copyrows(table, nrow=6)
    cells = np.radians(offsets)[:, None].repeat(2, axis=1).repeat(6, axis=0)
    put(ms / "FEED", BEAM_OFFSET=cells, **{name: np.repeat(values, 6) for name, values in columns.items()})


@pytest.mark.parametrize(
    "columns",
    [
        {"FEED_ID": [0, 7]},
        {"FEED_ID": [7, 7], "SPECTRAL_WINDOW_ID": [1, 0]},
        {"FEED_ID": [7, 7], "TIME": [START - 200, START + 9000], "INTERVAL": [100.0, 20_000.0]},
    ],
    ids=["feed", "window", "time"],
)
def test_an_askap_beam_lies_at_its_own_offset(tmp_path, columns):
    ms = measurement_set(tmp_path / "a.ms", telescope="ASKAP", values=point() / 2)
    beams(ms, [(1, 1), (2, -1.5)], **columns)
    put(ms, FEED1=np.full(ROWS, 7), FEED2=np.full(ROWS, 7))
    expected = SkyCoord(75, -51.5, unit="deg").directional_offset_by(-90 * u.deg, 2 * u.deg)
    assert apart(only_field(ms).centre, expected.ra.deg, expected.dec.deg) < 1e-6
    _, values, weights = kept(read(ms)[0])
    np.testing.assert_allclose([np.abs(values), weights], [[FLUX] * 3 * ROWS, [25] * 3 * ROWS], rtol=1e-6)


@pytest.mark.parametrize(
    ("centred", "columns", "warns"),
    [
        ("in part", {"DATA": 0.5}, True),
        ("wholly", {"DATA": 0.5}, True),
        ("wholly", {"DATA": 0.5, "CORRECTED_DATA": 1}, False),
        ("wholly", {"DATA": 1, "INSTRUMENT_DATA": 0.5}, False),
        ("without a trace", {"DATA": 1}, True),
        (None, {"DATA": 0.5, "CORRECTED_DATA": 1}, False),
        (None, {"DATA": 0.45, "CORRECTED_DATA": 0.5}, False),
    ],
)
def test_askap_sets_are_converted_once(tmp_path, centred, columns, warns):
    ms = measurement_set(tmp_path / "a.ms", telescope="ASKAP")
    for name, factor in columns.items():
        free_column(ms, name, cells_of(factor * point()))
    direct(ms, np.radians([[[75, -51]]]))
    if centred in ("in part", "wholly"):
        shutil.copytree(ms / "FIELD", ms / "FIELD_OLD")
    if centred:
        direct(ms, np.radians([[[75, -50]]]))
    if centred in (None, "in part"):
        beams(ms, [(0, 1)])
    assert flux_at_source(ms, center="75,-50") == pytest.approx(FLUX, rel=1e-4)
    assert ("Warning" in read(ms)[1]) == warns


def test_elsewhere_an_offset_moves_the_beam_alone(tmp_path):
    beams(ms := measurement_set(tmp_path / "a.ms"), [(0, 0.1)])
    assert only_field(ms).pointing == CENTRE and "turns on the sky" in read(ms)[1]
    put(ms / "ANTENNA", MOUNT=["equatorial"] * 6)
    assert only_field(ms).centre == CENTRE and apart(only_field(ms).pointing, 75, -49.9) < 1e-6
    put(ms / "FEED", BEAM_OFFSET=np.tile([[1e-4, 0], [-1e-4, 0]], (6, 1, 1)))  # a squint
    assert only_field(ms).pointing == CENTRE and not read(ms)[1]


@pytest.mark.parametrize(("dec", "warns"), [(-50.001, False), (-50.1, True)])
def test_antennas_that_point_elsewhere_get_a_warning(tmp_path, dec, warns):
    ms = measurement_set(tmp_path / "a.ms")
    with editing(ms / "POINTING") as table:
        table.addrows(1)
        table.putcell("DIRECTION", 0, np.radians([[75, dec]]))
    assert ("POINTING table" in read(ms)[1]) == warns
