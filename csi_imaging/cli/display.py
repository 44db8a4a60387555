"""What the terminal shows: remarks, progress and the closing summary."""

import json
import logging
import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from csi_imaging.journal import logger
from csi_imaging.wording import count, figure_rows

if TYPE_CHECKING:
    from csi_imaging.free.posterior import Progress

_BARS = "▁▂▃▄▅▆▇█"


def _inert(text: str) -> str:
    """Names from files must not move the cursor or start a line of their own."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(text: str, **style: Any) -> None:
    click.secho(_inert(text), file=sys.stdout, **style)


def complain(text: str, colour: str = "red") -> None:
    click.secho(_inert(text), file=sys.stderr, fg=colour)


def say_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def say_table(rows: Sequence[Sequence[str]], heading: bool = True) -> None:
    """Aligned columns that are never wrapped or cut, so that a log can be searched."""
    cells = [[_inert(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for number, row in enumerate(cells):
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        say(line.rstrip(), bold=heading and number == 0)


class _Remarks(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            complain(f"Warning: {record.getMessage()}", "yellow")
        else:
            say(record.getMessage())


@contextmanager
def remarks_shown(quiet: bool) -> Iterator[None]:
    handler, level = _Remarks(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _status(step: "Progress") -> str:
    parts = [
        f"change {step.change:<8.2g}",
        f"χ² {step.reduced_chi2:<7.4g}",
        f"{step.measured_modes:,.0f} modes",
    ]
    if step.points:
        parts.append(count(step.points, "point"))
    if step.annealing:
        parts.append("raising the data's weight")
    return "  ".join(parts)


def _sparkline(changes: Sequence[float], tolerance: float) -> str:
    """The changes on a log scale whose floor is convergence."""
    heights = (
        math.log(min(max(change, tolerance), 1) / tolerance) / -math.log(tolerance) for change in changes
    )
    return "".join(_BARS[math.ceil(height * (len(_BARS) - 1))] for height in heights if height >= 0)


@contextmanager
def progress_shown(tolerance: float) -> Iterator[Callable[["Progress"], None]]:
    """One living line on a terminal; in a log, one line an iteration."""
    if not sys.stdout.isatty():
        yield lambda step: say(f"Iteration {step.iteration:>3}  {_status(step)}")
        return
    from rich import progress

    display = progress.Progress(
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[trend]}", style="cyan"),
        progress.TextColumn("{task.description}", markup=False),
        refresh_per_second=5,
        transient=True,
    )
    task = display.add_task("Reading", trend="")
    changes: list[float] = []

    def show(step: "Progress") -> None:
        changes.append(step.change)
        trend = _sparkline(changes[-16:], tolerance)
        display.update(task, description=f"{step.iteration}  {_status(step)}", trend=trend)

    with display:
        yield show


def say_summary(summary: Mapping[str, Any], name: str) -> None:
    rows = []
    if "converged" in summary:
        effort = f"{count(summary['iterations'], 'iteration')}, {summary['seconds']:.1f} s"
        if summary["converged"]:
            say(f"Converged in {effort}", fg="green", bold=True)
        else:
            say(f"NOT converged after {effort}", fg="red", bold=True)
        rows = figure_rows(summary)
    files = summary["files"]
    listed = f"model.fits and {len(files) - 1} more" if "model.fits" in files else f"{{{','.join(files)}}}"
    rows.append(("Written", f"{name}-{listed}"))
    if "report.html" in files:
        rows.append(("Look at", f"{name}-overview.png or {name}-report.html"))
    say_table([(f"  {label}", text) for label, text in rows], heading=False)
