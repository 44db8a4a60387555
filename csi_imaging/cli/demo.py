from typing import Any

import click

from csi_imaging.cli.display import remarks_shown, say
from csi_imaging.cli.execute import execute
from csi_imaging.cli.options import PLOTS, output_options, with_options
from csi_imaging.cli.radio import IMAGES


@click.command(context_settings={"default_map": {"output": "demo"}})
@output_options
@with_options(PLOTS)
def command(
    output: str, overwrite: bool | None, quiet: bool | None, plots: bool | None, **options: Any
) -> None:
    """Simulate a radio observation into the folder NAME-data, and image it.

    The sky is a galaxy with a spectral index and point sources, and the antennas' gains have errors.
    """
    from csi_imaging.products.destination import Destination
    from csi_imaging.products.outputs import parts_of
    from csi_imaging.settings import Settings
    from csi_imaging.simulate.demo import GRID, score, simulate_demo
    from csi_imaging.workflows.radio.imaging import image_visibilities

    Settings(**options)  # Bad options and taken names are refused before anything is written.
    destination = Destination(output, parts_of([*IMAGES, "significance"], True), bool(overwrite))
    with destination.opened(), remarks_shown(bool(quiet)):
        destination.admit(())
        observation = simulate_demo(destination.path("data"), bool(overwrite))
    shared: dict[str, Any] = {"output": output, "overwrite": overwrite, "quiet": quiet, "resume": False}
    result = execute(image_visibilities, observation, images=IMAGES, plots=plots, **GRID, **shared, **options)
    if not quiet:
        for line in score(result, destination.path("data")):
            say(line)
