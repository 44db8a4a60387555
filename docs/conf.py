"""The documentation site: the README, the manual's pages, and a reference made from the docstrings.

sphinx-build -W -c docs . build/site
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import csi_imaging

project, release = "csi-imaging", csi_imaging.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

# The sources start at the root of the clone, so that the pages' links work here as they do there.
root_doc = "README"
include_patterns = ["README.md", "docs/**", "benchmarks/README.md"]
exclude_patterns = [".*", "build", "data_fixtures"]
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types.
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False

_REFERENCE = Path(__file__).parent / "reference"
# Beside the abstract ones. All other methods are the solver's own.
_METHODS = {
    "Result": ["write"],
    "FlatSpace": ["transfer"],
    "SphereSpace": ["transfer"],
    "SkyModel": ["reported"],
}


def _page(title: str, *lines: str) -> str:
    return "\n".join([title, "=" * len(title), "", ".. currentmodule:: csi_imaging", "", *lines, ""])


def _write_reference(app: Sphinx) -> None:
    shutil.rmtree(_REFERENCE, ignore_errors=True)
    _REFERENCE.mkdir()
    names = sorted(csi_imaging.__all__, key=lambda name: (name[0].isupper(), name))
    for name in names:
        public = getattr(csi_imaging, name)
        if isinstance(public, type):
            methods = [*sorted(getattr(public, "__abstractmethods__", ())), *_METHODS.get(name, ())]
            signature = "()" if name == "Result" else ""  # A user never makes one.
            lines = [f".. autoclass:: {name}{signature}", "", *(f"   .. automethod:: {m}" for m in methods)]
        else:
            lines = [f".. autofunction:: {name}"]
        (_REFERENCE / f"{name}.rst").write_text(_page(name, *lines), encoding="utf-8")
    listed = [f"   {name}" for name in names]
    contents = [".. autosummary::", "   :nosignatures:", "", *listed, "", ".. toctree::", "   :hidden:", ""]
    (_REFERENCE / "index.rst").write_text(_page("Reference", *contents, *listed), encoding="utf-8")


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README's table of pages is the site's."""
    if name == root_doc:
        pages = re.findall(r"(?m)^\| \[[^]]*\]\((docs/[\w-]+)\.md\)", source[0].partition("## Manual")[2])
        listed = "\n".join([*pages, "benchmarks/README", "docs/reference/index"])
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{listed}\n```\n"


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_front_page)
