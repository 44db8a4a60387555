from typing import Any

import click

from csi_imaging.cli.execute import execute
from csi_imaging.cli.options import output_options, stokes_images, stokes_option
from csi_imaging.cli.radio_options import imaging_options


@click.command()
@imaging_options
@stokes_option
@output_options
def command(vis: tuple[str, ...], **options: Any) -> None:
    """Make the dirty image and PSF of Measurement Sets or UVFITS files."""
    from csi_imaging.workflows.radio.imaging import dirty_image

    execute(dirty_image, vis, images=("dirty", "psf", *stokes_images(options["stokes"], "dirty")), **options)
