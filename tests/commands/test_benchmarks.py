"""The benchmarks' own scripts, on cases too small to time."""

import json
import shutil
import subprocess
import sys
from runpy import run_path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from made_up import FIXTURES, ROOT, cli, tool
from PIL import Image


def script(name, *words):
    return subprocess.run(
        [sys.executable, ROOT / "benchmarks" / name, *words], capture_output=True, text=True
    )


@pytest.fixture
def speed(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks/speed")
    yield [__import__(name) for name in ("cases", "imagers", "tables")]
    for name in ("cases", "imagers", "tables", "scores"):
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
        return [{"status": 0, "seconds": t, "cpu": t + 2, "bytes": 1e8, "error": 0.1} | more for t in times]

    tables = speed[2]
    curve = [{"seconds": time, "error": error} for time, error in ((50, 0.3), (90, 0.104), (120, 0.1))]
    parts = {
        "nebula": {tables.CLEAN: runs(9, 4, 6), tables.OURS: runs(3, 2, 30)},
        "nifty-nebula": {tables.OURS: runs(3), tables.NIFTY: runs(120, curve=curve, cap=130)},
        "tenfold": {"once": runs(2, pixels=1e5), "ten times": runs(5, pixels=1e5, bytes=1.2e8, status=3)},
    }
    text = tables.markdown(parts)
    assert "| `nebula` | 6 (4 to 9) | 3 (2 to 30) | 0.50 | 0.62 | 100 | 100 |" in text
    assert "| `nifty-nebula` | 3 | 130 | 120 | 90 |" in text
    assert "| ten times, NOT converged | 5 | 120 | 1,200 | 2.50 | 1.20 |" in text
    tables.plot(parts, tmp_path / "a.png")
    assert Image.open(tmp_path / "a.png").format == "PNG"


def test_a_catalogue_is_scored_by_its_misses_strays_and_pulls(speed, tmp_path):
    pytest.importorskip("casacore")
    case = speed[0].Case.named("deep", tmp_path, shrink=16)
    case.prepare()
    ra, dec = case.header["CRVAL1"], case.header["CRVAL2"] + case.pixel * np.array([-20, -10, 0, 10, 20])
    np.savetxt(case.folder / "points.txt", np.c_[[ra] * 4, dec[:4], [100, 10, 10, 5], [-0.7] * 4])
    (case.folder / "noise.txt").write_text("1")
    rows = {"RA": [ra] * 3, "DEC": dec[[0, 1, 4]], "FLUX": [102, 9, 8], "FLUX_ERR": [2, 1, 1]}
    rows |= {"ALPHA": [-0.5, 3, 3], "ALPHA_ERR": [0.1] * 3}
    scores = speed[1].scores.of_points(case, Table(rows).as_array())
    assert scores == pytest.approx({"found": 2 / 3, "false": 1 / 3, "flux_pulls": 1, "index_pulls": 2})


def test_one_command_simulates_a_case_and_sets_wsclean_beside_it(tmp_path):
    tool("wsclean")
    done = script("speed", tmp_path, "--parts", "band", "--shrink", "8", "--repeats", "1", "--threads", "1")
    assert done.returncode == 0 and "| `band` | WSClean |" in done.stdout, done.stderr
    part = json.loads((tmp_path / "speed-shrunk-8.json").read_text())["parts"]["band"]
    (clean,), (ours,) = part.values()
    assert ours["error"] < clean["error"] < 0.6 and ours["index_error"] < clean["index_error"] < 0.7
    assert [clean["flux"], ours["flux"]] == pytest.approx([1, 1], abs=0.2)


def test_interruptions_sees_a_change_in_any_output(tmp_path):
    difference = run_path(ROOT / "benchmarks/interruptions.py")["difference"]
    for name, phases in {"same": [3.0, 4.0], "changed": [3.0, 5.0], "shorter": [3.0]}.items():
        (tmp_path / name).mkdir()
        fits.writeto(tmp_path / name / "a-model.fits", np.ones((2, 2)))
        Table({"PHASE": phases}).write(tmp_path / name / "a-gains.fits")
    found = [difference(tmp_path / name, tmp_path / "same") for name in ("same", "changed", "shorter")]
    assert found == pytest.approx([0, 0.2, np.inf])


def test_our_transforms_and_finuffts_agree_with_direct_sums():
    pytest.importorskip("finufft")
    done = script("transforms.py", "--sizes", "32", "--points", "500", "--rounds", "1")
    errors = [float(cell) for row in done.stdout.strip().splitlines()[2:] for cell in row.split("|")[-3:-1]]
    assert len(errors) == 10 and 0 < max(errors) < 1e-5, done.stderr


def test_every_command_takes_or_refuses_a_map(tmp_path):
    shutil.copy(FIXTURES / "healpix/map.fits", tmp_path)
    done = script("every_file.py", tmp_path, "--processes", "1", "--seconds", "0")
    assert done.returncode == 0 and "0 faults" in done.stdout and " 0 done" not in done.stdout, done.stdout
