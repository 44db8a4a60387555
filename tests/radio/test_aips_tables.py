"""The tables and cards of a UVFITS file that change what its data mean."""

import numpy as np
import pytest
from radio_files import (
    FIRST,
    FLUX,
    FREQUENCIES,
    LATE,
    ROWS,
    SECOND,
    TIMES,
    UVW,
    aips_table,
    flux_at_source,
    only_field,
    point,
    read,
    uvfits,
)
from radio_helpers import LIGHT, kept

from csi_imaging import describe
from csi_imaging.data.radio.planes import planes_of

DAYS = TIMES / 86_400 % 1
TWO_IFS = {"FRQSEL": ("J", [1]), "IF_FREQ": ("2D", [[0, 1e8]]), "CH_WIDTH": ("2E", [[1e7, 1e7]])}
FORMATS = {"SOURCE": "J", "SUBARRAY": "J", "FREQ_ID": "J", "ANTS": "2J", "TIME_RANGE": "2E", "IFS": "2J"}
FORMATS |= {"CHANS": "2J", "PFLAGS": "4X"}
EVERYTHING = dict(zip(FORMATS, [0, 0, -1, [0, 0], [0, 0], [1, 0], [1, 0], [1, 1, 1, 1]], strict=True))
FOUR = (FIRST == 3) | (SECOND == 3)


def flag_table(*entries, version=1):
    columns = {
        name: (form, [(EVERYTHING | entry)[name] for entry in entries]) for name, form in FORMATS.items()
    }
    return aips_table("FG", version, **columns)


def source_table(cards=(), **columns):
    places = {"RAEPO": ("D", [75, 75]), "DECEPO": ("D", [-50, -50]), "EPOCH": ("D", [2000, 2000])}
    return aips_table(
        "SU", 1, cards, **{"ID._NO.": ("J", [1, 2])}, SOURCE=("8A", ["a", "b"]), **places, **columns
    )


def flagged(path):
    """By row, IF and channel."""
    found = np.ones((ROWS, 2, 3), bool)
    for chunk in read(path)[0]:
        found[chunk.file_rows, chunk.window.id] = chunk.weights == 0
    return found


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"ANTS": [4, 0]}, np.s_[FOUR]),
        ({"ANTS": [0, 4]}, np.s_[FOUR]),
        ({"ANTS": [4, 2]}, np.s_[FOUR & (FIRST == 1)]),
        ({"ANTS": [4, 4]}, np.s_[:0]),
        ({"ANTS": [4, 0], "SUBARRAY": 1}, np.s_[FOUR]),
        ({"SUBARRAY": 2}, np.s_[:0]),
        ({"SOURCE": 2}, np.s_[LATE]),
        ({"TIME_RANGE": DAYS[[15, 30]]}, np.s_[15:45]),
        ({"IFS": [2, 2], "CHANS": [2, 0]}, np.s_[:, 1, 1:]),
        ({"IFS": [0, 0], "CHANS": [1, 2], "FREQ_ID": 1}, np.s_[:, :, :2]),
        ({"ANTS": [4, 0], "PFLAGS": [0, 1, 0, 0]}, np.s_[FOUR]),
        ({"PFLAGS": [0, 0, 1, 1]}, np.s_[:0]),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_each_kind_of_flag(tmp_path, entry, expected):
    mask = np.zeros((ROWS, 2, 3), bool)
    mask[expected] = True
    path = uvfits(tmp_path / "a", [aips_table("FQ", **TWO_IFS), flag_table(entry)], ifs=2, fields=2)
    np.testing.assert_array_equal(flagged(path), mask)


@pytest.mark.parametrize("date", ["2020-05-29", "29/05/20", "2020-05-29T13:00:00"])
def test_the_newest_flags_count_from_the_reference_date(tmp_path, date):
    tables = [flag_table({"TIME_RANGE": [DAYS[60] + 2, 99]}, version=2), flag_table({"ANTS": [4, 0]})]
    path = uvfits(tmp_path / "a", [aips_table("FQ", **TWO_IFS), *tables], {"DATE-OBS": date}, ifs=2)
    np.testing.assert_array_equal(flagged(path).any(axis=(1, 2)), LATE)


def test_a_flagged_hand_leaves_the_other(tmp_path):
    path = uvfits(tmp_path / "a", [flag_table({"PFLAGS": [1, 0, 0, 0]})], {"CRVAL3": -5.0})
    assert flux_at_source(path) == pytest.approx(1.1 * FLUX, rel=1e-4)


