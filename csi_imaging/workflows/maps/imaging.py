"""From a noisy, blurred, masked map to the field behind it."""

import math
import re
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
from astropy import units as u
from astropy.wcs import WCS

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import BareGrid, MapGrid, same_pixels
from csi_imaging.data.labels import Beam, Image, Labels, SkyUnit
from csi_imaging.data.psf import FWHM_PER_SIGMA, GaussianPsf, Psf, PsfTable
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.data.stokes import polarised_parameters
from csi_imaging.errors import InputError
from csi_imaging.instruments.kernels import blur_on
from csi_imaging.instruments.maps import MapLikelihood, noise_guess
from csi_imaging.io.fits_images import beam_cards
from csi_imaging.journal import note, warn
from csi_imaging.products.result import Result
from csi_imaging.quantities import parse_quantity
from csi_imaging.units import unit_of
from csi_imaging.workflows.maps.grids import announce, check_size, geometry_of, grid_facts, solve_on
from csi_imaging.workflows.maps.inputs import (
    Loader,
    MapLike,
    ValueOrMap,
    check_frames,
    check_nside,
    framed,
    is_value,
    load_psf,
    mask_on,
    parse_frame,
)
from csi_imaging.workflows.maps.polarisation import POOR_FIT, PolarisedMap, StokesMaps
from csi_imaging.workflows.run import Run, RunOptions

IMAGES = ("data", "expected", "residual")
FEWEST_PIXELS = 8
_PER_BEAM = re.compile(r" */ *beam\b|[ .*]beam(\*\*|\^)?(-1|\(-1\))", re.IGNORECASE)


