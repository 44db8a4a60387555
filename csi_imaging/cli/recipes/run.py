import json
import time
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any

import click

from csi_imaging.cli import BAD_INPUT, NOT_CONVERGED
from csi_imaging.cli.display import complain, say, say_table
from csi_imaging.cli.execute import WRITTEN
from csi_imaging.cli.recipes.targets import Target, targets_of
from csi_imaging.errors import InputError
from csi_imaging.io.atomic import replacing
from csi_imaging.io.text.recipe import read_recipe
from csi_imaging.wording import with_error

_LEDGER_VERSION = 1
_UNCONVERGED, _FAILED = "NOT converged", "FAILED"


class _Ledger:
    """Finished targets, by a digest of their options and inputs: how each ended, and its files."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries: dict[str, tuple[str, list[str]]] = {}
        with suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads(path.read_bytes())
            if stored["format_version"] == _LEDGER_VERSION:
                self._entries = {key: (status, files) for key, (status, files) in stored["finished"].items()}

    def finished(self, key: str) -> tuple[str, list[str]] | None:
        entry = self._entries.get(key)
        return entry if entry and all(Path(file).exists() for file in entry[1]) else None

    def enter(self, key: str, status: str, files: list[str]) -> None:
        kept = {other: entry for other, entry in self._entries.items() if not {*entry[1]} & {*files}}
        self._entries = kept | {key: (status, files)}
        with (
            suppress(InputError),
            replacing(self._path) as fresh,
        ):  # A read-only folder only costs the skipping.
            fresh.write_text(json.dumps({"format_version": _LEDGER_VERSION, "finished": self._entries}))


def _key(target: Target, context: click.Context) -> str:
    from csi_imaging.products.destination import SUMMARY, path_of
    from csi_imaging.workflows.provenance import digest

    idle = ("output", "overwrite", "quiet", "plots", "resume", "threads", "scheduler")
    parameters = {name: value for name, value in sorted(context.params.items()) if name not in idle}
    if target.command_name.startswith("simulate") and parameters.get("index") is None:
        parameters.pop("index", None)  # New to it, though the digest knows the name from `photons`.
    compared = [path_of(context.params["name"], SUMMARY)] if "name" in context.params else []
    return digest(target.command_name, f"-o {context.params.get('output')}", parameters, compared)


def _flux(files: list[str]) -> str:
    with suppress(OSError, ValueError, LookupError):
        summary = json.loads(Path(files[-1]).read_bytes()) if files[-1].endswith("-summary.json") else {}
        return with_error(summary["flux"], summary["flux_std"], summary["flux_unit"])
    return ""


def _carry_out(target: Target, ledger: _Ledger, overrides: dict[str, Any]) -> tuple[str, str]:
    """How the target ended, and its flux or its error."""
    try:
        afresh = overrides.get("overwrite") or target.options.get("resume") is False
        context = target.context(**overrides, resume=not afresh)
        key = _key(target, context)
        wants_pictures = context.params.get("plots", False) is not False
        entry = None if afresh else ledger.finished(key)
        if entry and (not wants_pictures or any(file.endswith(".png") for file in entry[1])):
            return f"skipped, {entry[0]}", _flux(entry[1])
        status = "done"
        try:
            with context:
                target.command.invoke(context)
        except click.exceptions.Exit as stop:
            if stop.exit_code != NOT_CONVERGED:
                raise
            status = _UNCONVERGED
    except Exception as error:  # Whatever stops one target, the night's others must still be made.
        message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        complain(f"Error in {target.name}: {message}")
        return _FAILED, message
    if files := [str(path) for path in context.meta.get(WRITTEN, [])]:
        ledger.enter(key, status, files)
    return status, _flux(files)


@click.command()
@click.argument("recipe", metavar="RECIPE.toml", type=click.Path(path_type=Path))
@click.option(
    "-C",
    "--directory",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder that the recipe's paths start from.  [default: the recipe's own]",
)
@click.option("--overwrite", is_flag=True, help="Make every target again.")
@click.option("--quiet", is_flag=True, help="Print only warnings, errors and the closing table.")
@click.option("--no-plots", is_flag=True, help="Write no pictures for any target.")
def command(recipe: Path, directory: Path | None, **flags: bool) -> None:
    """Carry out a recipe's targets in order. Finished ones are skipped, and a failure stops no other."""
    contents = read_recipe(recipe)
    overrides = {flag.replace("_", "-"): True for flag, on in flags.items() if on}
    rows = []
    with chdir(directory or recipe.parent):
        targets = targets_of(contents, recipe)
        ledger = _Ledger(Path(f".{recipe.name}.done.json"))
        for number, target in enumerate(targets, start=1):
            if not flags["quiet"]:
                say(f"[{number}/{len(targets)}] {target.command_name} {target.name}", bold=True)
            began = time.monotonic()
            status, outcome = _carry_out(target, ledger, overrides)
            rows.append(
                (target.name, target.command_name, status, f"{time.monotonic() - began:.1f}", outcome)
            )
    say_table([("Target", "Command", "Status", "Seconds", "Result"), *rows])
    statuses = " ".join(row[2] for row in rows)
    raise click.exceptions.Exit(
        BAD_INPUT if _FAILED in statuses else NOT_CONVERGED if _UNCONVERGED in statuses else 0
    )
