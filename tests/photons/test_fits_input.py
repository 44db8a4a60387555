import bz2
import gzip
import lzma

import numpy as np
import pytest
from photon_files import assembled, image, table, tangent, uniform_events, write

from csi_imaging import InputError
from csi_imaging.io import fits_input
from csi_imaging.io.fits_input import open_fits
from csi_imaging.workflows.photons.describe import describe_photons

PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    events = write(folder / "events", uniform_events(200), table("GTI", START=[0.0], STOP=[100.0]))
    return (
        folder,
        events.read_bytes(),
        image(folder / "counts", np.ones((32, 32), int), tangent()).read_bytes(),
    )


@pytest.mark.parametrize("in_memory", [2**26, 4096])
@pytest.mark.parametrize("pack", PACKERS)
def test_compression_is_known_by_content(sound, tmp_path, monkeypatch, pack, in_memory):
    monkeypatch.setattr(fits_input, "_IN_MEMORY", in_memory)
    (path := tmp_path / "é v.FTZ").write_bytes(pack(sound[1]))
    with open_fits(path) as hdus:
        assert hdus["EVENTS"].data["TIME"][-1] == 100


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize(
    ("length", "cause"), [(0, "empty"), (3000, "truncated"), (7000, "truncated"), (-4000, "truncated")]
)
def test_a_file_that_ends_early_is_refused(sound, tmp_path, pack, length, cause):
    (path := tmp_path / "cut").write_bytes(pack(sound[1][:length]))
    with pytest.raises(InputError, match=cause):
        assembled(path)


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_cut_or_oversized_archive_is_refused(sound, tmp_path, monkeypatch, pack):
    (path := tmp_path / "cut").write_bytes(pack(sound[1])[:-30])
    with pytest.raises(InputError, match="cannot be unpacked"):
        assembled(path)
    monkeypatch.setattr(fits_input, "_IN_MEMORY", 4096)
    monkeypatch.setattr(fits_input, "UNPACKED_BYTES", 2**20)
    path.write_bytes(pack(sound[1] + bytes(2**21)))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        assembled(path)


def test_what_is_no_fits_file_is_named(tmp_path):
    (tmp_path / "text").write_text("RA DEC\n")
    for name, cause in (("text", "not a FITS file"), ("", "a folder"), ("absent", "no file")):
        with pytest.raises(InputError, match=cause):
            assembled(tmp_path / name)


@pytest.mark.parametrize("value", ["0", "-1", "7", "1E30", "'x'", ""])
@pytest.mark.parametrize(("which", "header"), [(1, 2880), (2, 0)])
def test_any_value_in_any_header_card_is_read_or_refused(sound, tmp_path, which, header, value):
    for start in range(header, header + 23 * 80, 80):
        raw = bytearray(sound[which])
        raw[start + 10 : start + 80] = value.rjust(20).ljust(70).encode()
        (path := tmp_path / f"{start}.fits").write_bytes(raw)
        try:
            assert describe_photons(path).kind
            assert assembled(path).used > 0
        except InputError as refusal:
            assert refusal.cure
