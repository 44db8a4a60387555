"""Completes the Python API's signatures and docstrings from the flags, so that an option is described once.

A parameter that its docstring does not describe gets the help of the flag of the same name. The keys of
`**options` are spelled out, from the TypedDict that types them.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterator
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import click

from csi_imaging.cli import load_command

# Each public name, and the command that has its parameters as flags.
MIRRORS = {
    "image_visibilities": "radio",
    "dirty_image": "dirty",
    "image_photons": "photons",
    "image_map": "map",
    "simulate_radio": "simulate radio",
    "simulate_photons": "simulate photons",
    "simulate_map": "simulate map",
    "Settings": "map",
}
# Shared options that have no flag, or that mean something else in Python.
_IN_PYTHON = {
    "progress": "Called after each iteration with its figures, such as ``iteration`` and ``change``.",
    "checkpoint": "A folder in which the state is saved until the run ends.",
    "resume": "Go on from `checkpoint`, if it holds this run's state.",
    "sky": "A positive sky, or one of either sign. Default: lognormal.",
    "max_iterations": "Give up after this many, and return a result that has not converged. Default: 100.",
}
_SECTION = re.compile(r"(?ms)^Parameters\n-+\n(.*?)\n(?=\n\w[\w ]*\n---)")
_WIDTH = 96


def flags_of(words: str) -> dict[str, click.Option]:
    """A command's options, by their names in Python."""
    name, *subcommands = words.split()
    command = load_command(name)
    for subcommand in subcommands:
        assert isinstance(command, click.Group)
        command = command.commands[subcommand]
    return {str(each.name): each for each in command.params if isinstance(each, click.Option)}


def complete(public: Callable[..., Any], words: str) -> None:
    """In place. `words` name the command."""
    signature = inspect.signature(public)
    parameters = list(_spelled_out(signature))
    if [each.name for each in parameters] != list(signature.parameters):
        # With the types of dozens of options, the line could not be read. They stand in the docstring.
        bare = [each.replace(annotation=each.empty) for each in parameters]
        public.__signature__ = signature.replace(parameters=bare)  # type: ignore[attr-defined]
    text = inspect.cleandoc(public.__doc__ or "")
    if section := _SECTION.search(text):  # python -OO drops docstrings
        written = {entry.split()[0]: entry for entry in re.split(r"\n(?=\w)", section[1])}
        flags = flags_of(words)
        entries = (written.get(each.name) or _entry(each, flags.get(each.name)) for each in parameters)
        public.__doc__ = text[: section.start(1)] + "\n".join(entries) + text[section.end(1) :]


def _spelled_out(signature: inspect.Signature) -> Iterator[inspect.Parameter]:
    for parameter in signature.parameters.values():
        if parameter.kind != parameter.VAR_KEYWORD:
            yield parameter
            continue
        (options,) = get_args(parameter.annotation)
        for name, kind in get_type_hints(options).items():
            yield inspect.Parameter(name, parameter.KEYWORD_ONLY, default=None, annotation=kind)


def _entry(parameter: inspect.Parameter, flag: click.Option | None) -> str:
    *others, last = dict.fromkeys(_type_names(parameter.annotation))
    kinds = " or ".join(filter(None, [", ".join(others), last]))
    text = _IN_PYTHON.get(parameter.name) or (_in_python_terms(flag, parameter.annotation) if flag else "")
    lines = textwrap.wrap(text, _WIDTH, break_on_hyphens=False)
    return "\n    ".join([f"{parameter.name} : {kinds}, optional", *lines])


def _type_names(kind: Any) -> Iterator[str]:
    origin = get_origin(kind) or kind
    if origin in (Union, UnionType):
        for each in get_args(kind):
            yield from _type_names(each)
    elif origin is Literal:
        yield "{" + ", ".join(map(repr, get_args(kind))) + "}"
    elif origin is not NoneType:
        name = "path" if origin is os.PathLike else getattr(origin, "__name__", str(origin))
        yield name.lower() if name in ("Sequence", "Iterable", "Callable") else name


def _in_python_terms(flag: click.Option, kind: Any) -> str:
    text, default = (flag.help or "").removesuffix("]").partition("[default: ")[::2]
    if flag.is_flag:
        default = {"on": "True", "off": "False"}.get(default, default)
    is_pattern = get_origin(kind) is not Literal and re.search(r"[|,:~]", flag.metavar or "")
    parts = text.strip(), is_pattern and f"Written as ``{flag.metavar}``.", default and f"Default: {default}."
    joined = " ".join(part for part in parts if part)
    return re.sub(r"--([a-z][\w-]*)", lambda found: f"`{found[1].replace('-', '_')}`", joined)