def image_map(
    data: MapLike,
    *,
    noise: ValueOrMap | None = None,
    beam: ValueOrMap | None = None,
    mask: MapLike | None = None,
    frame: str | None = None,
    stokes: Literal["I", "IQU", "IQUV"] | None = None,
    wcs: WCS | None = None,
    nside: int | None = None,
    **options: Unpack[RunOptions],
) -> Result:
    """Infer the field behind an image or a HEALPix map with Gaussian noise, as ``csi-imaging map`` does.

    Parameters
    ----------
    data : path or ndarray
        The map. An array may have one to three dimensions. With `stokes`, a first axis holds the parameters.
    noise : float, Quantity, path or ndarray, optional
        The standard deviation of each pixel. Without it, one level is learned.
    beam : str, Quantity, path or ndarray, optional
        A FWHM such as "2deg" or "3pix", an image of the beam, or B_ℓ.
    wcs : astropy.wcs.WCS, optional
        Places arrays on the sky. Without it or `nside` they are plain pixels.
    nside : int, optional
        Takes arrays as HEALPix maps in RING order.
    sky : {'lognormal', 'normal'}, optional
        A positive sky, or one of either sign. Default: normal.

    Returns
    -------
    Result
        The field in the map's own unit, with its errors and its power spectrum.

    Raises
    ------
    InputError
        If the input cannot be used. It names the cause and the cure.

    Examples
    --------
    >>> import numpy as np
    >>> import csi_imaging as csi
    >>> truth = np.sin(np.arange(200) / 10)
    >>> result = csi.image_map(truth + np.random.default_rng(1).normal(0, 0.3, 200), noise=0.3)
    >>> print(np.std(result.model - truth) < 0.15)
    True
    """
    arguments = {
        "data": data,
        "noise": noise,
        "beam": beam,
        "mask": mask,
        "frame": frame,
        "stokes": stokes,
        "wcs": wcs,
        "nside": nside,
    }
    with Run("map", arguments, options, sky="normal") as run:
        check_nside(nside)
        loader = Loader(wcs=wcs, nside=nside, frame=parse_frame(frame, "--frame"))
        parameters = polarised_parameters(stokes)
        maps = StokesMaps.of(loader, data, noise, parameters) if parameters else None
        found = maps.maps["I"] if maps else framed(loader.map(data, "data"), loader.frame)
        grid, values = found.grid, _one_plane(found).astype(float)
        check_size(grid, run.settings.samples * (1 + len(parameters)), 1 + 2 * len(parameters))
        kept = grid.solid_angles() > 0
        if mask is not None:
            kept &= mask_on(grid, framed(loader.map(mask, "mask", "MASK"), loader.frame), "--frame")
        psf = _beam(beam, grid)
        blur, labels = blur_on(grid, psf), _labels(found, psf)
        factor, unit = _sky_unit(found, labels.beam)

        def observed(own: SkyMap, given: Any, sky: str) -> MapLikelihood:
            pixels = own.planes[0].astype(float)
            sigma = factor * _noise(given, own, kept & np.isfinite(pixels), loader)
            likelihood = MapLikelihood(factor * pixels, sigma, blur, kept, noise is None)
            _check_pixels(own, likelihood, sky)
            return likelihood

        likelihood, polarised = observed(found, maps.noises["I"] if maps else noise, run.settings.sky), None
        if maps:
            others = {name: observed(maps.maps[name], maps.noises[name], "normal") for name in parameters}
            polarised = PolarisedMap(grid, {"I": likelihood} | others, psf, maps.convention)
        announce(grid)
        posterior = polarised.solve(run) if polarised else solve_on(run, grid, likelihood, [blur])
        expected, used = blur.apply(posterior.fitted) / factor, likelihood.used
        weight = likelihood.weight * posterior.weight_scale * factor**2
        pulls, level = (values - expected) * np.sqrt(weight), float(np.mean(weight[used]) ** -0.5)
        if noise is None:
            note(f"The noise was learned: {level:.4g} {found.unit}".strip())
        elif np.mean(pulls[used] ** 2) > POOR_FIT:
            warn(
                "The residual is larger than --noise says. Leave that out to have the noise learned, "
                "or check --beam."
            )
        result = run.result(
            posterior,
            geometry_of(grid),
            unit=unit,
            labels=labels,
            images={
                "data": Image(np.where(used, values, np.nan), found.unit, "Data"),
                "expected": Image(expected, found.unit, "Model through the beam"),
                "residual": Image(np.where(used, pulls, np.nan), "", "Residual over noise"),
            },
            details={
                "grid": grid_facts(grid),
                "noise": level,
                "read": {"pixels": used.size},
                "dropped": {"masked or blank": int(np.sum(~used))},
            },
        )
        return run.recorded(polarised.added_to(result, factor)) if polarised else result


def _one_plane(found: SkyMap) -> Array:
    if len(found.planes) > 1:
        raise InputError(
            f"{found.name} is a cube of {len(found.planes)} energies",
            "Give one plane, or for counts use `photons`",
        )
    if found.other_columns:
        note(f"{found.name}: the first column is read, and not {', '.join(found.other_columns)}")
    return found.planes[0]


def _beam(given: Any, grid: MapGrid) -> Psf | None:
    beam = load_psf(given, "--beam", grid)
    if isinstance(beam, PsfTable):
        raise InputError(
            f"{given} depends on photon energy", "Give a FWHM, a beam image or B_ℓ, or use `photons`"
        )
    if given is None:
        note("No beam was given, so none is removed")
    return beam


