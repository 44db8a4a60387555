"""Passes over the data: what they keep, what they skip, and that threads change nothing."""

import errno
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from radio_helpers import arrays, blob, fringes, interferometer, kept, noise, random_uvw

from csi_imaging import InputError, dirty_image
from csi_imaging.data.radio import record_store, visibilities
from csi_imaging.instruments.interferometer import array as array_module
from csi_imaging.instruments.interferometer import reweighting
from csi_imaging.instruments.interferometer.gridding import grid_data, packed
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.reweighting import NoiseModel, Reweighting, looks_sound, reweigh
from csi_imaging.io.radio.observations import read_observation
from csi_imaging.io.radio.visibility_arrays import ArraySource
from csi_imaging.parallel.workers import Threads

SCALE, SHAPE = 2e-3, (16, 16)
EMPTY = np.zeros(SHAPE)


def only_noise(count, seed=0, sigma=1.0):
    rng = np.random.default_rng(seed)
    return arrays(random_uvw(rng, count, SCALE), noise(rng, count, sigma))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(visibilities, "_SPAN", 5000)
    monkeypatch.setattr(array_module, "_SMALLEST_JOB", 10_000)
    monkeypatch.setattr(record_store, "IN_MEMORY", 300_000)


def test_threads_do_not_change_a_bit(small_pieces):
    array = interferometer(only_noise(45_000), SHAPE, SCALE)
    assert len(array.jobs) == 5
    one, three = (packed(*grid_data(replace(array, workers=Threads(n)))) for n in (1, 3))
    for name in one:
        np.testing.assert_array_equal(one[name], three[name])


def test_a_file_is_read_once(small_pieces, monkeypatch):
    vis = only_noise(30_000)
    observation = read_observation(vis)
    monkeypatch.delattr(ArraySource, "read")
    np.testing.assert_array_equal(kept(observation)[1], vis.values)


@pytest.mark.parametrize("full", ["from the start", "halfway"])
def test_a_full_disk_only_costs_reading_again(small_pieces, monkeypatch, full):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    broken = "shutil.disk_usage" if full == "from the start" else "tempfile.SpooledTemporaryFile.rollover"
    monkeypatch.setattr(broken, refuse)
    observation = read_observation(vis := only_noise(30_000))
    assert observation.store.get(list(observation.parts)[-1]) is None
    np.testing.assert_array_equal(kept(observation)[1], vis.values)


def test_memory_does_not_follow_the_data(small_pieces):
    peaks = []
    for count in (60_000, 600_000):
        vis = only_noise(count)
        tracemalloc.start()
        grid_data(interferometer(vis, SHAPE, SCALE))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize("fault", [None, "one outlier", "many outliers", "a noisy window"])
def test_an_excerpt_clears_only_data_that_a_whole_pass_would(fault):
    files = [only_noise(210_000, 1), only_noise(210_000, 2, 1.12 if fault == "a noisy window" else 1.0)]
    if fault == "one outlier":
        files[1].values[123_456] = 200
    if fault == "many outliers":
        files[0].values[::500] = 8
    array = interferometer(files, SHAPE, SCALE)
    misfit, stated = InterferometerLikelihood.of(array).misfit(EMPTY), Reweighting()
    assert misfit.count / 2 * reweighting._LARGEST_EXCERPT > reweighting._EXCERPT
    assert looks_sound(array, stated, EMPTY, False, misfit, 1.0) == (fault is None)
    assert (reweigh(array, stated, EMPTY, False, NoiseModel(), 1.0) is stated) == (fault is None)


def test_a_pointing_that_an_excerpt_misses_gets_no_batch():
    array = interferometer(only_noise(100), SHAPE, SCALE)
    assert list(array.batches_of(array.observation.excerpt(0))) == []


def test_the_size_that_a_refusal_names_is_the_largest_that_fits(monkeypatch):
    monkeypatch.setattr("csi_imaging.workflows.radio.memory.usable_memory", lambda: 430e6)
    vis, scale = only_noise(100), "60arcsec"
    with pytest.raises(InputError, match=r"there are 0\.4 GB") as refusal:
        dirty_image(vis, size=1024, scale=scale)
    size = int(re.search(r"--size (\d+)", refusal.value.cure)[1])
    assert dirty_image(vis, size=size, scale=scale, w_term="off").images["dirty"].data.shape == (size, size)
    with pytest.raises(InputError, match="of memory"):
        dirty_image(vis, size=size + 32, scale=scale)


def test_the_unseen_share_is_what_the_best_short_baseline_misses():
    rng = np.random.default_rng(3)
    uvw = random_uvw(rng, 15, SCALE) / 4 + [8, 0, 0]
    sky = blob((16, 20), 5, 12, 2.0) + blob((16, 20), 11, 7, 1.0)
    likelihood = InterferometerLikelihood.of(interferometer(arrays(uvw, np.ones(15)), sky.shape, SCALE))
    seen = np.abs(fringes(uvw, sky.shape, SCALE) @ sky.ravel()).max()
    assert likelihood.unseen_share(sky) == pytest.approx(1 - seen / 2)
