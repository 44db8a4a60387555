"""--write-calibrated. The copies are read with astropy and casacore, not with the package's readers."""

import gzip
import hashlib
import shutil

import numpy as np
import pytest
from astropy.io import fits
from made_up import cli
from radio_helpers import arrays

from csi_imaging import InputError, image_visibilities, simulate_radio
from csi_imaging.data.radio.visibilities import Selection
from csi_imaging.io.radio.observations import open_source, read_observation
from csi_imaging.workflows.radio.selfcal.copies import Copies

GRID = {"size": 16, "scale": "1arcsec"}
FLAGS = "--size", 16, "--scale", "1arcsec", "--samples", 2, "--threads", 1, "--no-plots"


def simulated(folder, format, **more):
    if format == "ms":
        pytest.importorskip("casacore")
    return simulate_radio(folder, format=format, antennas=6, times=8, channels=2, **GRID, **more)[0]


def gain(window, correlation, times, antennas):
    """Antenna differences tell the baseline however the format counts. The longest has no gain."""
    apart = antennas[:, 1] - antennas[:, 0]
    return np.where(apart == 5, np.nan, (1 + (correlation == "LL")) * np.exp(0.3j * apart))


def expected(apart):
    return np.where(apart[:, None] == 5, 1, np.exp(0.3j * apart)[:, None] * [1, 2])


def copied(path, target, corrections=gain):
    Copies([target]).write([open_source(path, Selection())], lambda file: corrections)
    return target


def contents(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [hashlib.sha256(f.read_bytes()).digest() for f in files if f.is_file() and f.name != "table.lock"]


@pytest.mark.parametrize("packed", [False, True])
def test_uvfits_keeps_all_but_values_and_weights(tmp_path, packed):
    path = simulated(tmp_path, "uvfits")
    with fits.open(path, mode="update") as hdus:
        hdus[0].data.data[3, ..., 2] *= -1
    given = tmp_path / "packed.gz" if packed else path
    if packed:
        given.write_bytes(gzip.compress(path.read_bytes()))
    with fits.open(path) as old, fits.open(copied(given, tmp_path / "new.uvfits")) as new:
        first, second = np.divmod(old[0].data.par("BASELINE"), 256)
        gains = expected(second - first)[:, None]
        before, after = (each[0].data.data.reshape(len(gains), 2, 2, 3) for each in (old, new))
        assert np.allclose(after @ [1, 1j, 0] * gains, before @ [1, 1j, 0])
        assert np.allclose(after[..., 2], before[..., 2] * abs(gains) ** 2)
        assert all(np.array_equal(old[0].data.par(n), new[0].data.par(n)) for n in old[0].data.parnames)
        assert new[1].data.tobytes() == old[1].data.tobytes()


@pytest.mark.parametrize("selection", [False, True])
def test_a_measurement_set_is_copied_by_value(tmp_path, selection):
    parent = path = simulated(tmp_path, "ms")
    from casacore.tables import table

    if selection:  # Its files only point at the parent's.
        with table(str(parent), ack=False) as whole:
            whole.query("ANTENNA1 < 3", name=str(path := tmp_path / "part.ms")).close()
    before = contents(parent)
    target = copied(path, tmp_path / "new.ms")
    assert contents(parent) == before
    with table(str(path), ack=False) as old, table(str(target), ack=False) as new:
        gains = expected(old.getcol("ANTENNA2") - old.getcol("ANTENNA1"))
        assert np.allclose(new.getcol("DATA") * gains[:, None], old.getcol("DATA"), atol=1e-6)
        assert np.allclose(new.getcol("WEIGHT"), old.getcol("WEIGHT") * abs(gains) ** 2)
        assert np.allclose(new.getcol("SIGMA") ** -2, new.getcol("WEIGHT"))
    shutil.rmtree(parent)
    assert read_observation(target).survey.total.count == 2 * len(gains)


@pytest.mark.parametrize("name", ["vla-ss433-b1950", "eht-m87-2017", "alma-2field-desc", "vla-2spw-ragged"])
def test_real_files_survive_the_copy(real_data, tmp_path, name):
    path = min((real_data / "radio" / name).iterdir())
    target = copied(path, tmp_path / path.name, lambda window, hand, times, pairs: np.full(len(times), 2j))
    chosen = Selection(fields=(1,)) if name.startswith("alma") else None
    for old, new in zip(read_observation(path, chosen), read_observation(target, chosen), strict=True):
        assert np.allclose(2j * new.values, old.values) and np.allclose(new.weights, 4 * old.weights)
        assert np.array_equal(new.uvw, old.uvw) and np.array_equal(new.times, old.times)


def test_no_copy_takes_the_place_of_anything_else(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = simulated(tmp_path / "sim", "ms")
    (tmp_path / "link").symlink_to(path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "taken").touch()
    before = contents(path)
    refusals = {
        **dict.fromkeys((path, "link", "link/inside", "sim", "."), "would change the input"),
        "csi-model.fits": "would change the output",
        "folder": "is a folder",
        "taken/below": "Cannot write",
        "": "names no file",
    }
    for target, cause in refusals.items():
        done = cli("radio", path, "--write-calibrated", target, "--overwrite", *FLAGS)
        assert done.exit_code == 2 and cause in done.stderr, target
    for words, cause in (
        (["taken"], "exists already"),
        (["new", "--selfcal", "off"], "no gains"),
        (["new", "--channels-out", 2], "cube"),
        (["new", path], "one name"),
    ):
        assert cause in cli("radio", path, "--write-calibrated", *words, *FLAGS).stderr
    assert contents(path) == before
    with pytest.raises(InputError, match="Arrays have no file"):
        image_visibilities(arrays(np.ones((3, 3)), np.ones(3)), write_calibrated="new")


def test_sound_data_are_copied_as_they_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = simulated(tmp_path, "uvfits", dynamic_range=30)
    words = "radio", path, *FLAGS, "--resume", "--write-calibrated"
    assert "need no gains" in cli(*words, "new.uvfits").output
    assert np.array_equal(fits.getdata("new.uvfits").data, fits.getdata(path).data)
    assert "finished already" in cli(*words, "new.uvfits").output
    assert "did not leave" in cli(*words, "other.uvfits").stderr
