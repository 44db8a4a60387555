"""The paper's settings on the command line and in checkpoints, and its experiments."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from made_up import FIXTURES, ROOT, cli
from PIL import Image

from csi_imaging import InputError, Settings, image_map

RADIO = ("radio", FIXTURES / "uvfits/obs.uvfits", "--size", "48", "--scale", "1arcsec")
QUICK = ("--samples", "2", "--threads", "1", "--quiet")
CURVE = np.exp(np.sin(np.arange(100) / 8)) + np.random.default_rng(0).normal(0, 0.2, 100)


def test_a_cold_run_writes_no_errors_and_records_its_command(tmp_path):
    words = ["--smoothness", "1.0,0.0", "--alpha", "1.1", "--temperature", "0.0"]
    assert cli(*RADIO, *QUICK, *words, "-o", tmp_path / "a").exit_code == 0
    assert not fits.getdata(tmp_path / "a-std.fits").any()
    summary = json.loads((tmp_path / "a-summary.json").read_text(encoding="utf-8"))
    assert summary["flux_std"] == 0 and summary["settings"]["smoothness"] == [1, 0]
    assert shlex.join(words) in summary["command"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--temperature -1", "temperature cannot"),
        ("--temperature nan", "temperature cannot"),
        ("--epsilon 2", "from 0 to 1"),
        ("--epsilon 1 --sky normal", "no meaning for a normal sky"),
        ("--j-term --sky normal", "no meaning for a normal sky"),
        ("--cross-modes 1 --scheme critical", "needs an uncertain spectrum"),
        ("--probes -1", "probes cannot"),
        ("--smoothness 1,,2", "neither a number nor several"),
        ("--q 1,-1", "q cannot"),
        ("--alpha " + ",".join("1" * 50), "50 values were given"),
    ],
)
def test_bad_values_are_refused_and_leave_nothing(words, message, tmp_path):
    done = cli(*RADIO, *QUICK, *words.split(), "-o", tmp_path / "a")
    assert done.exit_code == 2 and message in " ".join(done.stderr.split())
    assert not list(tmp_path.iterdir())


def test_values_for_bands_take_any_form():
    forms = [1, np.inf], (1.0, np.inf), np.array([1, np.inf]), "1,inf"
    assert len({Settings(smoothness=form) for form in forms}) == 1
    assert Settings(q=np.array(2.0)) == Settings(q=[2]) == Settings(q=2)
    for bad in ([], ["a"], [[1, 2], [3, 4]]):
        with pytest.raises(InputError, match="setting q cannot"):
            Settings(q=bad)


def test_a_run_with_every_part_resumes_exactly_and_only_with_its_settings(tmp_path):
    parts = {
        "scheme": "joint",
        "epsilon": 0.5,
        "cross_modes": 1,
        "probes": 4,
        "j_term": True,
        "temperature": 1.5,
    }
    options = {"noise": 0.2, "sky": "lognormal", "samples": 2, "threads": 1, "max_iterations": 12, **parts}

    def interrupt(step):
        if step.iteration == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        image_map(CURVE, checkpoint=tmp_path / "saved", progress=interrupt, **options)
    with pytest.raises(InputError, match="other inputs or settings"):
        image_map(CURVE, checkpoint=tmp_path / "saved", resume=True, **options | {"epsilon": 0.4})
    steps = []
    resumed = image_map(CURVE, checkpoint=tmp_path / "saved", resume=True, progress=steps.append, **options)
    assert steps[0].iteration == 8
    np.testing.assert_array_equal(resumed.samples, image_map(CURVE, **options).samples)


def test_epsilon_leaves_an_interferometers_fit_alone(tmp_path):
    summaries = []
    for epsilon in (0, 0.5):
        assert cli(*RADIO, *QUICK, "--epsilon", epsilon, "-o", tmp_path / f"a{epsilon}").exit_code == 0
        summaries.append(json.loads((tmp_path / f"a{epsilon}-summary.json").read_text(encoding="utf-8")))
    assert summaries[1]["reduced_chi2"] == pytest.approx(summaries[0]["reduced_chi2"], rel=0.02)
    assert summaries[1]["flux"] != summaries[0]["flux"]


@pytest.mark.parametrize(
    ("name", "size"), [("normal_field", 128), ("lognormal_sky", 32), ("poisson_field", 128)]
)
def test_each_experiment_runs_and_beats_the_prior(name, size, tmp_path):
    words = ["--size", str(size), "--max-iterations", "8", "--samples", "2", "--folder", tmp_path]
    command = [sys.executable, "-X", "utf8", ROOT / f"pipelines/{name}.py", *words]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    errors = [float(row.split("|")[5]) for row in done.stdout.splitlines() if " of 1 " in row]
    assert len(errors) == 5 and max(errors) < 0.7  # the field's own rms is 1 or more
    with Image.open(tmp_path / f"{name.replace('_', '-')}.png") as figure:
        assert len(figure.getcolors()) > 20
