import json
import shlex
import shutil
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from astropy.io import fits
from made_up import FIXTURES, ROOT, assert_valid_fits, cli, contents, flat

import csi_imaging
from csi_imaging.cli import COMMANDS, load_command
from csi_imaging.cli.recipes.targets import flags_of
from csi_imaging.workflows.run import RunOptions

MAP = ("map", FIXTURES / "healpix/map.fits", "--noise", "0.5", "--samples", "2", "--threads", "1")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "csi_imaging", *words, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Usage: csi-imaging" in done.stdout
    assert "click" in done.stderr and "numpy" not in done.stderr and "rich" not in done.stderr


def test_every_setting_is_a_flag_and_an_option():
    names = {field.name for field in fields(csi_imaging.Settings)}
    assert names <= {option.name for option in flags_of(load_command("map")).values()}
    assert names <= RunOptions.__annotations__.keys()


@pytest.mark.parametrize("folder", ["ms", "uvfits", "events", "healpix"])
def test_the_fixtures_image_as_their_page_says(folder, tmp_path):
    if folder == "ms":
        pytest.importorskip("casacore")
    row = next(line for line in (FIXTURES / "README.md").read_text().splitlines() if f"`{folder}/`" in line)
    words = [ROOT / word if "/" in word else word for word in row.split("`")[3].split()[1:]]
    done = cli(*words, "-o", "new folder/é", "--threads", "1")
    assert done.exit_code == 0 and "Converged" in done.stdout
    compared = cli("compare", "new folder/é", "--truth", FIXTURES / folder / "truth.fits", "--json")
    assert json.loads(compared.stdout)["images"][0]["error"] < 0.6
    assert_valid_fits(tmp_path / "new folder")


@pytest.mark.parametrize("file", ["uvfits/obs.uvfits", "events/events.fits", "healpix/map.fits"])
def test_inspect_gives_a_command_that_works(file):
    line = json.loads(cli("inspect", FIXTURES / file, "--json").stdout)["command"]
    assert line in cli("inspect", FIXTURES / file).stdout
    assert cli(*shlex.split(line)[1:], "--max-iterations", "1", "--samples", "2").exit_code == 3


def test_the_recorded_command_makes_the_same_sky(tmp_path):
    assert cli(*MAP, "--seed", "3", "--no-guards", "--quiet", "-o", "a").stdout == ""
    recorded = json.loads((tmp_path / "a-summary.json").read_text())["command"]
    cli(*shlex.split(recorded)[1:], "-o", "b")
    assert (tmp_path / "a-model.fits").read_bytes() == (tmp_path / "b-model.fits").read_bytes()


def test_a_run_that_does_not_converge_says_so_and_exits_with_3():
    done = cli(*MAP, "--max-iterations", "1", "--quiet")
    assert done.exit_code == 3 and "NOT converge" in done.stderr
    assert fits.getval("csi-std.fits", "CONVERGD", ext=1) is False
    assert cli(*MAP, "--max-iterations", "1", "--resume").exit_code == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--samples", "1"], "samples"),
        (["--points", "missing.txt"], "missing.txt"),
        (["--beam", "3"], "unit"),
        (["-o", "taken"], "--overwrite"),
        (["-o", "taken", "--resume"], "--overwrite"),
        (["-o", "taken-std.fits/a"], "Cannot write"),
        (["-o", "x" * 300], "Cannot write"),
        (["-o", "out/"], "prefix"),
        (["-o", "taken", "--overwrite", "--noise", "taken-std.fits"], "replace the input"),
    ],
)
def test_a_refused_run_says_why_before_it_starts_and_leaves_nothing(words, message, tmp_path):
    shutil.copy(MAP[1], "taken-std.fits")
    before = contents(tmp_path)
    done = cli(*MAP, "-o", "new/folder/a", *words)
    assert done.exit_code == 2 and "Iteration" not in done.stdout
    assert done.stderr.count("\n") == 1 and message in done.stderr
    assert contents(tmp_path) == before and len(list(tmp_path.iterdir())) == 1


def test_too_little_disk_is_found_before_the_run(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    done = cli(*MAP)
    assert done.exit_code == 2 and "MB free" in done.stderr and "Iteration" not in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("content", [b"", b"SIMPLE  =" + b" " * 20 + b"T", bytes(range(256))])
@pytest.mark.parametrize(
    "command", ["radio", "dirty", "photons", "map", "inspect", "run", "compare", "measure"]
)
def test_every_command_refuses_a_broken_file(command, content, tmp_path):
    (tmp_path / "a-model.fits").write_bytes(content)
    done = cli(command, "a-model.fits", *(["--circle", "0,0,1deg"] if command == "measure" else []))
    assert done.exit_code == 2 and "a-model.fits" in done.stderr
    assert len(list(tmp_path.iterdir())) == 1


def test_the_api_is_quiet_and_names_a_misspelt_option(capsys):
    result = csi_imaging.image_map(MAP[1], samples=2, max_iterations=1)
    assert capsys.readouterr() == ("", "") and "NOT converge" in result.warnings[-1]
    with pytest.raises(TypeError, match="Did you mean 'samples'"):
        csi_imaging.image_map(MAP[1], smaples=2)


def test_listed_sources_are_fitted_where_the_list_puts_them(tmp_path):
    geometry = flat((32, 32), 0.01, (10, 0), ("GLON-TAN", "GLAT-TAN"))
    expected = np.full(geometry.shape, 3.0)
    expected[20, 8] += 2000
    counts = np.random.default_rng(0).poisson(expected)
    place = geometry.wcs.pixel_to_world(8, 20).icrs
    (tmp_path / "list.csv").write_text(f"ra,dec\n{place.ra.deg},{place.dec.deg}\n0,0\n")
    result = csi_imaging.image_photons(counts, wcs=geometry.wcs, points="list.csv", samples=2, threads=1)
    (source,) = result.points
    assert (source["RA"], source["DEC"]) == pytest.approx((place.ra.deg, place.dec.deg), abs=0.005)
    assert source["FLUX"] == pytest.approx(2000, abs=150)
    assert "1 of the 2 listed" in " ".join(result.warnings)
