from dataclasses import asdict

import click

from csi_imaging.cli.display import remarks_shown, say, say_json, say_table
from csi_imaging.wording import count, polarisation_rows, share_held, with_error


@click.command()
@click.argument("name")
@click.option("--circle", metavar="LON,LAT,RADIUS", help="In the image's frame, as in 83.633,22.014,0.5deg.")
@click.option("--region", metavar="FILE.reg", help="Regions from DS9, CIAO or CASA.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(name: str, circle: str | None, region: str | None, as_json: bool) -> None:
    """Give the flux in a region of the result NAME. The error includes the correlations between pixels."""
    from csi_imaging.data.photons.energy import format_energy
    from csi_imaging.products.summary import plain
    from csi_imaging.workflows.measure import measure

    with remarks_shown(quiet=True):
        found = measure(name, circle=circle, region=region)
    if as_json:
        given = {name: value for name, value in asdict(found).items() if value is not None}
        say_json(plain({"format_version": 1, **given}))
        return
    planes = list(zip(found.plane_flux, found.plane_flux_std, strict=True))
    if len(planes) > 1:
        say_table(
            [("Plane", "Flux"), *((str(n), with_error(*pair, found.unit)) for n, pair in enumerate(planes))]
        )
    flux = with_error(found.flux, found.flux_std, found.unit)
    say(f"{'Mean flux' if len(planes) > 1 else 'Flux'} {flux} in {count(found.pixels, 'pixel')}")
    if held := share_held(found.prior_flux, found.flux):
        say(f"Of that flux, {held}.")
    if found.alpha is not None:
        say(f"Spectral index {with_error(found.alpha, found.alpha_std, '')}")
    for row in polarisation_rows(asdict(found), found.unit):
        say(" ".join(row))
    if found.reference_energy_kev:
        energy = with_error(found.energy_flux, found.energy_flux_std, found.energy_flux_unit or "")
        density = with_error(
            found.differential_flux, found.differential_flux_std, found.differential_flux_unit or ""
        )
        say(f"Energy flux {energy}")
        say(f"dN/dE at {format_energy(found.reference_energy_kev)} {density}")
    if found.background is not None:
        background = with_error(found.background, None, found.unit)
        say(f"A background of {background} was subtracted, scaled by area.")
    if found.is_upper_limit:
        say("The data cannot tell this from zero: quote it as an upper limit.")
