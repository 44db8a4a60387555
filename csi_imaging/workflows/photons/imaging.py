"""From photon events or count maps to a sky."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, Unpack

from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from csi_imaging.errors import InputError
from csi_imaging.instruments.photons.grid import GridRequest
from csi_imaging.journal import note
from csi_imaging.products.result import Result
from csi_imaging.quantities import (
    PlaceLike,
    QuantityLike,
    RangeLike,
    SizeLike,
    parse_angle,
    parse_range,
    parse_size,
)
from csi_imaging.settings import Settings
from csi_imaging.workflows.maps.grids import announce, check_size
from csi_imaging.workflows.maps.inputs import Loader, MapLike, PathLike, ValueOrMap, check_nside, parse_frame
from csi_imaging.workflows.photons.observations import Assembly
from csi_imaging.workflows.photons.outcome import photon_result
from csi_imaging.workflows.photons.plan import Choices, Plan, choose_grid, usable
from csi_imaging.workflows.photons.responses import Shelf
from csi_imaging.workflows.photons.sources import common_band, load_sources, parse_energy
from csi_imaging.workflows.photons.spectral_fit import IndexChoices
from csi_imaging.workflows.run import Run, RunOptions

Photons: TypeAlias = MapLike | SkyCoord
Response: TypeAlias = ValueOrMap | Sequence[ValueOrMap] | None

IMAGES = ("counts", "expected", "residual", "alpha", "alpha-std", "energy-flux")


def image_photons(
    data: Photons | Sequence[Photons],
    *,
    exposure: Response = None,
    psf: Response = None,
    background: Response = None,
    irf: PathLike | Sequence[PathLike] | None = None,
    mask: MapLike | Sequence[MapLike] | None = None,
    energy: RangeLike | None = None,
    pi: RangeLike | None = None,
    time: RangeLike | None = None,
    index: float | None = None,
    spectral_index: Literal["auto", "on", "off"] | None = None,
    reference_energy: QuantityLike | None = None,
    max_offset: QuantityLike | None = None,
    fit_background: bool | None = None,
    center: PlaceLike | None = None,
    frame: str | None = None,
    size: SizeLike | None = None,
    scale: QuantityLike | None = None,
    nside: int | None = None,
    exposure_frame: str | None = None,
    wcs: WCS | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Infer one sky from event lists and count maps, as ``csi-imaging photons`` does.

    A response (`exposure`, `psf`, `background`, `mask`) is given once for all of the data, or as a list
    with one for each. Quantities are text, such as "0.1deg", or astropy's.

    Parameters
    ----------
    data : path, ndarray, SkyCoord or sequence of them
        Files of events or counts, arrays of counts, or the positions of events.
    nside : int, optional
        Image the whole sphere at this HEALPix resolution. Arrays are then in RING order, and in `frame`.
    wcs : astropy.wcs.WCS, optional
        Places arrays on the sky. Without it or `nside` they are plain pixels.

    Returns
    -------
    Result
        The sky per unit exposure, with its errors.

    Raises
    ------
    InputError
        If the input cannot be used. It names the cause and the cure.

    Examples
    --------
    >>> import numpy as np
    >>> import csi_imaging as csi
    >>> counts = np.random.default_rng(0).poisson(50 + 30 * np.sin(np.indices((16, 16))[0] / 3))
    >>> result = csi.image_photons(counts)
    >>> print(f"{result.flux / counts.sum():.1f}")
    1.0
    """
    arguments = {"data": data} | {name: value for name, value in locals().items() if name != "options"}
    with Run("photons", arguments, options) as run:
        if run.settings.sky != "lognormal":
            raise InputError("Photon counts need a positive sky", "Leave out --sky, or use `csi-imaging map`")
        choices = IndexChoices.of(spectral_index, reference_energy)
        plans, assembly = assemble(arguments, run)
        return photon_result(run, assembly, choices.fit(run, assembly), plans[0].source.labels)


def assemble(arguments: dict[str, Any], run: Run | None = None) -> tuple[list[Plan], Assembly]:
    """Everything before the solver, from the arguments of `image_photons`."""

    def parsed(name: str, parser: Any, *more: Any) -> Any:
        return None if arguments.get(name) is None else parser(arguments[name], *more)

    check_nside(arguments.get("nside"))
    request = GridRequest(
        shape=parsed("size", parse_size),
        scale=parsed("scale", parse_angle, "--scale"),
        frame=parsed("frame", parse_frame, "--frame"),
        nside=arguments.get("nside"),
    )
    choices = Choices(
        energy=parsed("energy", parse_energy),
        channels=parsed("pi", parse_range, "", "--pi", "35:137"),
        time=arguments.get("time"),
        max_offset=parsed("max_offset", parse_angle, "--max-offset"),
        index=2.0 if arguments.get("index") is None else arguments["index"],
        fit_background=bool(arguments.get("fit_background")),
    )
    loader = Loader(wcs=arguments.get("wcs"), nside=request.nside, frame=request.frame)
    shelf = Shelf(loader, parsed("exposure_frame", parse_frame, "--exposure-frame"))
    sources = load_sources(_listed(arguments["data"]), loader)
    given = {
        name: _for_each(arguments.get(name), name, len(sources))
        for name in ("irf", "exposure", "background", "mask", "psf")
    }
    plans = []
    for n, bare in enumerate(sources):
        source, own = shelf.equipped(bare, **{name: values[n] for name, values in given.items()})
        plans.append(Plan(source, shelf.responses(source, **own), choices, n + 1, run))
    plans = usable(plans)
    if choices.max_offset and not any(plan.run for plan in plans):
        raise InputError(
            "--max-offset needs runs with a pointing and GADF responses", "Use --mask to cut other data"
        )
    band = common_band([plan.energies for plan in plans], choices.energy, choices.index)
    grid = choose_grid(plans, request, arguments.get("center"))
    check_size(grid, (run.settings if run else Settings()).samples, len(plans))
    announce(grid)
    assembly = Assembly.of(plans, grid, band)
    dropped = "".join(f"; {count:,} {reason}" for reason, count in (+assembly.dropped).items())
    note(f"Using {assembly.used:,} of {assembly.read:,} counts{dropped}")
    return plans, assembly


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _for_each(given: Any, name: str, count: int) -> list[Any]:
    values = _listed(given) or [None]
    if len(values) not in (1, count):
        raise InputError(
            f"--{name} is given {len(values)} times for {count} file(s)",
            "Give it once for all, or once for each",
        )
    return values * (count // len(values))
