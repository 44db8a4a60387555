"""What every imaging command does around its workflow."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from csi_imaging.cli import NOT_CONVERGED
from csi_imaging.cli.display import complain, progress_shown, remarks_shown, say, say_summary

WRITTEN = "csi_imaging.written"


def record_written(paths: Iterable[Path]) -> None:
    """Tells a recipe which files show that the running command is finished."""
    click.get_current_context().meta[WRITTEN] = list(paths)


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Without the options that the user left out."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


@contextmanager
def _importing_pictures(progress: Callable[[Any], None] | None) -> Iterator[Callable[[Any], None]]:
    """`progress`, which also has matplotlib imported beside the solve.

    That starts after the first iteration, when the readers' own imports are over. If it fails, the import
    is tried again when the pictures are written, and raises there.
    """
    with ThreadPoolExecutor(1) as beside:
        start = cache(lambda: beside.submit(import_module, "csi_imaging.products.gallery"))

        def report(step: Any) -> None:
            start()
            if progress:
                progress(step)

        yield report


def execute(
    workflow: Callable[..., Any],
    *inputs: Any,
    images: Sequence[str],
    output: str,
    overwrite: bool | None = False,
    quiet: bool | None = False,
    plots: bool | None = None,
    **options: Any,
) -> Any:
    """Checks the outputs, runs the workflow on display, and writes its result. Exits if it did not converge.

    `images` names the instrument's own images. Only a workflow that can resume has a posterior.
    """
    from csi_imaging.io.checkpoint import Checkpoint
    from csi_imaging.products.destination import Destination, read_summary
    from csi_imaging.products.outputs import parts_of
    from csi_imaging.settings import Settings
    from csi_imaging.workflows.run import AlreadyFinished, bound_for

    solves = "resume" in options
    resume = bool(options.pop("resume", False))
    parts = parts_of([*images, "significance"] if solves else images, solves)
    destination = Destination(output, parts, bool(overwrite), resume, plots is not False)
    checkpoint = Checkpoint(destination.checkpoint, run_id="")
    options = given(options)
    result = None
    try:
        with remarks_shown(bool(quiet)), bound_for(destination):
            with ExitStack() as shown:
                if solves and not quiet:
                    tolerance = options.get("tolerance", Settings().tolerance)
                    options["progress"] = shown.enter_context(progress_shown(tolerance))
                if solves and destination.plots and options.get("threads") != 1:
                    options["progress"] = shown.enter_context(_importing_pictures(options.get("progress")))
                result = workflow(*inputs, **options)
            result.write(output, overwrite=destination.overwrite or resume, plots=destination.plots)
            if solves:
                checkpoint.discard()
    except AlreadyFinished:
        if not quiet:
            say(f"{output} is finished already, and was left alone.")
    except KeyboardInterrupt as stop:
        if checkpoint.exists():
            stop.add_note(f"The work so far is in {checkpoint.folder}.")
        if solves:
            stop.add_note("To go on, repeat the command with --resume.")
        raise

    summary = read_summary(output)
    record_written(map(destination.path, summary["files"]))
    if not quiet:
        say_summary(summary, output)
    if not summary.get("converged", True):
        if result is None:
            complain(f"Warning: {output} did NOT converge.", "yellow")
        raise click.exceptions.Exit(NOT_CONVERGED)
    return result
