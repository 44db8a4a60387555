import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits
from radio_helpers import LIGHT, arrays, editing, kept

from csi_imaging import InputError, Visibilities, dirty_image
from csi_imaging.data.radio.visibilities import Selection
from csi_imaging.io.radio.observations import read_observation
from csi_imaging.simulate.radio import simulate_radio
from csi_imaging.workflows.radio.describe import describe_visibilities
from csi_imaging.workflows.radio.options import selection_of

SMALL = {"size": 32, "antennas": 6, "times": 8, "channels": 4}
ROWS = 15 * 8


@pytest.fixture
def ms(tmp_path):
    pytest.importorskip("casacore.tables")
    return simulate_radio(tmp_path / "ms", **SMALL)[0]


@pytest.fixture
def uvfits(tmp_path):
    return simulate_radio(tmp_path / "uvfits", format="uvfits", **SMALL)[0]


def read(path, **options):
    return read_observation(path, selection_of(options))


def test_both_formats_hold_the_same_data(ms, uvfits):
    for first, second in zip(kept(read(ms)), kept(read(uvfits)), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-6)


def test_reading_leaves_the_files_alone(ms):
    def contents():
        return {path: path.read_bytes() for path in ms.rglob("*") if path.is_file()}

    before = contents()
    read(ms)
    assert contents() == before


def test_stokes_i_and_each_cause_of_a_drop(ms):
    with editing(ms) as table:
        data, flags, weights, second = (table.getcol(c) for c in ("DATA", "FLAG", "WEIGHT", "ANTENNA2"))
        weights[:] = 1, 3
        second[0] = 0
        flags[1, :3], flags[2, 0, 1] = True, True
        data[1], data[3, :2], weights[4], weights[5] = np.nan, np.inf, (0, -1), np.nan
        for name, values in {"DATA": data, "FLAG": flags, "WEIGHT": weights, "ANTENNA2": second}.items():
            table.putcol(name, values)
        table.putcell("FLAG_ROW", 6, True)
    observation = read(ms)
    assert observation.survey.dropped == {
        "autocorrelations": 4,
        "flagged": 3 + 4,
        "one hand unusable": 1,
        "not finite": 1 + 2 + 4,
        "no positive weight": 4,
    }
    _, values, weights = kept(observation)
    assert len(values) == 4 * ROWS - 23
    np.testing.assert_allclose(values[-4:], data[-1].mean(axis=1), rtol=1e-6)
    np.testing.assert_allclose(weights, 3, rtol=1e-6)


def test_identical_hands_count_once_and_a_lone_hand_serves(ms):
    with editing(ms) as table:
        data = table.getcol("DATA")
        table.putcol("DATA", data[..., [0, 0]])
        table.putcol("WEIGHT", np.full((ROWS, 2), 5.0))
    np.testing.assert_allclose(kept(read(ms))[2], 5, rtol=1e-6)
    with editing(ms) as table:
        table.putcol("DATA", data)
        table.putcol("FLAG", np.broadcast_to([True, False], data.shape).copy())
    _, values, weights = kept(read(ms))
    np.testing.assert_array_equal(values, data[..., 1].ravel())
    np.testing.assert_allclose(weights, 5)


