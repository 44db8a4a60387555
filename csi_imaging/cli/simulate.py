from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from csi_imaging.cli.display import remarks_shown, say
from csi_imaging.cli.execute import given, record_written
from csi_imaging.cli.options import Option, with_options

_SKY: tuple[Option, ...] = (
    ("--image", "FILE", "A FITS image to observe.  [default: a sky drawn from the model]"),
    ("--size", "N|NXxNY", "Pixels of the true sky."),
    ("--scale", "ANGLE", "The side of a pixel."),
    ("--center", "LON,LAT", "Of the field."),
    ("--slope", float, "The drawn sky's power falls as k^-SLOPE.  [default: 3.5]"),
    ("--seed", int, "Of the sky and the noise.  [default: 0]"),
    ("--overwrite", bool, "Replace an earlier simulation."),
    ("--quiet", bool, "Print only warnings and errors."),
)
_POINTS: Option = ("--points", int, "Point sources to add.  [default: 0]")
_NSIDE: Option = ("--nside", int, "Simulate the whole sphere at this HEALPix resolution.")
_RADIO: tuple[Option, ...] = (
    ("--format", click.Choice(["ms", "uvfits"]), "A Measurement Set or a UVFITS file.  [default: ms]"),
    (
        "--morphology",
        click.Choice(["cloud", "spiral", "lobes"]),
        "A log-normal cloud, a spiral galaxy, or a radio galaxy with jet and lobes.  [default: cloud]",
    ),
    ("--sources", int, "Observe a survey field of this many sources. The brightest has --flux."),
    ("--beam-width", "FWHM|none", "Of the Airy beam.  [default: twice the field; less in a mosaic]"),
    ("--frequency", "FREQUENCY", "Such as 1.4GHz."),
    ("--band", float, "Its width over the frequency.  [default: 0.1]"),
    ("--index", float, "The mean spectral index: flux goes as frequency^INDEX."),
    ("--index-spread", float, "Its standard deviation over the sky.  [default: 0]"),
    ("--gain-phase", float, "The rms of each antenna's phase error, in degrees.  [default: 0]"),
    ("--gain-amplitude", float, "The rms of its amplitude error, as in 0.05.  [default: 0]"),
    ("--polarised", float, "The typical linear fraction. With it, even 0, the cross hands are written."),
    ("--circular", float, "The typical V over I.  [default: 0]"),
    ("--rm", float, "The mean rotation measure, in rad/m².  [default: 0]"),
    ("--rm-spread", float, "Its standard deviation over the sky.  [default: 0]"),
    ("--leakage", float, "The rms of each feed's leakage, as in 0.03.  [default: 0]"),
    ("--feeds", click.Choice(["circular", "linear"]), "Their kind.  [default: circular]"),
    ("--channels", int, "Frequency channels.  [default: 8]"),
    ("--times", int, "Integrations.  [default: 60]"),
    ("--antennas", int, "In the array.  [default: 24]"),
    ("--pointings", int, "More than one make a mosaic.  [default: 1]"),
    ("--flux", float, "Of the sky, in Jy.  [default: 1]"),
    ("--dynamic-range", float, "The dirty image's peak over its noise.  [default: 1000]"),
    _POINTS,
)
_PHOTONS: tuple[Option, ...] = (
    ("--counts", float, "Mean counts from the sky in a pixel.  [default: 2]"),
    ("--background", float, "Mean counts of background in a pixel.  [default: 0.2]"),
    ("--psf", "FWHM", "Of a Gaussian.  [default: 3 pixels]"),
    ("--index", float, "The mean photon index: dN/dE ~ E^-INDEX. The responses then depend on energy."),
    ("--index-spread", float, "Its standard deviation over the sky.  [default: 0]"),
    _NSIDE,
    _POINTS,
)
_MAP: tuple[Option, ...] = (
    ("--noise", float, "Standard deviation of each pixel.  [default: 0.5]"),
    ("--beam", "FWHM", "Of a Gaussian."),
    (
        "--sky",
        click.Choice(["normal", "lognormal"]),
        "A Gaussian field, or its exponential.  [default: normal]",
    ),
    _NSIDE,
)
_output = click.option(
    "-o", "--output", metavar="FOLDER", default="sim", show_default=True, help="For the files."
)


def _simulate(simulator: Callable[..., list[Path]], output: str, quiet: bool | None, **options: Any) -> None:
    with remarks_shown(bool(quiet)):
        paths = simulator(output, **given(options))
    record_written(paths)
    if not quiet:
        say(f"Written: {', '.join(map(str, paths))}")


@click.group()
def command() -> None:
    """Write a mock observation as a real file, with the sky that made it."""


@command.command()
@_output
@with_options(_RADIO + _SKY)
def radio(**options: Any) -> None:
    """A Measurement Set or a UVFITS file."""
    from csi_imaging.simulate.radio import simulate_radio

    _simulate(simulate_radio, **options)


@command.command()
@_output
@with_options(_PHOTONS + _SKY)
def photons(**options: Any) -> None:
    """An event list, with its exposure and background."""
    from csi_imaging.simulate.photons import simulate_photons

    _simulate(simulate_photons, **options)


@command.command("map")
@_output
@with_options(_MAP + _SKY)
def noisy_map(**options: Any) -> None:
    """A noisy, blurred image or HEALPix map."""
    from csi_imaging.simulate.maps import simulate_map

    _simulate(simulate_map, **options)
