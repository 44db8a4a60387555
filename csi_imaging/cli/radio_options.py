"""The flags that `radio` and `dirty` share: selection, grid and imaging weights."""

import click

from csi_imaging.cli.options import Command

IMAGING = (
    ("--size", "N|NXxNY", "Pixels a side.  [default: from the data]"),
    ("--scale", "ANGLE", "Pixel size, such as 0.05arcsec.  [default: from the longest baseline]"),
    ("--center", "LON,LAT", "The image's centre, in the data's frame.  [default: the phase centre]"),
    ("--field", "IDS", "Fields by number or name: 0, 3~5, M87.  [default: all, if they overlap]"),
    ("--spw", "IDS", "Spectral windows or IFs, from 0: 0,2~3."),
    ("--channels", "A:B", "Channels of each window, from 0 and without B."),
    ("--data-column", "COL", "[default: CORRECTED_DATA if it is there, else DATA]"),
    ("--uv-range", "LOW:HIGH", "Baselines, such as 100m:2km or :400klambda."),
    ("--time", "START~END", "UTC, in ISO 8601."),
    ("--scan", "IDS", "Scan numbers."),
    ("--antenna", "NAMES", "Keep the baselines among these; leave out those after a '!': '!ea03,!7'."),
    ("--primary-beam", "auto|none|FILE", "Also airy[:FWHM] and gaussian[:FWHM].  [default: auto]"),
    ("--w-term", "auto|on|off", "Model the array's depth.  [default: auto, if it matters]"),
    ("--weight", "natural|uniform|briggs:R", "For the images in Jy/beam only.  [default: natural]"),
    ("--taper", "FWHM", "Gaussian, for the same images: 2arcsec, or 50klambda at half weight."),
)


def imaging_options(function: Command) -> Command:
    for flag, word, text in reversed(IMAGING):
        function = click.option(flag, metavar=word, help=text)(function)
    return click.argument("vis", nargs=-1, required=True)(function)
