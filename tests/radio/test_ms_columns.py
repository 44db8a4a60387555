"""Columns and data descriptions that are only partly usable, and data that are dead."""

import numpy as np
import pytest
from radio_files import (
    FIRST,
    FLUX,
    LATE,
    ROWS,
    SECOND,
    SHAPE,
    cells_of,
    dirty,
    flux_at_source,
    free_column,
    measurement_set,
    point,
    put,
    read,
    second_window,
    uvfits,
)
from radio_helpers import editing, kept

from csi_imaging import InputError, describe
from csi_imaging.data.radio import visibilities

MANAGERS = ["StandardStMan", "TiledShapeStMan"]
MIDDLE = (np.arange(ROWS) > 10) & (np.arange(ROWS) < 40)


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "a.ms")


@pytest.mark.parametrize("manager", MANAGERS)
@pytest.mark.parametrize("filled", [LATE, MIDDLE, ~MIDDLE, np.arange(ROWS) % 3 == 1], ids=range(4))
def test_calibrated_rows_are_never_mixed_with_raw_ones(ms, filled, manager):
    put(ms, DATA=7 * point())
    free_column(ms, "CORRECTED_DATA", cells_of(point(), filled), manager)
    observation, said = read(ms, channels="1:")
    (chunk,) = observation
    assert chunk.file_rows.tolist() == np.flatnonzero(filled).tolist()
    assert chunk.antennas[:, 1].tolist() == SECOND[filled].tolist()
    np.testing.assert_allclose(chunk.values, point()[filled, 1:].mean(axis=2), rtol=1e-6)
    assert "Warning: a.ms: Left out rows in which CORRECTED_DATA is empty" in said


@pytest.mark.parametrize(
    "other", [None, np.zeros((3, 2)), np.full((3, 2), np.nan), np.ones((5, 2))], ids=range(4)
)
@pytest.mark.parametrize("flag", ["spw", "field"])
def test_the_column_is_chosen_for_the_selected_rows(tmp_path, other, flag):
    ms = measurement_set(tmp_path / "a.ms", fields=2, values=7 * point())
    second_window(ms)
    rest = {} if other is None else cells_of([other.astype(complex)] * ROWS, LATE)
    free_column(ms, "CORRECTED_DATA", cells_of(point(), ~LATE) | rest)
    assert flux_at_source(ms) == pytest.approx(FLUX, rel=1e-4)
    assert "Warning" not in read(ms, **{flag: 0})[1]
    observation, said = read(ms, **{flag: 1})
    np.testing.assert_allclose(np.abs(kept(observation)[1]), 7 * FLUX, rtol=1e-6)
    assert "Warning: a.ms: Using DATA, which may be uncalibrated" in said


def test_a_column_that_is_asked_for_has_no_substitute(ms):
    free_column(ms, "CORRECTED_DATA", {})
    with pytest.raises(InputError, match=r"CORRECTED_DATA of .* holds nothing.*one of DATA"):
        read(ms, data_column="corrected")


def test_a_copy_of_data_is_pointed_out_and_any_name_is_a_name(ms):
    second_window(ms)
    free_column(ms, "CORRECTED_DATA", cells_of(point() * np.where(LATE, 1, 2)[:, None, None]))
    assert "no calibration applied, for field 0 in window 1 " in read(ms)[1]
    free_column(ms, name := "DATA) || (T", cells_of(point(), LATE))
    assert read(ms, data_column=name)[0].survey.total.count == 3 * LATE.sum()


@pytest.mark.parametrize(
    ("columns", "weight", "words"),
    [
        ({"WEIGHT_SPECTRUM": np.ones((12, 2))}, 50, "WEIGHT_SPECTRUM has another shape"),
        ({"WEIGHT_SPECTRUM": np.ones((3, 4))}, 50, "WEIGHT_SPECTRUM has another shape"),
        ({"WEIGHT_SPECTRUM": np.ones((2, 3))}, 50, "WEIGHT_SPECTRUM has another shape"),
        ({"WEIGHT_SPECTRUM": np.zeros((3, 2))}, 50, "WEIGHT_SPECTRUM holds no weight"),
        ({"WEIGHT_SPECTRUM": np.full((3, 2), np.nan)}, 50, "WEIGHT_SPECTRUM holds no weight"),
        ({"WEIGHT_SPECTRUM": None, "SIGMA_SPECTRUM": np.full((3, 2), 0.5)}, 4, "Using SIGMA_SPECTRUM"),
        ({"WEIGHT": np.ones(4), "SIGMA": np.full(2, 0.25)}, 16, "Using SIGMA where WEIGHT has another"),
        ({"WEIGHT": np.zeros(2), "SIGMA": None}, 1, "Using 1 as the weight"),
    ],
)
def test_the_best_sound_weights_serve(ms, columns, weight, words):
    for name, cell in columns.items():
        free_column(ms, name, {} if cell is None else cells_of([cell] * ROWS))
    for options in ({}, {"channels": "1:2"}):
        observation, said = read(ms, **options)
        np.testing.assert_allclose(kept(observation)[2], 2 * weight, rtol=1e-6)
        assert words in said