def test_each_source_and_if_has_its_own_offset(tmp_path):
    offsets = np.array([[2e8, 1e8], [-3e8, -4e8]])  # With the FQ table's, both IFs of a source coincide.
    values = np.where(LATE[:, None, None], point(FREQUENCIES - 3e8), point(FREQUENCIES + 2e8))
    tables = [aips_table("FQ", **TWO_IFS), source_table(FREQOFF=("2D", offsets))]
    path = uvfits(tmp_path / "a", tables, ifs=2, fields=2, values=values)
    assert flux_at_source(path, primary_beam="none") == pytest.approx(FLUX, rel=1e-4)
    assert read(path, field="b")[0].survey.band.frequency == pytest.approx(2.71e9)


def test_the_older_table_of_ifs_and_a_sources_pointing(tmp_path):
    older = aips_table("CH", **{"IF_NO.": ("I", [2, 1])}, FREQUENCY_OFFSET=("D", [5e7, 0]))
    sources = source_table(RAOBS=("D", [75, 0]), DECOBS=("D", [-50.01, 0]))
    path = uvfits(tmp_path / "a", [older, sources], ifs=2, fields=2)
    assert [window.frequencies[0] for window in read(path)[0].survey.windows] == [3e9, 3.05e9]
    assert np.degrees([only_field(path, field=n).pointing.dec for n in "ab"]) == pytest.approx([-50.01, -50])


def test_calibration_tables_are_named(tmp_path):
    tables = [aips_table(kind, TIME=("D", rows)) for kind, rows in {"CL": [0], "BP": [0], "SN": []}.items()]
    assert (
        "not applied: BP (bandpasses), CL (gains). " in describe(uvfits(tmp_path / "a", tables)).oddities[0]
    )


REST = 3.0102e9
LINE = {"RESTFREQ": REST, "ALTRPIX": 2.0, "ALTRVAL": 5e3}


@pytest.mark.parametrize(
    ("cards", "frame", "middle"),
    [
        (LINE | {"VELREF": 257}, "LSRK", REST * (1 - 5e3 / LIGHT)),
        (LINE | {"VELREF": 258, "SPECSYS": "TOPOCENT"}, "BARYCENT", REST * (1 - 5e3 / LIGHT)),
        (LINE | {"VELREF": 257, "ALTRVAL": 0.0}, "LSRK", REST),
        (
            {"RESTFREQ": 3.3e9, "ALTRPIX": 2.0, "ALTRVAL": 2.89e7, "VELREF": 2},
            "BARYCENT",
            3.3e9 / (1 + 2.89e7 / LIGHT),
        ),
        (LINE | {"VELREF": 257, "SPECSYS": "LSRK"}, "LSRK", 3.01e9),
        (LINE | {"VELREF": 259}, "TOPOCENT", 3.01e9),
        (LINE | {"VELREF": 257, "ALTRVAL": 9e5}, "TOPOCENT", 3.01e9),
        ({"RESTFREQ": REST, "VELREF": 257}, "TOPOCENT", 3.01e9),
        ({"CTYPE4": "FREQ-HEL"}, "BARYCENT", 3.01e9),
        ({"CUNIT4": "GHz", "CRVAL4": 3.0, "CDELT4": 0.01}, "TOPOCENT", 3.01e9),
    ],
)
def test_the_frame_of_the_frequencies(tmp_path, cards, frame, middle):
    observation, _ = read(uvfits(tmp_path / "a", cards=cards), channels="1:2")
    (plane,) = planes_of(observation.survey, 1)
    assert (plane.band.frame, plane.band.frequency) == (frame, pytest.approx(middle, abs=1))
    np.testing.assert_allclose(kept(observation)[0], UVW * 3.01e9 / LIGHT, rtol=1e-12)


def test_velocities_of_the_source_table(tmp_path):
    columns = {"LSRVEL": ("D", [1e4, -2e4]), "RESTFREQ": ("D", [3e9, 3.0001e9])}
    path = uvfits(tmp_path / "a", [source_table({"VELTYP": "LSR", "VELDEF": "RADIO"}, **columns)], fields=2)
    for name, velocity in zip("ab", columns["LSRVEL"][1], strict=True):
        (window,) = read(path, field=name)[0].survey.windows
        assert window.frame == "LSRK"
        assert LIGHT * (1 - window.frequencies[0] / window.rest_frequency) == pytest.approx(velocity)


def test_dm_tau_starts_at_its_stated_velocity(real_data):
    observation, _ = read(next((real_data / "radio/sma-dmtau").glob("*.fits")))
    bands = [plane.band for plane in planes_of(observation.survey, 9)]
    velocities = [LIGHT * (1 - band.frequency / band.rest_frequency) for band in bands[::-1]]
    assert velocities == pytest.approx(3826.75 + 550 * np.arange(9), abs=0.5) and bands[0].frame == "LSRK"
