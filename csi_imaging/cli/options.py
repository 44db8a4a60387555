"""The options that commands share. One that is left out is None, so the API's default holds."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])
Option = tuple[str, Any, str]


class _PerBand(click.ParamType):
    name = "X[,X...]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            numbers = tuple(map(float, str(value).split(",")))
        except ValueError:
            self.fail(f"{value!r} is neither a number nor several, as in 1,1,0.5.", param, ctx)
        return numbers[0] if len(numbers) == 1 else numbers


OUTPUT: tuple[Option, ...] = (
    ("--overwrite", bool, "Replace the outputs of an earlier run."),
    ("--quiet", bool, "Print only warnings and errors."),
    ("--threads", int, "Threads to use. The result does not depend on it.  [default: all]"),
)
PLOTS: tuple[Option, ...] = (
    ("--plots/--no-plots", bool, "Write the overview and the report.  [default: on]"),
)
RUN: tuple[Option, ...] = (
    ("--resume", bool, "Go on from the checkpoint, if there is one; leave a finished run alone."),
    ("--scheduler", "ADDRESS|local", "Spread the work over a dask cluster, or start one on this machine."),
    ("--points", "auto|none|FILE", "Find point sources, fit none, or fit those in a list.  [default: auto]"),
)
# One line for each field of Settings. Python's help() shows these texts too.
SETTINGS: tuple[Option, ...] = (
    ("--sky", click.Choice(["lognormal", "normal"]), "A positive sky, or one of either sign."),
    ("--seed", int, "Of the random numbers.  [default: 0]"),
    ("--samples", int, "Posterior samples to draw.  [default: 16]"),
    (
        "--smoothness",
        _PerBand(),
        "The typical bend of the spectrum; 0 is a power law, inf is free. Several values, here and for "
        "--alpha and --q, share out the range of ln k, largest scales first.  [default: 1]",
    ),
    ("--alpha", _PerBand(), "Shape of the prior on each band's power.  [default: 1]"),
    ("--q", _PerBand(), "Scale of the prior on each band's power.  [default: 0]"),
    ("--guards/--no-guards", bool, "Keep the spectrum sky-like where the data say little.  [default: on]"),
    ("--learn-noise/--no-learn-noise", bool, "Learn the scale of Gaussian weights.  [default: on]"),
    ("--tolerance", float, "Converged once an iteration changes the sky by less.  [default: 0.005]"),
    ("--max-iterations", int, "Give up after this many, with exit status 3.  [default: 100]"),
    ("--temperature", float, "0 gives the posterior's maximum; above 1 widens the errors.  [default: 1]"),
    ("--j-term/--no-j-term", bool, "Count the exponential's own curvature in the errors.  [default: off]"),
    ("--epsilon", float, "From 0 to 1: how far pixels' errors move together within the beam.  [default: 0]"),
    ("--cross-modes", int, "Spectral errors whose covariance with the sky steers the fit.  [default: 0]"),
    ("--probes", int, "Probe the sky's variance with so many vectors, as the paper does.  [default: 0]"),
    (
        "--scheme",
        click.Choice(["alternating", "joint", "critical"]),
        "The steps to the solution: ours, the paper's, or the critical filter's.  [default: alternating]",
    ),
    ("--corrections/--no-corrections", bool, "Correct the paper's forces for real data.  [default: on]"),
)


_name = click.option(
    "-o", "--output", metavar="NAME", default="csi", show_default=True, help="Prefix of the output files."
)


stokes_option = click.option("--stokes", metavar="I|IQU|IQUV", help="The Stokes parameters.  [default: I]")


def stokes_images(stokes: str | None, *kinds: str) -> tuple[str, ...]:
    """The images that --stokes adds: these kinds for each parameter, and what follows from them."""
    from csi_imaging.data.stokes import polarised_parameters

    parameters = polarised_parameters(stokes)
    derived = ("fraction", "angle", "rm") if parameters and "model" in kinds else ()
    own = (f"{name}-{kind}" for name in parameters for kind in kinds)
    return (*own, *(name + end for name in derived for end in ("", "-std")))


def with_options(options: tuple[Option, ...]) -> Callable[[Command], Command]:
    """An option's second entry is its type, or for plain text the word that stands for it in the help."""

    def decorate(function: Command) -> Command:
        for flag, kind, text in reversed(options):
            how: dict[str, Any] = {"metavar" if isinstance(kind, str) else "type": kind}
            how = {"is_flag": True} if kind is bool else how
            function = click.option(flag, default=None, help=text, **how)(function)
        return function

    return decorate


def output_options(function: Command) -> Command:
    return _name(with_options(OUTPUT)(function))


def reconstruction_options(function: Command) -> Command:
    return _name(with_options(OUTPUT + PLOTS + RUN + SETTINGS)(function))