def test_columns_are_preferred_only_when_filled(ms):
    from casacore import tables

    plain = kept(read(ms))
    with editing(ms) as table:
        table.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, ndim=2, valuetype="complex"))
        table.addcols(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
    np.testing.assert_array_equal(kept(read(ms))[1], plain[1])
    with editing(ms) as table:
        table.putcol("CORRECTED_DATA", 2 * table.getcol("DATA"))
        table.putcol("WEIGHT_SPECTRUM", np.broadcast_to(np.arange(1.0, 5)[:, None], (ROWS, 4, 2)).copy())
    np.testing.assert_allclose(kept(read(ms))[1], 2 * plain[1])
    np.testing.assert_allclose(kept(read(ms, channels="1:3"))[2][:2], [4, 6], rtol=1e-6)
    np.testing.assert_array_equal(kept(read(ms, data_column="data"))[1], plain[1])
    with pytest.raises(InputError, match="one of DATA, CORRECTED_DATA"):
        read(ms, data_column="MODEL_DATA")


def test_descriptions_map_to_windows(ms):
    with editing(ms / "SPECTRAL_WINDOW") as table:
        table.copyrows(table)
        table.putcell("CHAN_FREQ", 1, np.array([4e9, 3e9, 2e9, 1e9]))
    with editing(ms / "DATA_DESCRIPTION") as table:
        table.putcell("SPECTRAL_WINDOW_ID", 0, 1)
    (window,) = read(ms, spw=1).survey.windows
    assert window.frequencies.tolist() == [4e9, 3e9, 2e9, 1e9]
    with pytest.raises(InputError, match="matches no row"):
        read(ms, spw=0)


def test_rephasing_does_not_move_the_pointing(ms):
    with editing(ms / "FIELD") as table:
        table.putcol("PHASE_DIR", table.getcol("PHASE_DIR") + 1e-5)
    ((field, _),) = read(ms).survey.fields
    assert field.pointing.dec == pytest.approx(np.radians(40), abs=1e-12)
    assert field.centre.dec == pytest.approx(np.radians(40) + 1e-5, abs=1e-12)


def test_a_frame_that_moves_is_refused(ms):
    with editing(ms / "FIELD") as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": "AZEL"})
    with pytest.raises(InputError, match="AZEL"):
        read(ms)


@pytest.mark.parametrize("kind", ["ms", "uvfits"])
def test_selections(kind, request):
    path = request.getfixturevalue(kind)
    whole = read(path)
    uvw, values, _ = kept(whole)
    np.testing.assert_array_equal(kept(read(path, channels="1:3"))[1], values.reshape(-1, 4)[:, 1:3].ravel())
    lengths = np.hypot(uvw[:, 0], uvw[:, 1])
    np.testing.assert_array_equal(kept(read(path, uv_range="20klambda:"))[1], values[lengths >= 2e4])
    metres = np.hypot(*next(iter(whole)).uvw.T[:2])
    assert read(path, uv_range=":1km").survey.total.count == 4 * np.sum(metres <= 1000)
    assert read(path, antenna="!A02").survey.total.count == 4 * 8 * 10
    assert read(path, antenna="A00,A01,A05").survey.total.count == 4 * 8 * 3
    later = np.datetime64(whole.sources[0].date) + np.timedelta64(90, "m")
    assert read(path, time=f"~{later}").survey.total.count == 4 * 2 * 15
    assert read(path, field="mock").survey.total.count == 4 * ROWS
    for options in ({"field": 3}, {"spw": 2}, {"channels": "9:"}, {"antenna": "x"}, {"scan": 5}):
        with pytest.raises(InputError):
            read(path, **options)


def test_the_same_data_twice_are_refused(uvfits, tmp_path):
    with pytest.raises(InputError, match="same data"):
        read([uvfits, shutil.copy(uvfits, tmp_path / "copy")])


def test_uvfits_dialects(uvfits, tmp_path):
    plain = kept(read(uvfits))
    raw = uvfits.read_bytes().replace(b"'UU      '", b"'UU---SIN'").replace(b"'IF      '", b"'        '")
    raw = raw.replace(b"RADESYS = 'ICRS    '", b"EPOCH   =     1950.0").replace(b"EQUINOX =", b"COMMENT  ")
    (path := tmp_path / "old.gz").write_bytes(gzip.compress(raw))
    observation = read(path)
    np.testing.assert_array_equal(kept(observation)[0], plain[0])
    assert next(iter(observation.survey.fields))[0].centre.equator.system == "FK4"


def test_damaged_files_get_a_message(uvfits, tmp_path):
    (tmp_path / "cut").write_bytes(uvfits.read_bytes()[:9000])
    (tmp_path / "text").write_text("not data")
    (tmp_path / "table").mkdir()
    (tmp_path / "table/table.dat").write_text("not a table")
    fits.writeto(tmp_path / "image", np.zeros((4, 4)))
    for name in ("cut", "text", "table", "image", "missing", "."):
        with pytest.raises(InputError):
            read(tmp_path / name)


def test_arrays_are_checked_and_masks_honoured():
    uvw = np.array([[1.0, 2, 0], [3, 1, 0], [2, 5, 0]])
    values = np.ma.array([1, 2, np.nan], mask=[False, True, False])
    assert kept(read(arrays(uvw, values)))[1].tolist() == [1]
    with pytest.raises(InputError, match="do not fit"):
        read(Visibilities(uvw=uvw, frequencies=[LIGHT, 2 * LIGHT], values=np.ones(3)))


def test_description_gives_a_command_that_works(uvfits):
    description = describe_visibilities(uvfits)
    assert description.facts["visibilities"] == 4 * ROWS
    _, path, _, size, _, scale = description.command
    suggested, automatic = dirty_image(path, size=size, scale=scale), dirty_image(path)
    np.testing.assert_allclose(suggested.images["dirty"].data, automatic.images["dirty"].data, atol=1e-6)


@pytest.mark.parametrize("kind", ["ms", "uvfits"])
def test_chunks_lead_back_to_rows_antennas_and_hands(kind, request, ms):
    path = request.getfixturevalue(kind)
    with editing(ms) as table:
        data, first, second = map(table.getcol, ("DATA", "ANTENNA1", "ANTENNA2"))
    for hand, name in enumerate(["RR", "LL"]):
        observation = read_observation(path, Selection(hand=hand, antennas=("!A01",)))
        (chunk,) = observation.excerpt(100)
        assert chunk.correlations == (name,)
        np.testing.assert_allclose(chunk.values, data[chunk.file_rows, :, hand], rtol=1e-6)
        names = [[observation.sources[0].antennas[number] for number in pair] for pair in chunk.antennas]
        assert names == [[f"A{first[row]:02d}", f"A{second[row]:02d}"] for row in chunk.file_rows]
