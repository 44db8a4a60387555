"""csi-imaging map"""

from typing import Any

import click

from csi_imaging.cli.execute import execute
from csi_imaging.cli.options import reconstruction_options, stokes_images, stokes_option


@click.command()
@click.argument("file")
@click.option("--noise", metavar="SIGMA|FILE", help="Standard deviation of each pixel.  [default: learned]")
@click.option(
    "--beam", metavar="FWHM|FILE", help="A width such as 2deg or 3pix, a beam image, or a table of B_l."
)
@click.option("--mask", metavar="FILE", help="A map that is 1 where the data are used.")
@click.option(
    "--frame", metavar="FRAME", help="Of HEALPix files without COORDSYS: icrs, galactic or ecliptic."
)
@stokes_option
@reconstruction_options
def command(file: str, **options: Any) -> None:
    """Recover the field and its spectrum from a noisy, blurred, masked image or HEALPix map.

    The field may have either sign, unless --sky lognormal is given.
    """
    from csi_imaging.workflows.maps.imaging import IMAGES, image_map

    polarised = stokes_images(options["stokes"], "model", "std", "residual")
    execute(image_map, file, images=(*IMAGES, *polarised), **options)
