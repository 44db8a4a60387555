import shlex
from dataclasses import asdict
from typing import Any

import click

from csi_imaging.cli.display import say, say_json, say_table

_MOST_ITEMS = 32  # Of a list. --json gives them all.


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_cell(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        more = [f"and {len(value) - _MOST_ITEMS} more"] if len(value) > _MOST_ITEMS else []
        return ", ".join([*map(_cell, value[:_MOST_ITEMS]), *more])
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


@click.command()
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(file: str, as_json: bool) -> None:
    """Say what a file holds, what is odd about it, and the command that would image it."""
    from csi_imaging.products.summary import plain
    from csi_imaging.workflows.describe import describe

    found = plain(asdict(describe(file)))
    line = shlex.join(["csi-imaging", *found["command"]]) if found["command"] else None
    if as_json:
        say_json({"format_version": 1, **found, "command": line})
        return
    say(f"{file}: {found['kind']}", bold=True)
    facts = {key.replace("_", " "): value for key, value in found["facts"].items()}
    say_table(
        [(f"  {key}", _cell(value)) for key, value in facts.items() if not _is_table(value)], heading=False
    )
    for key, rows in facts.items():
        if _is_table(rows):
            say(f"{key.capitalize()}: {len(rows)}", bold=True)
            cells = [["", *(_cell(row.get(column)) for column in rows[0])] for row in rows[:_MOST_ITEMS]]
            say_table([["", *rows[0]], *cells], heading=False)
    for oddity in found["oddities"]:
        say(f"Note: {oddity}", fg="yellow")
    say(f"To image it: {line}" if line else "It cannot be imaged by itself.", bold=True)
