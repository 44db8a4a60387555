import json
import re
import subprocess

import pytest
from made_up import FIXTURES, ROOT, cli, contents, tool

NIGHT = """
[defaults]
command = "map"
noise = 0.5
samples = 2
learn_noise = false

[[target]]
inputs = "missing.fits"
output = "out/first"

[[target]]  # Géminga
inputs = ["*/map.fits"]
output = "out/second"

[[target]]
command = "measure"
inputs = "out/second"
circle = [10, -20, "30deg"]
"""


def statuses(done):
    table = done.stdout[done.stdout.index("Target ") :].splitlines()[1:]
    return [re.split(" {2,}", line)[2] for line in table]


@pytest.fixture
def recipe(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/map.fits").write_bytes((FIXTURES / "healpix/map.fits").read_bytes())
    return tmp_path / "night.toml"


def test_a_failure_stops_no_other_target_and_finished_ones_are_skipped(recipe, tmp_path):
    recipe.write_bytes(NIGHT.replace("\n", "\r\n").encode("utf-16"))
    first = cli("run", recipe)
    assert (first.exit_code, statuses(first)) == (2, ["FAILED", "done", "done"])
    assert json.loads((tmp_path / "out/second-summary.json").read_text())["settings"]["learn_noise"] is False
    before = contents(tmp_path / "out")
    recipe.write_bytes(NIGHT.encode("cp1252"))
    assert statuses(cli("run", recipe)) == ["FAILED", "skipped, done", "done"]
    recipe.write_text(NIGHT.replace("0.5", "0.6"), encoding="utf-8-sig")
    assert statuses(cli("run", recipe))[1] == "FAILED"
    assert contents(tmp_path / "out") == before
    assert statuses(cli("run", recipe, "--overwrite"))[1] == "done"


def test_a_target_that_does_not_converge_gives_status_3_each_time(recipe):
    recipe.write_text('[[target]]\ncommand = "map"\ninputs = "data/map.fits"\nmax-iterations = 1')
    assert [cli("run", recipe).exit_code for _ in range(2)] == [3, 3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("circle", "cirle", "'circle'"),
        ("samples", "sample", "'samples'"),
        ('"measure"', '"mesure"', "'measure'"),
        ("[defaults]", "[default]", "'defaults'"),
        ("[defaults]", "format_version = 2\n[defaults]", "format 2"),
        ("samples = 2", 'samples = "two"', "integer"),
        ("false", '"no"', "true or false"),
        ("out/first", "out/second", "Two targets"),
        ("out/first", "out/é", "UTF-8"),
        ("0.5", "0,5", "line 4"),
    ],
)
def test_a_faulty_recipe_is_refused_before_any_target_runs(recipe, tmp_path, old, new, message):
    recipe.write_bytes(NIGHT.replace(old, new).encode("cp1252"))
    done = cli("run", recipe)
    assert done.exit_code == 2 and message in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "result", "data"),
    [
        ("measurement-set", "source", "night"),
        ("events", "intensity", "pointing"),
        ("all-sky", "all-sky", "survey"),
    ],
)
def test_each_pipeline_recovers_its_sky(name, result, data, tmp_path):
    if name == "measurement-set":
        pytest.importorskip("casacore")
    assert cli("run", ROOT / f"pipelines/{name}.toml", "-C", tmp_path, "--quiet").exit_code == 0
    compared = cli(
        "compare", tmp_path / "out" / result, "--truth", tmp_path / "out" / data / "truth.fits", "--json"
    )
    assert json.loads(compared.stdout)["images"][0]["error"] < 0.45


def test_the_comparison_with_clean(tmp_path):
    pytest.importorskip("casacore")
    wsclean, recipe = tool("wsclean"), ROOT / "pipelines/compare-with-clean.toml"
    assert statuses(cli("run", recipe, "-C", tmp_path)) == ["done", "done", "FAILED"]
    words = re.search(r"# +wsclean (.*)", recipe.read_text())[1].split()
    subprocess.run([wsclean, "-j", "1", *words], cwd=tmp_path, capture_output=True, check=True)
    assert statuses(cli("run", recipe, "-C", tmp_path)) == ["skipped, done", "skipped, done", "done"]
    ours, clean, _ = json.loads((tmp_path / "out/csi-compare.json").read_text())["images"]
    assert clean["rms_from"] == "residual image" and ours["error"] < clean["error"]


def test_the_fixtures_are_what_their_recipe_makes(tmp_path):
    pytest.importorskip("casacore")
    assert cli("run", FIXTURES / "make.toml", "-C", tmp_path).exit_code == 0
    made = {path.relative_to(tmp_path) for path in tmp_path.glob("*/*")}
    stored = {path.relative_to(FIXTURES) for path in FIXTURES.glob("*/*")}
    assert made == {path for path in stored if path.parts[0] != "releases"}  # those are never made anew
