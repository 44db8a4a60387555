from typing import Any

import click

from csi_imaging.cli.execute import execute
from csi_imaging.cli.options import output_options
from csi_imaging.cli.radio_options import imaging_options


@click.command()
@imaging_options
@output_options
def command(vis: tuple[str, ...], **options: Any) -> None:
    """Make the dirty image and PSF of Measurement Sets or UVFITS files."""
    from csi_imaging.workflows.radio.imaging import dirty_image

    execute(dirty_image, vis, images=("dirty", "psf"), **options)
