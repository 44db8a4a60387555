"""A recipe's targets as command lines. Their keys are the commands' own flags."""

import glob
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from csi_imaging.cli import COMMANDS, load_command
from csi_imaging.errors import InputError
from csi_imaging.io.text.recipe import Recipe, refuse_unknown

_OWN_KEYS = ("command", "inputs", "name")


@dataclass(frozen=True)
class Target:
    name: str
    command_name: str
    command: click.Command
    inputs: list[str]
    options: dict[str, Any]

    def context(self, **overrides: Any) -> click.Context:
        """Parsed now, because the files that patterns match may be an earlier target's work."""
        flags = flags_of(self.command)
        options = self.options | {key: value for key, value in overrides.items() if key in flags}
        words = [word for key, value in options.items() for word in _words(flags[key], key, value)]
        files = [path for pattern in self.inputs for path in _matches(pattern)]
        try:
            return self.command.make_context(self.command_name, [*words, "--", *files])
        except click.ClickException as error:
            cure = f"See csi-imaging {self.command_name} --help"
            raise InputError(f"Target {self.name}: {error.format_message()}", cure) from error


def flags_of(command: click.Command) -> dict[str, click.Option]:
    options = (parameter for parameter in command.params if isinstance(parameter, click.Option))
    return {
        flag[2:]: option
        for option in options
        for flag in (*option.opts, *option.secondary_opts)
        if flag.startswith("--")
    }


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _matches(pattern: str) -> list[str]:
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (Path would rewrite a pattern, and raise on ~nobody)
    return [pattern] if os.path.lexists(pattern) else sorted(glob.glob(pattern)) or [pattern]  # noqa: PTH207


def _words(option: click.Option, key: str, value: Any) -> list[str]:
    if option.is_flag != isinstance(value, bool) or any(isinstance(item, dict) for item in _listed(value)):
        wanted = "true or false, without quotes" if option.is_flag else "a number, text, or a list of them"
        raise InputError(f"The recipe's {key} cannot be {value!r}", f"Give {wanted}")
    if option.is_flag:
        opposite = option.opts if f"--{key}" in option.secondary_opts else option.secondary_opts
        return [f"--{key}"] if value else opposite[:1]
    items = [str(item) for item in _listed(value)]
    return [
        f"--{key}={item}"
        for item in (items if option.multiple else [("x" if key == "size" else ",").join(items)])
    ]


def _commands() -> dict[str, click.Command]:
    """By the words that call them, as in "simulate radio"."""
    found: dict[str, click.Command] = {}
    for name in COMMANDS.keys() - {"run"}:
        command = load_command(name)
        if isinstance(command, click.Group):
            found |= {f"{name} {inner}": subcommand for inner, subcommand in command.commands.items()}
        else:
            found[name] = command
    return found


def targets_of(recipe: Recipe, path: Path) -> list[Target]:
    """All checked before any is run. A default goes to each target whose command has that flag."""
    commands = _commands()
    every_flag = {flag for command in commands.values() for flag in flags_of(command)}
    refuse_unknown(recipe.defaults, every_flag | {"command", "inputs"}, "key", f"[defaults] of {path}")
    targets = []
    for number, table in enumerate(recipe.targets, start=1):
        where, merged = f"target {number} of {path}", recipe.defaults | table
        if "command" not in merged:
            refuse_unknown(table, every_flag | {*_OWN_KEYS}, "key", where)
            raise InputError(f"There is no command in {where}", 'Add one, as in command = "radio"')
        word = str(merged["command"])
        refuse_unknown([word], commands, "command", where)
        flags = flags_of(commands[word])
        refuse_unknown(table, [*flags, *_OWN_KEYS], "key", where)
        inputs = [str(item) for item in _listed(merged.get("inputs", []))]
        name = str(merged.get("name") or merged.get("output") or (inputs[0] if inputs else number))
        options = {key: value for key, value in merged.items() if key in flags}
        targets.append(Target(name, word, commands[word], inputs, options))
    _refuse_shared_outputs(targets)
    return targets


def _refuse_shared_outputs(targets: list[Target]) -> None:
    """Parsing each target on the way also refuses values of the wrong type."""
    seen = set()
    for target in targets:
        output = target.context().params.get("output")
        kind = "images" if "threads" in flags_of(target.command) else target.command_name
        if output and (kind, Path(output)) in seen:
            raise InputError(f"Two targets write to {output}", "Give each its own output")
        seen.add((kind, Path(output or "")))
