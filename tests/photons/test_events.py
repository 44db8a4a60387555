import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from hypothesis import given, settings
from hypothesis import strategies as st
from photon_files import assembled, image, observed, table, tangent, uniform_events, write

from csi_imaging import InputError, image_photons
from csi_imaging.data.photons.intervals import Intervals
from csi_imaging.io.photons import events as reader
from csi_imaging.journal import recording
from csi_imaging.workflows.photons import plan as photon_plan
from csi_imaging.workflows.photons.sources import read_source

GRID = {"center": "83,22", "size": 32, "scale": "0.1deg"}
PIXELS = {"TCTYP1": "RA---TAN", "TCRPX1": 100, "TCRVL1": 83.0, "TCDLT1": -0.01}
PIXELS |= {"TCTYP2": "DEC--TAN", "TCRPX2": 200, "TCRVL2": 22.0, "TCDLT2": 0.01}


def first_place(path):
    return next(iter(read_source(path).chunks())).places[0]


@pytest.mark.parametrize(
    ("cards", "columns", "frame"),
    [
        ({}, {"ra": [83.0], "dec": [22.0]}, {"frame": "icrs"}),
        ({}, {"RA": (np.radians([83]), "rad"), "DEC": (np.radians([22]), "rad")}, {"frame": "icrs"}),
        ({}, {"ra": [1.4], "dec": [0.4], "RA": [83.0], "DEC": [22.0]}, {"frame": "icrs"}),
        ({"EQUINOX": 1950}, {"RA": [83.0], "DEC": [22.0]}, {"frame": "fk4"}),
        (
            {"RADECSYS": "FK5", "EQUINOX": 1975.0},
            {"RA": [83.0], "DEC": [22.0]},
            {"frame": "fk5", "equinox": "J1975"},
        ),
        ({}, {"L": [83.0], "B": [22.0]}, {"frame": "galactic"}),
        (PIXELS, {"x": [100.0], "y": [200.0]}, {"frame": "icrs"}),
        (PIXELS | {"RADECSYS": "FK4"}, {"X": [100.0], "Y": [200.0]}, {"frame": "fk4"}),
    ],
)
def test_positions_in_every_form(tmp_path, cards, columns, frame):
    place = first_place(write(tmp_path / "e.fits", table("EVENTS", cards, **columns)))
    assert place.icrs.separation(SkyCoord(83, 22, unit="deg", **frame).icrs).arcsec < 0.01


def test_rejected_events_and_null_positions_are_left_out(tmp_path):
    rejected = table("REJEVT", PIXELS | {"HDUCLAS1": "EVENTS"}, X=[100] * 9, Y=[200] * 9)
    accepted = table("STDEVT", PIXELS | {"TNULL1": 101}, X=[100, 101, 102], Y=[200] * 3)
    assembly = assembled(write(tmp_path / "e.fits", rejected, accepted), **GRID)
    assert (assembly.used, +assembly.dropped) == (2, {"without a position": 1})


def test_whole_pixel_numbers_leave_no_stripes_on_a_grid_out_of_step(tmp_path):
    x, y = np.repeat(np.indices((60, 60)).reshape(2, -1), 20, axis=1) + np.array([[70], [170]])
    path = write(tmp_path / "e.fits", table("EVENTS", PIXELS, X=x, Y=y))
    columns = observed(path, center="83,22", size=30, scale="0.015deg").counts.sum(axis=0)
    assert columns.std() < 0.03 * columns.mean()


