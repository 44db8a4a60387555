import numpy as np
import pytest
from photon_files import uniform_events, write

from csi_imaging import image_photons
from csi_imaging.io.photons import events as reader

pytest.importorskip("distributed")


def test_workers_read_and_bin_their_own_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK", 100)
    path = write(tmp_path / "e.fits", uniform_events())
    options = {"energy": "4GeV:", "size": 16, "max_iterations": 1, "samples": 2, "threads": 1}
    local = image_photons(path, **options)
    monkeypatch.delattr(reader, "release")  # Only the worker's copy of the reader can still stream.
    remote = image_photons(path, scheduler="local", **options)
    assert np.array_equal(remote.images["counts"].data, local.images["counts"].data)
    for key in ("grid", "read", "dropped", "energy_kev"):
        assert remote.summary[key] == local.summary[key]
