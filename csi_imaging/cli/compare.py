import math

import click

from csi_imaging.cli.display import remarks_shown, say, say_json, say_table
from csi_imaging.cli.execute import record_written

_HEADINGS = ("Flux", "Negative flux", "Peak", "Residual rms", "Dynamic range", "Error", "At beam", "Coverage")


@click.command()
@click.argument("name")
@click.argument("images", nargs=-1, metavar="[IMAGE.fits]...")
@click.option("--truth", metavar="FILE", help="The true sky, for each image's error and our coverage.")
@click.option("-o", "--output", metavar="NAME", help="Prefix of the figure and table.  [default: NAME]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier comparison.")
@click.option("--plots/--no-plots", default=None, help="Write the figure.  [default: on]")
@click.option("--json", "as_json", is_flag=True, help="Print the table as JSON.")
def command(
    name: str,
    images: tuple[str, ...],
    truth: str | None,
    output: str | None,
    overwrite: bool,
    plots: bool | None,
    as_json: bool,
) -> None:
    """Set the result NAME beside its data and other FITS images, on one grid, unit and beam."""
    from csi_imaging.quantities import format_angle
    from csi_imaging.workflows.compare import compare

    with remarks_shown(quiet=True):
        comparison = compare(name, images, truth=truth)
    paths = comparison.write(
        output or name.removesuffix("-model.fits"), overwrite=overwrite, plots=plots is not False
    )
    record_written(paths)
    if as_json:
        say_json(comparison.summary)
        return

    def cell(value: float | None, unit: str = "") -> str:
        return "-" if value is None else f"{value:.4g} {unit}".rstrip()

    table: list[tuple[str, ...]] = [("Image", *_HEADINGS)]
    for row in comparison.rows:
        fluxes = (cell(flux, comparison.flux_unit) for flux in (row.flux, row.negative_flux))
        rms = cell(row.residual_rms, row.residual_unit) + (" *" if row.rms_from == "scatter" else "")
        ratios = map(cell, (row.dynamic_range, row.error, row.error_at_beam, row.coverage))
        table.append((row.name, *fluxes, cell(row.peak, row.peak_unit), rms, *ratios))
    say_table([row if truth else row[:-3] for row in table])
    say("* With no residual image at hand, the robust scatter of the image itself.")
    if beam := comparison.beam:
        axes = f"{format_angle(beam.major)} × {format_angle(beam.minor)}"
        say(f"Common beam: {axes} at {math.degrees(beam.angle):.1f}°")
    say(f"Written: {', '.join(map(str, paths))}")
