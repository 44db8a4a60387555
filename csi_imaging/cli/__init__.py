"""The command line: one thin module a command, imported only when it is called."""

import gc
import io
import signal
import sys
from importlib import import_module
from typing import Any

import click

from csi_imaging import __version__
from csi_imaging.cli.display import complain
from csi_imaging.errors import InputError
from csi_imaging.parallel.memory import tune_allocator

BAD_INPUT = 2
NOT_CONVERGED = 3

# Name: the module that defines `command`, and its line in the help.
COMMANDS = {
    "demo": ("demo", "Simulate an observation and image it."),
    "radio": ("radio", "Image Measurement Sets or UVFITS files."),
    "photons": ("photons", "Image photon event lists or count maps."),
    "map": ("map", "Denoise and deblur an image or a HEALPix map."),
    "dirty": ("dirty", "Make the dirty image and PSF of visibilities."),
    "measure": ("measure", "Give the flux in a region of a result, with its error."),
    "compare": ("compare", "Set a result beside its data and other imagers' images."),
    "inspect": ("inspect", "Say what a file holds, and how to image it."),
    "simulate": ("simulate", "Write a mock observation as a real file."),
    "run": ("recipes.run", "Carry out the targets of a recipe."),
}


class Terminated(KeyboardInterrupt):
    """SIGTERM, which is handled as Ctrl-C is."""


def _terminate(*_: object) -> None:
    raise Terminated


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return load_command(cmd_name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            complain(f"Error: {error}")
            ctx.exit(BAD_INPUT)
        except MemoryError:
            complain("Error: The memory ran out. Ask for fewer pixels or samples.")
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt as stop:
            complain(" ".join(["Stopped.", *getattr(stop, "__notes__", [])]))
            ctx.exit(128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT))


def load_command(name: str) -> click.Command:
    return import_module(f"{__name__}.{COMMANDS[name][0]}").command


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="csi-imaging")
def program() -> None:
    """Sky images with error bars, from visibilities, photon events and HEALPix maps.

    Exit status: 0 converged, 2 bad input, 3 written but not converged.
    """


def main() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Left alone, the collector walks the libraries' objects again and again: on import, and at exit.
    gc.set_threshold(100_000)
    tune_allocator()
    try:
        program(prog_name="csi-imaging")
    finally:
        gc.freeze()
