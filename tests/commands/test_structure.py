"""The promises that the architecture page makes."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter

import pytest
from made_up import FIXTURES, ROOT

import csi_imaging

PACKAGE = ROOT / "csi_imaging"
# Each public name, with the parameters that may be given by position. Adding to this is a promise for ever.
PUBLIC = {
    "image_visibilities": ["vis"],
    "dirty_image": ["vis"],
    "image_photons": ["data"],
    "image_map": ["data"],
    "measure": ["result"],
    "compare": ["result", "images"],
    "describe": ["path"],
    "simulate_radio": ["output"],
    "simulate_photons": ["output"],
    "simulate_map": ["output"],
    "solve": ["space", "likelihood", "settings"],
    "Settings": [],
    "Result": [],
    "InputError": ["cause", "cure"],
    "Visibilities": [],
    "FlatSpace": ["shape", "spacing"],
    "SphereSpace": ["nside", "lmax"],
    "Likelihood": [],
    "Metric": [],
    "Misfit": ["chi2", "count"],
    "SkyModel": [],
    "Field": ["name", "mean", "mean_std", "std"],
    "check_adjoint": ["forward", "adjoint", "shape"],
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    allowed = {
        name: {name, *re.findall(r"\w+", row)} for name, row in re.findall(r"(?m)^\| `(\w+)` \|(.*?)\|", page)
    }
    assert allowed.keys() == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__main__.py"}:
        used = {name.split(".")[1] for name in imports_of(path) if name.startswith("csi_imaging.")}
        assert used & allowed.keys() <= allowed.get(path.relative_to(PACKAGE).parts[0], set()), path


def test_no_module_imports_itself_through_others():
    """Imports within functions count too."""
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        name: {each if each in modules else each.rpartition(".")[0] for each in imports_of(path)} - {name}
        for name, path in modules.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises an error that names a circle.
    assert order.index("csi_imaging.free.free_energy") < order.index("csi_imaging.solver.loop")


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert [folder for folder, modules in sizes.items() if modules > 16] == []


def test_the_solver_knows_no_astronomy_and_nothing_unpickles():
    for path in PACKAGE.rglob("*.py"):
        libraries = {name.split(".")[0] for name in imports_of(path)}
        assert "pickle" not in libraries, path
        if path.parent.name in ("free", "linalg", "model", "search", "solver"):
            assert not libraries & {"astropy", "healpy", "finufft", "casacore"}, path


@pytest.mark.parametrize(
    "words",
    [
        ["radio", FIXTURES / "uvfits/obs.uvfits", "--size", "48", "--primary-beam", "none"],
        ["photons", FIXTURES / "events/events.fits", "--exposure", FIXTURES / "events/exposure.fits"],
    ],
    ids=["radio", "photons"],
)
def test_a_plain_run_waits_for_no_slow_import(words, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "csi_imaging", *words, "--max-iterations", "1"]
    done = subprocess.run([*command, "--no-plots", "-o", tmp_path / "a"], capture_output=True, text=True)
    assert done.returncode == 3 and "numpy" in done.stderr
    slow = r"\| +(matplotlib|healpy|distributed|reproject|radio_beam)\b"
    assert set(re.findall(slow, done.stderr)) == set()


def test_the_public_api_is_what_was_promised():
    found = {}
    for name in csi_imaging.__all__:
        parameters = inspect.signature(getattr(csi_imaging, name)).parameters.values()
        found[name] = [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    assert found == PUBLIC
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in PUBLIC if f"`{name}`" not in page] == []