def _noise(given: Any, data: SkyMap, kept: Array, loader: Loader) -> Array | float:
    if given is None:
        return noise_guess(np.where(kept, data.planes[0], np.nan))
    unit = unit_of(data.unit)
    if not isinstance(given, SkyMap) and is_value(given):
        try:
            level = float(given)
        except (TypeError, ValueError):
            level = parse_quantity(given, str(unit or ""), "--noise", "0.5, in the map's unit")
        if not 0 < level < math.inf:
            raise InputError(
                f"--noise cannot be {given}", "Give a positive standard deviation, or leave it out"
            )
        return level
    found = given if isinstance(given, SkyMap) else framed(loader.map(given, "noise"), loader.frame)
    check_frames(found, data.grid, "--frame")
    if not same_pixels(found.grid, data.grid):
        raise InputError(
            f"{found.name} is not on the data's pixels", "Give the standard deviation of each of them"
        )
    levels, own = _one_plane(found).astype(float), unit_of(found.unit)
    if np.any(levels[kept] < 0) or (unit and own and not own.is_equivalent(unit)):
        raise InputError(
            f"{found.name} is not a standard deviation of the data", "Give one, not a variance or a weight"
        )
    return levels * (float(own.to(unit)) if unit and own else 1.0)


def _check_pixels(found: SkyMap, likelihood: MapLikelihood, sky: str) -> None:
    used = likelihood.used
    if used.sum() < FEWEST_PIXELS:
        raise InputError(
            f"{found.name} has {used.sum()} usable pixels", "Check the mask, the noise map and blank values"
        )
    if likelihood.noise_scale_is_free and not np.ptp(likelihood.data[used]):
        raise InputError(
            f"{found.name} is constant, so its noise cannot be learned", "Check the file, or give --noise"
        )
    note(f"{found.name}: {used.sum():,} of {used.size:,} pixels are used")
    pulls = (likelihood.data * np.sqrt(likelihood.weight))[used]
    if sky == "lognormal" and np.mean(pulls < -3) > 0.02 + 3 / len(pulls):  # Noise alone gives 0.0013.
        raise InputError(
            f"{np.mean(pulls < 0):.0%} of the pixels of {found.name} are negative, "
            "by more than noise explains, "
            "and a log-normal sky is positive",
            "Give --sky normal",
        )


def _labels(found: SkyMap, psf: Psf | None) -> Labels:
    """With the header's beam in every output. A map per beam that states none takes that of --beam."""
    beam = found.labels.beam
    if beam is None and isinstance(psf, GaussianPsf) and _PER_BEAM.search(found.unit):
        beam = None if isinstance(found.grid, BareGrid) else Beam(psf.fwhm, psf.fwhm, 0.0)
    return replace(found.labels, beam=beam, cards=beam_cards(beam) if beam else {})


def _sky_unit(found: SkyMap, beam: Beam | None) -> tuple[float, SkyUnit]:
    """The factor from the map's values to the sky's, and the sky's unit. Per beam becomes per pixel."""
    if not _PER_BEAM.search(found.unit):
        return 1.0, _unit(found)
    if beam is None or isinstance(found.grid, BareGrid):
        warn(
            f"{found.name} is in {found.unit}, but its beam or its pixel size is not stated, so fluxes are "
            "not divided by the beam's area. Add BMAJ and BMIN to its header, or give --beam."
        )
        return 1.0, _unit(found)
    pixels = 2 * math.pi * beam.major * beam.minor / FWHM_PER_SIGMA**2 / math.prod(found.grid.spacing)
    flux = _PER_BEAM.sub("", found.unit)
    flux = str(unit_of(flux) or flux)
    note(f"The beam covers {pixels:.4g} pixels, and the sky is given in {flux}/pixel")
    return 1 / pixels, SkyUnit(f"{flux}/pixel", flux)


def _unit(found: SkyMap) -> SkyUnit:
    """A flux is the map's integral over the sky, unless its values are amounts in a pixel already."""
    unit = unit_of(found.unit)
    if (
        geometry_of(found.grid) is None
        or "pix" in found.unit.lower()
        or found.unit.lower() in ("count", "counts", "jy")
    ):
        return SkyUnit(
            found.unit,
            str(unit * u.pix) if unit and -1 in unit.powers and u.pix in unit.bases else found.unit,
        )
    return SkyUnit(found.unit, str(unit * u.sr) if unit else f"{found.unit} sr".strip(), per_steradian=True)
