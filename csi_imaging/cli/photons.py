"""csi-imaging photons"""

from typing import Any

import click

from csi_imaging.cli.execute import execute
from csi_imaging.cli.options import reconstruction_options


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--exposure", multiple=True, metavar="FILE|VALUE", help="A map, a cube or a number such as 3e11cm2s."
)
@click.option(
    "--psf",
    multiple=True,
    metavar="FILE|FWHM|auto",
    help="An image, a gtpsf table, a width such as 0.1deg, or a profile such as "
    "king:6arcsec,doubles=12arcmin. By default it is learned, if enough point sources show it.",
)
@click.option("--background", multiple=True, metavar="FILE|VALUE", help="Expected counts in each pixel.")
@click.option("--irf", multiple=True, metavar="FILE", help="GADF responses, or an HDU index that lists them.")
@click.option("--fit-background", is_flag=True, default=None, help="Fit the scale of each given background.")
@click.option("--mask", multiple=True, metavar="FILE", help="A map that is 1 where the counts are used.")
@click.option("--energy", metavar="LOW:HIGH", help="Such as 10GeV:500GeV or 1TeV:.")
@click.option("--pi", metavar="LOW:HIGH", help="PI channels, both ends included.")
@click.option("--time", metavar="START~END", help="UTC dates, or the file's own seconds such as 2.4e8s~3e8s.")
@click.option("--index", type=float, help="Unless one is fitted, dN/dE ~ E^-INDEX.  [default: 2]")
@click.option(
    "--spectral-index", metavar="auto|on|off", help="Fit a spectral index.  [default: auto, if needed]"
)
@click.option(
    "--reference-energy", metavar="ENERGY", help="At which dN/dE is quoted.  [default: the counts' mean]"
)
@click.option(
    "--max-offset", metavar="ANGLE", help="From a GADF run's pointing.  [default: 0.8 of its table]"
)
@click.option("--center", metavar="LON,LAT", help="Of the image, in its frame.")
@click.option("--frame", metavar="icrs|galactic", help="Of the image. The sphere may also be ecliptic.")
@click.option("--size", metavar="N|NXxNY", help="Pixels of a flat image.")
@click.option("--scale", metavar="ANGLE", help="The side of a pixel.")
@click.option("--nside", type=int, help="Image the whole sphere at this HEALPix resolution.")
@click.option(
    "--exposure-frame",
    metavar="FRAME",
    help="Of HEALPix responses without COORDSYS: icrs, galactic or ecliptic.",
)
@reconstruction_options
def command(files: tuple[str, ...], **options: Any) -> None:
    """Image photon event lists or count maps, flat or all-sky.

    Give a response once for all files, or once for each. GADF runs bring their own, or take --irf.
    Without any, the result is in counts, the PSF is learned and the background is zero.
    """
    from csi_imaging.workflows.photons.imaging import IMAGES, image_photons

    execute(image_photons, files, images=IMAGES, **options)
