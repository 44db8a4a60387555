"""The Python API can be looked up: every parameter is described, and every example runs."""

import doctest
import inspect
import pydoc
import re
import subprocess
import sys
from typing import TypedDict, Unpack

import pytest
from made_up import FIXTURES

import csi_imaging
from csi_imaging.cli.reference import MIRRORS, complete, flags_of

METHODS = [
    *("Result.write", "FlatSpace.transfer", "SphereSpace.transfer"),
    *(
        f"{name}.{method}"
        for name in csi_imaging.__all__
        for method in sorted(getattr(getattr(csi_imaging, name), "__abstractmethods__", ()))
    ),
]
# What the Python API leaves to `write` and to the logger.
COMMAND_LINE_ONLY = {"output", "overwrite", "quiet", "plots"}


def sections_of(public):
    _, *parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(public))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(*sections):
    """The names that have a type, and a description under it."""
    entries = re.findall(r"(?m)^(\w[\w, ]*) : \S.*\n    \S", "".join(sections))
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", [*csi_imaging.__all__, *METHODS])
def test_parameters_and_results_are_described(name):
    public = pydoc.locate(f"csi_imaging.{name}")
    sections = sections_of(public)
    if name == "Result":  # It is returned, and never made by a user.
        assert (
            {"model", "std", "flux"}
            < described(sections["Attributes"])
            <= {
                *dir(public),
                *public.__dataclass_fields__,
            }
        )
        return
    parameters = inspect.signature(public).parameters.keys() - {"self"}
    assert described(sections.get("Parameters", ""), sections.get("Other Parameters", "")) == parameters
    assert inspect.isclass(public) or "Returns" in sections


@pytest.mark.parametrize("name", csi_imaging.__all__)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = sections_of(getattr(csi_imaging, name))["Examples"]
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", sorted(MIRRORS.keys() - {"Settings"}))
def test_every_flag_is_a_parameter(name):
    parameters = inspect.signature(getattr(csi_imaging, name)).parameters
    assert flags_of(MIRRORS[name]).keys() - COMMAND_LINE_ONLY <= parameters.keys()


def test_a_flag_describes_a_hidden_option():
    class Options(TypedDict, total=False):
        guards: bool
        size: int | str

    def image(data, **options: Unpack[Options]):
        """Image.

        Parameters
        ----------
        data : path
            The file.

        Returns
        -------
        Result
        """

    complete(image, "radio")
    shown = pydoc.plain(pydoc.render_doc(image))
    assert "image(data, *, guards=None, size=None)" in shown
    assert re.search(
        r"guards : bool, optional\s+Keep the spectrum.* Default: True\.\s+size : int or str", shown
    )


@pytest.mark.parametrize(
    ("name", "file", "given"),
    [
        ("image_visibilities", "uvfits/obs.uvfits", {"size": 32}),
        ("image_photons", "events/events.fits", {"size": 16}),
        ("image_map", "healpix/map.fits", {}),
    ],
)
def test_the_defaults_that_help_shows_are_the_real_ones(name, file, given):
    function, given = getattr(csi_imaging, name), given | {"max_iterations": 1, "samples": 2}
    call = inspect.signature(function).bind(FIXTURES / file, **given)
    call.apply_defaults()
    spelled_out, plain = function(*call.args, **call.kwargs), function(FIXTURES / file, **given)
    assert (spelled_out.record.run_id, spelled_out.flux) == (plain.record.run_id, plain.flux)


def test_the_api_works_without_docstrings():
    subprocess.run([sys.executable, "-OO", "-c", "from csi_imaging import Settings; Settings()"], check=True)
