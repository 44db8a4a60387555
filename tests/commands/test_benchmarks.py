"""The benchmarks' own scripts, on cases too small to time."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from made_up import FIXTURES, ROOT, cli
from PIL import Image


def script(name, *words):
    return subprocess.run(
        [sys.executable, ROOT / "benchmarks" / name, *words], capture_output=True, text=True
    )


@pytest.fixture
def speed(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks/speed")
    yield [__import__(name) for name in ("cases", "imagers", "tables")]
    for name in ("cases", "imagers", "tables"):
        del sys.modules[name]


def test_a_run_is_scored_as_compare_scores_it(speed, tmp_path):
    cases, imagers, _ = speed
    run = imagers.ours(cases.Case(FIXTURES / "events"), tmp_path, threads=1, probed=True)
    compared = cli("compare", tmp_path / "ours", "--truth", FIXTURES / "events/truth.fits", "--json")
    row = json.loads(compared.stdout)["images"][0]
    assert (run["error"], run["coverage"]) == pytest.approx((row["error"], row["coverage"]), rel=1e-4)
    assert run["flux"] == pytest.approx(
        fits.getdata(tmp_path / "ours-model.fits").sum() / fits.getdata(FIXTURES / "events/truth.fits").sum(),
        1e-4,
    )
    assert run["spent"].keys() == {"fft", "checkpoints", "outputs", "pictures"}


def test_peak_memory_is_the_childs_own(speed, tmp_path):
    ballast = np.ones(25_000_000)
    run = speed[1].timed([sys.executable, "-c", "b'x' * 100_000_000"], tmp_path)
    assert 1e8 < run["bytes"] < ballast.nbytes


def test_the_tables_hold_medians_and_their_ratios(speed, tmp_path):
    def runs(*times, **more):
        return [{"status": 0, "seconds": time, "bytes": 1e8, "error": 0.1} | more for time in times]

    tables = speed[2]
    curve = [{"seconds": time, "error": error} for time, error in ((50, 0.3), (90, 0.104), (120, 0.1))]
    parts = {
        "nebula": {tables.CLEAN: runs(9, 4, 6), tables.OURS: runs(3, 2, 30)},
        "nifty-nebula": {tables.OURS: runs(3), tables.NIFTY: runs(120, curve=curve, cap=130)},
    }
    text = tables.markdown(parts)
    assert "| 3 (2 to 30) | 100 | 0.50 | 1.00 |" in text and "| 120 s, 40 × | 90 s, 30 × |" in text
    tables.plot(parts, tmp_path / "a.png")
    assert Image.open(tmp_path / "a.png").format == "PNG"


def test_our_transforms_and_finuffts_agree_with_direct_sums():
    pytest.importorskip("finufft")
    done = script("transforms.py", "--sizes", "32", "--points", "500", "--rounds", "1")
    errors = [float(cell) for row in done.stdout.strip().splitlines()[2:] for cell in row.split("|")[-3:-1]]
    assert len(errors) == 10 and 0 < max(errors) < 1e-5, done.stderr


def test_every_command_takes_or_refuses_a_map(tmp_path):
    shutil.copy(FIXTURES / "healpix/map.fits", tmp_path)
    done = script("every_file.py", tmp_path, "--processes", "1", "--seconds", "0")
    assert done.returncode == 0 and "0 faults" in done.stdout and " 0 done" not in done.stdout, done.stdout