@pytest.mark.parametrize("manager", MANAGERS)
def test_each_row_has_its_own_best_weights(ms, manager):
    stale = cells_of(np.ones((ROWS, 6, 2)), MIDDLE)
    free_column(ms, "WEIGHT_SPECTRUM", cells_of(np.full(SHAPE, 8.0), LATE) | stale, manager)
    (chunk,) = read(ms)[0]
    np.testing.assert_allclose(chunk.weights[:, 0], np.where(LATE, 16, 100), rtol=1e-6)


def test_weights_of_zero_stay_flags_where_the_column_is_in_use(ms, monkeypatch):
    monkeypatch.setattr(visibilities, "_SPAN", 3 * 20)
    free_column(ms, "WEIGHT_SPECTRUM", cells_of(np.ones(SHAPE) * LATE[:, None, None]))
    assert read(ms)[0].survey.dropped == {"no positive weight": 3 * ROWS // 2}


def test_flags_that_are_missing_or_misshapen(ms):
    one = np.arange(10).reshape(5, 2) == 9
    free_column(ms, "FLAG", {3: np.eye(3, 1, dtype=bool).repeat(2, 1), 4: one, 5: np.zeros((5, 2), bool)})
    observation, said = read(ms)
    assert observation.survey.dropped == {"flagged": 1 + 3} and "FLAG has another shape" in said


def test_a_faulty_description_costs_only_its_own_rows(ms):
    second_window(ms)
    with editing(ms / "POLARIZATION") as table:
        table.putcell("CORR_TYPE", 1, np.array([6, 7]))
        table.addrows(1)
    with editing(ms / "SPECTRAL_WINDOW") as table:
        table.addrows(1)
        table.putcell("CHAN_FREQ", 2, np.zeros(2))
    observation, said = read(ms)
    assert observation.survey.total.count == 3 * ROWS // 2 and "hold only RL, LR" in said
    with pytest.raises(InputError, match="only the correlations RL, LR"):
        read(ms, spw=1)
    with pytest.raises(InputError, match="not positive"):
        read(ms, spw=2)


ANTENNA = ((FIRST == 2) | (SECOND == 2))[:, None, None]
DEAD = {
    "antenna": ANTENNA,
    "one hand of an antenna": ANTENNA & [True, False],
    "an antenna for a while": ANTENNA & LATE[:, None, None],
    "one channel of one hand": ANTENNA & np.eye(3, 2, dtype=bool) & [True, False],
    "a moment": MIDDLE[:, None, None],
    "a channel": np.array([False, True, False])[:, None],
}


@pytest.mark.parametrize("write", [measurement_set, uvfits])
@pytest.mark.parametrize("fault", DEAD)
def test_dead_data_are_dropped(tmp_path, write, fault):
    dead = np.broadcast_to(DEAD[fault], SHAPE)
    observation, said = read(write(tmp_path / "a", values=np.where(dead, 0, point())))
    assert observation.survey.dropped.total() == dead.any(axis=2).sum()
    np.testing.assert_allclose(np.abs(kept(observation)[1]), FLUX, rtol=1e-6)
    assert "exactly zero" in said and said.endswith("antenna A02.") == (
        fault not in ("a moment", "a channel")
    )


def test_dirty_and_inspect_tell_of_a_dead_antenna(tmp_path):
    path = uvfits(tmp_path / "a", values=point() * ~ANTENNA)
    assert flux_at_source(path) == pytest.approx(FLUX, rel=1e-4)
    assert "A02" in dirty(path).warnings[1]
    assert "Unusable: 120 exactly zero" in describe(path).oddities


def test_a_dead_hand_leaves_the_other_and_a_chance_zero_is_a_measurement(tmp_path):
    assert flux_at_source(uvfits(tmp_path / "a", values=point() * [0, 1])) == pytest.approx(
        1.1 * FLUX, rel=1e-4
    )
    values = point()
    values[7, 1, 0] = 0
    observation, said = read(uvfits(tmp_path / "b", values=values))
    assert not observation.survey.dropped and not said


def test_a_set_of_zeros_has_a_psf_and_adds_nothing_to_others(tmp_path):
    empty = uvfits(tmp_path / "a", values=0 * point())
    result = dirty(empty)
    assert result.images["psf"].data.max() == pytest.approx(1, rel=1e-4) and "zero" in result.warnings[0]
    assert flux_at_source([empty, uvfits(tmp_path / "b")]) == pytest.approx(FLUX, rel=1e-4)
