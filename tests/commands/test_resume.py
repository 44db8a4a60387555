import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from made_up import FIXTURES, cli, contents

from csi_imaging import InputError, image_map

OPTIONS = ("--size", "48", "--scale", "1arcsec", "--samples", "2", "--threads", "1")
RADIO = ("radio", FIXTURES / "uvfits/obs.uvfits", *OPTIONS)
# The real program, which signals itself as it reports its fourth iteration.
STOPPED = """
import os, sys
from csi_imaging.cli import display, main
status = display._status
number = int(sys.argv.pop(1))
display._status = lambda step: os.kill(os.getpid(), number) or "" if step.iteration == 4 else status(step)
main()
"""


def stopped(name, number, words=RADIO):
    command = [sys.executable, "-c", STOPPED, str(int(number)), *words, "-o", name]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731 (a background job ignores it)
    return subprocess.run(command, capture_output=True, text=True, preexec_fn=restore)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    name = tmp_path_factory.mktemp("unbroken") / "a"
    assert cli(*RADIO, "-o", name).exit_code == 0
    return name


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interrupted")
    assert stopped(folder / "a", signal.SIGINT).returncode == 130
    return folder


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def assert_same_result(name, unbroken):
    for part in ("model", "std", "residual"):
        found, expected = (fits.getdata(f"{each}-{part}.fits") for each in (name, unbroken))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * expected.max())
    assert names_in(name.parent) == names_in(unbroken.parent)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_ends_where_the_unbroken_one_does(number, unbroken, tmp_path):
    done = stopped(tmp_path / "a", number)
    assert names_in(tmp_path) == ["a-checkpoint"]
    resumed = cli(*RADIO, "-o", tmp_path / "a", "--resume")
    assert resumed.exit_code == 0 and "Iteration   1 " not in resumed.stdout
    if number == signal.SIGTERM:
        assert done.returncode == 143 and "--resume" in done.stderr and "Traceback" not in done.stderr
        assert "after iteration 4" in resumed.stdout
    assert_same_result(tmp_path / "a", unbroken)


@pytest.mark.parametrize("words", [[], ["--resume", "--seed", "1"], ["--resume", "--channels", "0:1"]])
def test_a_checkpoint_serves_only_its_own_run_and_is_not_lost(words, interrupted):
    before = contents(interrupted)
    done = cli(*RADIO, "-o", interrupted / "a", *words)
    assert done.exit_code == 2 and "--overwrite" in done.stderr
    assert contents(interrupted) == before


def test_a_damaged_checkpoint_costs_only_time(interrupted, unbroken, tmp_path):
    shutil.copytree(interrupted, tmp_path, dirs_exist_ok=True)
    for path, content in contents(tmp_path).items():
        path.write_bytes(content[: len(content) // 2])
    assert "damaged" in cli(*RADIO, "-o", tmp_path / "a", "--resume").stderr
    assert_same_result(tmp_path / "a", unbroken)


def test_a_finished_run_is_left_alone_and_a_half_written_one_finished(unbroken, tmp_path):
    shutil.copytree(unbroken.parent, tmp_path, dirs_exist_ok=True)
    before = contents(tmp_path)
    assert "left alone" in cli(*RADIO, "-o", tmp_path / "a", "--resume").stdout
    assert cli(*RADIO, "-o", tmp_path / "a", "--resume", "--seed", "1").exit_code == 2
    assert contents(tmp_path) == before
    for part in ("summary.json", "std.fits"):
        (tmp_path / f"a-{part}").unlink()
    assert cli(*RADIO, "-o", tmp_path / "a", "--resume").exit_code == 0
    assert json.loads((tmp_path / "a-summary.json").read_text())["converged"]
    assert_same_result(tmp_path / "a", unbroken)


def test_the_api_resumes_and_notices_changed_data(tmp_path):
    def interrupt(step):
        if step.iteration == 2:
            raise KeyboardInterrupt

    data = np.sin(np.arange(60) / 5) + np.random.default_rng(1).normal(0, 0.2, 60)
    options = {"noise": 0.2 * u.one, "samples": 2, "checkpoint": tmp_path / "kept", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        image_map(data, progress=interrupt, **options)
    with pytest.raises(InputError, match="other inputs"):
        image_map(data + 1, **options)
    steps = []
    resumed = image_map(data, progress=steps.append, **options)
    assert steps[0].iteration == 3 and not names_in(tmp_path)
    np.testing.assert_allclose(resumed.model, image_map(data, noise=0.2, samples=2).model, atol=1e-6)
