"""Prints what programs may rely on in the installed release: its flags and its public names, as JSON."""

import inspect
import json
from collections.abc import Iterator
from typing import Any

import click

import csi_imaging
from csi_imaging.cli import program


def _flags(command: click.Command, words: str) -> Iterator[str]:
    yield words
    context = click.Context(command)
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Option):
            values = getattr(parameter.type, "choices", ["" if parameter.is_flag else "VALUE"])
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield from (f"{words} {flag} {value}".strip() for value in values)
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if (inner := command.get_command(context, name)) is not None:
                yield from _flags(inner, f"{words} {name}")


def _members(name: str, thing: Any) -> Iterator[str]:
    yield name
    for place, each in enumerate(inspect.signature(thing).parameters.values()):
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            yield f"{name}({each.name}=)"
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({place}: {each.name})"
    if inspect.isclass(thing):
        inherited = dir(Exception) if issubclass(thing, Exception) else []
        yield from (f"{name}.{each}" for each in dir(thing) if each[0] != "_" and each not in inherited)


def interface() -> list[str]:
    names = (line for name in csi_imaging.__all__ for line in _members(name, getattr(csi_imaging, name)))
    return sorted({*_flags(program, "csi-imaging"), *names})


if __name__ == "__main__":
    print(json.dumps(interface(), indent=0))
