from typing import Any

import click

from csi_imaging.cli.execute import execute
from csi_imaging.cli.options import reconstruction_options, stokes_images, stokes_option
from csi_imaging.cli.radio_options import imaging_options

IMAGES = (
    "dirty",
    "psf",
    "residual",
    "image",
    "image-std",
    "beam",
    "predict-model",
    "gains",
    "alpha",
    "alpha-std",
)


@click.command()
@imaging_options
@stokes_option
@click.option("--restoring-beam", metavar="FWHM|MAJ,MIN,PA", help="[default: fitted to the PSF]")
@click.option("--outliers/--no-outliers", default=None, help="Down-weight wild visibilities.  [default: on]")
@click.option("--selfcal", metavar="auto|off|phase|full", help="Solve for gains.  [default: auto, if needed]")
@click.option("--write-calibrated", metavar="PATH", help="Copy the input, with the gains divided out.")
@click.option(
    "--spectral-index", metavar="auto|on|off", help="Fit a spectral index.  [default: auto, if needed]"
)
@click.option(
    "--reference-frequency", metavar="FREQUENCY", help="Of the model.  [default: the band's middle]"
)
@click.option("--faraday", metavar="auto|on|off", help="Fit a rotation measure.  [default: auto, if needed]")
@click.option("--leakage", metavar="auto|on|off", help="Solve for leakages.  [default: auto, if needed]")
@click.option("--total-flux", metavar="FLUX,ERROR", help="The image's known flux, such as 3.5Jy,0.2Jy.")
@click.option("--single-dish", metavar="FILE", help="A single-dish image in Jy/beam or K, as further data.")
@click.option("--single-dish-noise", metavar="SIGMA", help="Its noise, such as 0.1Jy/beam.")
@click.option("--channels-out", type=int, metavar="N", help="Make cubes of this many planes.")
@click.option("--rest-frequency", metavar="FREQUENCY", help="Of the line.  [default: the data's]")
@click.option("--velocities", is_flag=True, default=None, help="Label the planes by radio velocity.")
@reconstruction_options
def command(vis: tuple[str, ...], **options: Any) -> None:
    """Image Measurement Sets or UVFITS files: the sky, its errors and its power spectrum."""
    from csi_imaging.workflows.radio.imaging import image_visibilities

    polarised = stokes_images(options["stokes"], "model", "std", "image", "residual", "dirty")
    execute(image_visibilities, vis, images=(*IMAGES, *polarised, *["leakage"] * bool(polarised)), **options)
