"""A real scheduler and two worker processes on loopback, in a working folder other than the tests'."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pytest
from made_up import FIXTURES, ROOT, cli

import csi_imaging as csi
from csi_imaging.data.radio import visibilities
from csi_imaging.instruments.interferometer import array
from csi_imaging.journal import recording, warn
from csi_imaging.parallel.scheduler import workers_at

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# With it, who does these tiny jobs would depend on the machine's load.
NO_STEALING = {"DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False"}
RADIO = {"size": 48, "scale": "0.5arcsec", "samples": 4}


class Farm:
    def __init__(self, folder):
        self.folder, self.workers = folder, {}
        self.scheduler = self._start("dask_scheduler", "--port", "0", "--scheduler-file", "scheduler.json")

    def connect(self):
        self.client = distributed.Client(scheduler_file=self.folder / "scheduler.json", set_as_default=False)
        self.address = json.loads((self.folder / "scheduler.json").read_text())["address"]

    def _start(self, program, *flags):
        return subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.{program}", *LOOPBACK, *flags],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])} | NO_STEALING,
            stderr=subprocess.DEVNULL,
        )

    def fill(self):
        while len(self.workers) < 2:
            worker = self._start("dask_worker", self.address, "--no-nanny", "--nthreads", "1")
            self.workers[worker.pid] = worker
        self.client.wait_for_workers(2, timeout=300)

    def kill_a_busy_worker(self):
        pids, deadline = self.client.run(os.getpid), time.monotonic() + 300
        while time.monotonic() < deadline:
            for address, tasks in self.client.processing().items():
                if any("work" in task for task in tasks):
                    return end(self.workers.pop(pids[address]))
            time.sleep(0.005)
        raise TimeoutError


def end(process):
    process.kill()
    process.wait()


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    farm = Farm(tmp_path_factory.mktemp("farm"))
    try:
        farm.connect()
        with farm.client:
            yield farm
    finally:
        for process in (*farm.workers.values(), farm.scheduler):
            end(process)


@pytest.fixture
def farm(running, monkeypatch):
    monkeypatch.setattr(visibilities, "_SPAN", 500)
    monkeypatch.setattr(array, "_SMALLEST_JOB", 1)
    monkeypatch.chdir(FIXTURES)
    running.fill()
    return running


def assert_same(ours, theirs):
    for name in ("mean", "std", "samples"):
        expected = getattr(theirs.posterior, name)
        np.testing.assert_allclose(
            getattr(ours.posterior, name), expected, atol=1e-6 * np.abs(expected).max()
        )
    assert ours.record.warnings == theirs.record.warnings


def test_passes_and_samples_are_shared_out_and_give_the_local_result(farm):
    options = RADIO | {"weight": "briggs:0", "w_term": "on"}
    with distributed.get_task_stream(farm.client) as stream:
        spread = csi.image_visibilities("ms/obs.ms", scheduler=farm.address, **options)
    local = csi.image_visibilities("ms/obs.ms", **options)
    assert_same(spread, local)
    np.testing.assert_allclose(spread.images["image"].data, local.images["image"].data, atol=1e-8)
    takers = [task["worker"] for task in stream.data if "work" in task["key"]]
    assert len(set(takers)) == 2 and min(map(takers.count, takers)) >= len(takers) / 5


def test_a_cube_survives_the_death_of_a_busy_worker(farm, caplog, tmp_path):
    csi.simulate_radio(
        tmp_path, format="uvfits", size=48, antennas=12, times=12, channels=3, dynamic_range=100
    )
    killer = threading.Thread(target=farm.kill_a_busy_worker)

    def kill_after_the_first_plane(record):
        if record.getMessage().startswith("Plane 2 of"):
            killer.start()
        return True

    options = RADIO | {"channels_out": 3}
    with caplog.at_level("INFO", "csi_imaging"):
        caplog.handler.addFilter(kill_after_the_first_plane)
        spread = csi.image_visibilities(tmp_path / "obs.uvfits", scheduler=farm.address, **options)
        caplog.handler.removeFilter(kill_after_the_first_plane)
    killer.join()
    assert len(farm.workers) == 1
    local = csi.image_visibilities(tmp_path / "obs.uvfits", **options)
    for ours, theirs in zip(spread.planes, local.planes, strict=True):
        assert_same(ours, theirs)
    assert spread.planes[-1].record.notes == local.planes[-1].record.notes


def test_workers_hold_parts_of_one_image_and_one_of_them_dies(farm, monkeypatch, tmp_path):
    """Two pointings, two nodes and three Stokes parameters."""
    monkeypatch.setattr(array, "_SMALLEST_SHARED", 1)
    monkeypatch.setattr(array, "_SMALLEST_JOB", 10**6)
    sky = {"size": 24, "pointings": 2, "band": 0.4, "index": -1.0, "polarised": 0.1, "dynamic_range": 100}
    vis, *_ = csi.simulate_radio(tmp_path, antennas=10, times=8, channels=2, **sky)
    options = {"size": 24, "scale": "0.5arcsec", "stokes": "IQU", "spectral_index": "on", "selfcal": "off"}
    options |= {"samples": 2, "max_iterations": 2}
    held, killer = [], threading.Thread(target=farm.kill_a_busy_worker)

    def kill_after_the_first_iteration(step):
        if step.iteration == 1:
            held.extend(sum("kept" in key for key in keys) for keys in farm.client.has_what().values())
            killer.start()

    spread = csi.image_visibilities(
        vis, scheduler=farm.address, progress=kill_after_the_first_iteration, **options
    )
    killer.join()
    assert held == [6, 6] and len(farm.workers) == 1
    local = csi.image_visibilities(vis, **options)
    assert_same(spread, local)
    for name in ("Q-model", "U-std"):
        np.testing.assert_allclose(spread.images[name].data, local.images[name].data, rtol=1e-5)


def test_a_pass_survives_the_death_of_the_worker_that_holds_its_job(farm, tmp_path):
    def square(number):
        if number == 0 and not (tmp_path / "died").exists():
            (tmp_path / "died").write_text(str(os.getpid()))
            os._exit(1)
        return number**2

    with workers_at(farm.address, 1) as cluster:
        assert list(cluster.map(square, range(12))) == [number**2 for number in range(12)]
    end(farm.workers.pop(int((tmp_path / "died").read_text())))


def test_photons_and_maps_draw_their_samples_on_the_workers(farm):
    events = {"exposure": "events/exposure.fits", "background": "events/background.fits", "psf": "0.06deg"}
    for image, path, options in (
        (csi.image_photons, "events/events.fits", events),
        (csi.image_map, "healpix/map.fits", {"noise": 0.5, "sky": "normal"}),
    ):
        options |= {"samples": 3, "max_iterations": 3}
        with distributed.get_task_stream(farm.client) as stream:
            spread = image(path, scheduler=farm.address, **options)
        assert sum("work" in task["key"] for task in stream.data) >= 3
        assert_same(spread, image(path, **options))


def test_a_workers_refusal_reaches_the_caller(farm):
    def refuse(_):
        raise csi.InputError("The cause", "The cure")

    with pytest.raises(csi.InputError, match="The cause"), workers_at(farm.address, 1) as cluster:
        list(cluster.map(refuse, [0]))


@pytest.mark.parametrize(
    "error",
    [OSError(28, "No space left on device"), ConnectionResetError("of a mount"), CancelledError("its own")],
    ids=repr,
)
def test_a_jobs_own_error_is_not_blamed_on_the_scheduler(farm, error):
    def fail(_):
        warn("Said before the failure")
        raise error

    with workers_at(farm.address, 1) as cluster, recording() as journal:
        with pytest.raises(type(error)) as caught:
            list(cluster.map(fail, [0]))
        assert list(cluster.map(abs, [-1])) == [1]
    assert caught.value.args == error.args and "in fail" in caught.value.__notes__[0]
    assert journal.warnings == ["Said before the failure"]


def test_a_local_cluster_listens_on_loopback_alone_and_ends_with_the_run():
    psutil = pytest.importorskip("psutil")
    with workers_at("local", 1) as cluster:
        (pid,) = cluster.map(lambda _: os.getpid(), [0])
        sockets = [*psutil.Process(pid).net_connections(), *psutil.Process().net_connections()]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
    assert pid != os.getpid() and not psutil.pid_exists(pid)


@pytest.mark.parametrize("fault", ["is not an address", "No dask scheduler answers", "is not installed"])
def test_a_scheduler_that_cannot_be_used_is_bad_input(tmp_path, monkeypatch, fault):
    monkeypatch.setattr("csi_imaging.parallel.cluster._PATIENCE", 0.5)
    if fault == "is not installed":
        monkeypatch.setitem(sys.modules, "distributed", None)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = "8786" if fault == "is not an address" else f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        done = cli("radio", FIXTURES / "uvfits/obs.uvfits", "-o", tmp_path / "a", "--scheduler", address)
    assert done.exit_code == 2 and fault in done.output
    assert not list(tmp_path.iterdir())


def test_without_the_flag_dask_is_not_imported():
    script = "import sys, csi_imaging; csi_imaging.dirty_image(sys.argv[1], size=32); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, FIXTURES / "uvfits/obs.uvfits"], capture_output=True)
    modules = done.stdout.decode().split()
    assert "csi_imaging.parallel.workers" in modules and not {"dask", "distributed"} & set(modules)
