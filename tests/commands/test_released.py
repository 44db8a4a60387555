"""What each release stored must open in every later one. data_fixtures/store_release.py made the archives."""

import json
import os
import runpy
import tarfile

import numpy as np
import pytest
from astropy.io import fits
from made_up import FIXTURES, cli, contents

NAMES = ("radio", "cube", "photons", "map", "parts")


@pytest.fixture(params=sorted((FIXTURES / "releases").glob("*.tar.xz")), ids=lambda path: path.name[:-7])
def runs(request, tmp_path, monkeypatch):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    index = json.loads((tmp_path / "index.json").read_text())
    if request.node.callspec.params.get("name", "radio") not in index["runs"]:
        pytest.skip("This release had no such run")
    for name, time in index["times"].items():
        os.utime(name, ns=(time, time))
    return index["runs"]


@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("releases/*-interface.json")), ids=lambda p: p.stem)
def test_flags_and_public_names_are_all_still_there(stored):
    offered = runpy.run_path(FIXTURES / "interface.py")["interface"]()
    assert set(json.loads(stored.read_text())) - set(offered) == set()


def test_a_users_likelihood_from_then_still_solves():
    names = runpy.run_path(FIXTURES / "releases/0.3.0-program.py", run_name="__main__")
    posterior, truth = names["posterior"], names["truth"]
    assert posterior.converged
    assert abs(names["flux"] - truth.sum()) < 3 * names["error"] < 0.15 * truth.sum()
    assert np.std(posterior.mean - truth) < 0.2 * truth.std()


def assert_holds(found, stored):
    """A later release may add entries."""
    for key, value in stored.items():
        is_number = isinstance(value, float | list)
        assert found[key] == (pytest.approx(value, rel=1e-4, abs=0) if is_number else value), key


def values_of(path):
    data = fits.getdata(path)
    return data.field(0) if data.dtype.names else data


@pytest.mark.parametrize("name", NAMES)
def test_measure_gives_what_it_gave(name, runs):
    found = json.loads(cli("measure", name, "--circle", runs[name]["circle"], "--json").stdout)
    assert_holds(found, runs[name]["measured"])


def test_compare_gives_what_it_gave(runs, tmp_path):
    found = json.loads(cli("compare", "radio", "--truth", "vis/truth.fits", "-o", "now", "--json").stdout)
    stored = json.loads((tmp_path / "radio-compare.json").read_text())
    assert found.keys() >= stored.keys()
    for now, then in zip(found["images"], stored["images"], strict=True):
        assert_holds(now, then)


def test_the_recipe_knows_its_finished_targets(runs, tmp_path):
    before = contents(tmp_path)
    done = cli("run", "recipe.toml")
    targets = (tmp_path / "recipe.toml").read_text().count("[[target]]")
    assert done.exit_code == 0 and done.stdout.count("skipped, done") == targets, done.output
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", NAMES)
def test_a_finished_run_is_left_alone(name, runs):
    done = cli(*runs[name]["words"], "-o", name, "--resume")
    assert done.exit_code == 0 and "left alone" in done.stdout, done.output


@pytest.mark.parametrize("name", NAMES)
def test_a_checkpoint_is_resumed(name, runs):
    done = cli(*runs[name]["words"], "-o", f"stopped/{name}", "--resume", "--threads", 1)
    assert done.exit_code == 0 and "Resuming after iteration" in done.stdout, done.output
    # A later solver need not end on the same pixels, but well within their errors.
    found, stored, std = map(
        values_of, (f"stopped/{name}-model.fits", f"{name}-model.fits", f"{name}-std.fits")
    )
    assert np.linalg.norm(found - stored) < 0.5 * np.linalg.norm(std)