def test_chunks_give_the_same_counts_as_numpy(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK", 300)
    events = uniform_events()
    kept = events.data[events.data["ENERGY"] >= 4]
    x, y = tangent().world_to_pixel_values(kept["RA"], kept["DEC"])
    expected = np.histogram2d(y, x, [np.arange(33) - 0.5] * 2)[0]
    assert np.array_equal(
        observed(write(tmp_path / "e.fits", events), energy="4000MeV:", **GRID).counts, expected
    )


def test_each_chip_has_its_own_good_times(tmp_path):
    cards = {
        "DSTYP1": "time",
        "DSREF1": ":GTI3",
        "2DSREF1": ":GTI7",
        "DSTYP2": "ccd_id",
        "DSVAL2": "3:3",
        "2DSVAL2": "7:7",
    }
    events = uniform_events(cards=cards, ccd_id=np.tile([3, 7], 1000))
    intervals = [
        table("GTI", {"EXTVER": chip}, START=[0.0], STOP=[stop]) for chip, stop in ((3, 10.0), (7, 50.0))
    ]
    assert assembled(write(tmp_path / "e.fits", events, *intervals), **GRID).used == 100 + 500


@pytest.mark.parametrize("time", ["20s~60s", "2023-02-25T00:00:20~2023-02-25T00:01:00"])
def test_a_time_range_cuts_events_and_exposure_alike(tmp_path, time):
    events = uniform_events(cards={"MJDREF": 60000.0, "TIMESYS": "UTC"})
    path = write(tmp_path / "e.fits", events, table("GTI", START=[50.0, 0.0], STOP=[100.0, 30.0]))
    whole, part = (observed(path, exposure="1e10cm2s", time=each, **GRID) for each in (None, time))
    assert (whole.counts.sum(), part.counts.sum()) == (1600, 400)
    assert part.exposure == pytest.approx(whole.exposure / 4, rel=1e-6)


def test_events_outside_the_exposures_good_times_are_dropped(tmp_path):
    path = write(tmp_path / "e.fits", uniform_events(), table("GTI", START=[0.0], STOP=[100.0]))
    exposure = image(
        tmp_path / "x.fits", np.ones((32, 32)), tangent(), table("GTI", START=[0.0], STOP=[25.0])
    )
    assert assembled(path, exposure=exposure).used == 500


def test_a_selection_cone_ends_the_data_whatever_the_exposure(tmp_path):
    events = uniform_events(cards={"DSTYP1": "POS(RA,DEC)", "DSVAL1": "CIRCLE(83,22,1)"})
    used = observed(write(tmp_path / "e.fits", events), exposure=1e11, **GRID).used
    radius = np.hypot(*np.indices((32, 32)) - 15.5) / 10
    assert used[radius < 0.9].all()
    assert not used[radius > 0.95].any()


@pytest.mark.parametrize(
    ("telescope", "instrument", "energy", "first", "last"),
    [
        ("NuSTAR", "FPMA", "3keV:10keV", 35, 209),
        ("CHANDRA", "ACIS", "0.5keV:7keV", 35, 479),
        ("SWIFT", "XRT", "0.3keV:2keV", 30, 199),
        ("ROSAT", "PSPCB", "0.515keV:2.015keV", 52, 201),
        ("SUZAKU", "XIS1", "365eV:730eV", 100, 199),
        ("IXPE", "GPD", "2keV:8keV", 50, 199),
        ("XMM", "EPN", "200eV:400eV", 200, 400),
    ],
)
def test_energies_select_a_missions_channels(tmp_path, telescope, instrument, energy, first, last):
    channels = np.repeat(np.arange(500), 1 + np.arange(500) // 50)
    cards = PIXELS | {"TELESCOP": telescope, "INSTRUME": instrument}
    x = np.full(len(channels), 100.0)
    path = write(tmp_path / "e.fits", table("EVENTS", cards, X=x, Y=2 * x, PI=(channels, "chan")))
    assert assembled(path, energy=energy, **GRID).used == np.sum((channels >= first) & (channels <= last))


@pytest.mark.parametrize(("telescope", "instrument"), [("CHANDRA", "HRC"), ("ROSAT", "HRI"), ("", "")])
def test_channels_of_no_fixed_width_are_not_taken_for_energies(tmp_path, telescope, instrument):
    cards = PIXELS | {"TELESCOP": telescope, "INSTRUME": instrument}
    path = write(tmp_path / "e.fits", table("EVENTS", cards, X=[100.0], Y=[200.0], PI=[7]))
    with pytest.raises(InputError, match="--pi"):
        assembled(path, energy="1keV:2keV", **GRID)


def test_the_defaults_are_said_aloud(tmp_path):
    with recording() as journal:
        assembly = assembled(write(tmp_path / "e.fits", uniform_events()))
    assert (assembly.used, assembly.unit.flux) == (2000, "count")
    assert all(
        any(note.startswith(f"No {what}") for note in journal.notes)
        for what in ("exposure", "PSF", "background")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy": "1:5"}, "has no unit"),
        ({"energy": "1TeV:"}, "2,000 outside the energy range"),
        ({"pi": "1:5"}, "no PI column"),
        ({"time": "2020-01-01~2021-01-01"}, "not tied to dates"),
        ({"center": "200,-40"}, "No event lies near"),
        ({"size": 10**6}, r"largest that fits is --size \d+"),
        ({"nside": 2**15}, r"largest that fits is --nside \d+"),
        ({"nside": 48}, "power of 2"),
        ({"nside": 16, "size": 32}, "one kind"),
        ({"size": 2}, "at least 4"),
        ({"psf": "0.1"}, "has no unit"),
        ({"psf": ["1deg", "2deg"]}, "once for each"),
        ({"exposure": "-1"}, "not positive"),
        ({"exposure": "absent.fits"}, "no file"),
        ({"frame": "fk7"}, "not a frame"),
        ({"max_offset": "1deg"}, "GADF"),
        ({"index": float("nan")}, "--index"),
    ],
)
def test_refusals(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        assembled(write(tmp_path / "e.fits", uniform_events()), **options)


def test_one_file_cannot_be_given_twice(tmp_path):
    path = write(tmp_path / "e.fits", uniform_events())
    with pytest.raises(InputError, match="twice"):
        assembled([path, tmp_path / ".." / tmp_path.name / "e.fits"])


SPANS = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)


@settings(deadline=None, derandomize=True, database=None)
@given(SPANS, SPANS)
def test_intervals_behave_as_sets(first, second):
    one, other = (Intervals.of(*np.array(spans, float).reshape(-1, 2).T) for spans in (first, second))
    times = np.arange(21) + 0.5
    a, b = (
        np.array([any(start < t < stop for start, stop in spans) for t in times]) for spans in (first, second)
    )
    assert np.array_equal((one & other).holds(times), a & b)
    assert (one | other).duration == np.sum(a | b)


def test_a_resumed_run_does_not_go_through_the_events_again(tmp_path, monkeypatch):
    def interrupt(step):
        raise KeyboardInterrupt

    monkeypatch.setattr(photon_plan, "WORTH_KEEPING", 0)
    path = write(tmp_path / "e.fits", uniform_events())
    options = {"energy": "4GeV:", "size": 16, "max_iterations": 2, "samples": 2}
    unbroken = image_photons(path, **options)
    options |= {"checkpoint": tmp_path / "kept", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        image_photons(path, progress=interrupt, **options)
    for name in ("survey", "binned"):
        monkeypatch.delattr(photon_plan, name)
    resumed = image_photons(path, **options)
    assert np.array_equal(resumed.images["counts"].data, unbroken.images["counts"].data)
    for key in ("grid", "dropped", "energy_kev"):
        assert resumed.summary[key] == unbroken.summary[key]
    assert resumed.summary["dropped"]["outside the energy range"] == 667
