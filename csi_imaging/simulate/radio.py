"""A mock observation with an interferometer, written as a real file beside the sky that made it."""

import math
import os
from pathlib import Path
from typing import Literal

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction, Equator
from csi_imaging.data.labels import Band, Labels
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.io.atomic import replacing
from csi_imaging.io.fits_images import write_image
from csi_imaging.io.radio.ms.tables import casacore_tables
from csi_imaging.io.radio.ms.writer import write_measurement_set
from csi_imaging.io.radio.uvfits.writer import write_uvfits
from csi_imaging.journal import note
from csi_imaging.quantities import (
    PlaceLike,
    QuantityLike,
    SizeLike,
    format_angle,
    parse_angle,
    parse_coordinates,
    parse_quantity,
    parse_size,
)
from csi_imaging.simulate.gains import GainErrors
from csi_imaging.simulate.radio_observing import Schedule, observe
from csi_imaging.simulate.radio_polarisation import POLARISED_TRUTHS, PolarisationOptions
from csi_imaging.simulate.radio_skies import cloud, radio_galaxy, spiral_galaxy
from csi_imaging.simulate.radio_survey import survey_field
from csi_imaging.simulate.skies import gaussian_field

_MOST_PIXELS = 8192**2
_INDEX_SLOPE = 4.5  # Of its power spectrum: it is smoother than the brightness.
_GALAXIES = {"spiral": spiral_galaxy, "lobes": radio_galaxy}


def simulate_radio(
    output: str | os.PathLike[str],
    *,
    image: str | os.PathLike[str] | Array | None = None,
    morphology: Literal["cloud", "spiral", "lobes"] | None = None,
    sources: int = 0,
    size: SizeLike | None = None,
    scale: QuantityLike | None = None,
    center: PlaceLike | None = None,
    frequency: QuantityLike | None = None,
    band: float = 0.1,
    index: float | None = None,
    index_spread: float = 0.0,
    gain_phase: float = 0.0,
    gain_amplitude: float = 0.0,
    polarised: float | None = None,
    circular: float = 0.0,
    rm: float = 0.0,
    rm_spread: float = 0.0,
    leakage: float = 0.0,
    feeds: Literal["circular", "linear"] = "circular",
    channels: int = 8,
    times: int = 60,
    antennas: int = 24,
    flux: float = 1.0,
    dynamic_range: float = 1000.0,
    points: int = 0,
    pointings: int = 1,
    beam_width: QuantityLike | None = None,
    slope: float = 3.5,
    format: Literal["ms", "uvfits"] = "ms",
    seed: int = 0,
    overwrite: bool = False,
) -> list[Path]:
    """Write a radio observation, with the sky that made it.

    The array is as large as the pixels ask for, and its dishes as small as the field does.

    Parameters
    ----------
    output : path
        The folder for the files.
    image : path or ndarray, optional
        The sky to observe, which is scaled to `flux`. By default it is a log-normal cloud.
    sources : int, optional
        Observe a survey field of this many sources, with fluxes from `flux` down to about three times the
        noise. One in ten is a double, in truth.fits. The others are points, in points.txt. Default: 0.
    points : int, optional
        Point sources to add, which points.txt lists and truth.fits lacks. Default: 0.

    Returns
    -------
    list of Path
        obs.ms or obs.uvfits, and truth.fits. With `index` or `index_spread`, truth-alpha.fits too.
        With `gain_phase` or `gain_amplitude`, truth-gains.fits. With `polarised` or its like,
        truth-Q.fits, truth-U.fits, truth-V.fits, truth-rm.fits and truth-leakage.fits. With `points` or
        `sources`, points.txt. With `sources`, noise.txt, the noise of a naturally weighted image in Jy.

    Examples
    --------
    >>> import csi_imaging as csi
    >>> [path.name for path in csi.simulate_radio("sim", format="uvfits", size=32, times=5)]
    ['obs.uvfits', 'truth.fits']
    """
    if not (abs(index or 0) <= 10 and 0 <= index_spread <= 3):
        raise InputError(
            "--index or --index-spread is out of range", "Give -10 to 10, and a spread of 0 to 3"
        )
    if format not in ("ms", "uvfits"):
        raise InputError(f"--format cannot be {format!r}", "Give ms or uvfits")
    if not (0 < flux < 1e15 and 0 <= points <= 10_000 and seed >= 0):
        raise InputError(
            "--flux, --points or --seed is out of range", "Give 0 to 10000 points and a positive flux"
        )
    if not 0 <= sources <= 100_000:
        raise InputError(f"--sources cannot be {sources}", "Give 0 to 100000")
    if (image is not None) + (morphology is not None) + bool(sources) > 1 or (sources and points):
        raise InputError(
            "The options ask for two skies",
            "Give one of --image, --morphology and --sources, and no --points with --sources",
        )
    if format == "ms":
        casacore_tables()
    hertz = 5e9 if frequency is None else parse_quantity(frequency, "Hz", "--frequency", "5GHz")
    schedule = Schedule(
        frequency=hertz,
        band=band,
        channels=channels,
        times=times,
        antennas=antennas,
        pointings=pointings,
        dynamic_range=dynamic_range,
        beam=_fwhm_of(beam_width),
    )
    gains = GainErrors(gain_phase, gain_amplitude, seed) if gain_phase or gain_amplitude else None
    truths = "truth.fits", "points.txt", "truth-alpha.fits", "truth-gains.fits"
    options = PolarisationOptions(
        polarised=polarised or 0.0,
        circular=circular,
        rm=rm,
        rm_spread=rm_spread,
        leakage=leakage,
        feeds=feeds,
    )
    is_polarised = polarised is not None or any([circular, rm, rm_spread, leakage, feeds != "circular"])
    paths = [Path(output) / name for name in (f"obs.{format}", *truths, *POLARISED_TRUTHS)]
    paths += [Path(output) / "noise.txt"] * bool(sources)
    if taken := [path for path in paths if os.path.lexists(path) and not overwrite]:
        raise InputError(f"{taken[0]} exists", "Choose another folder with -o, or give --overwrite")

    # The solver's random numbers come from plain seeds, and must not repeat the sky's.
    rng = np.random.default_rng([seed, 0x5C1])
    sky = np.zeros(_shape(size)) if sources else flux * _sky(image, morphology, size, slope, rng)
    centre = Direction.of(parse_coordinates((150, 40) if center is None else center), Equator())
    grid = Grid(sky.shape, parse_angle("0.5arcsec" if scale is None else scale, "--scale"), centre)
    if math.hypot(*grid.shape) * grid.scale > 1:
        raise InputError("The simulated field is wider than a radian", "Lower --size or --scale")
    if sources:
        sky, listed = survey_field(grid, sources, flux, dynamic_range, rng)
    else:
        listed = _point_sources(grid, sky, points, rng)
    indices = None
    if index is not None or index_spread:
        own = np.random.default_rng([seed, 0xA1])  # The sky and the noise stay those of the seed.
        indices = (index or 0) + index_spread * gaussian_field(sky.shape, own, slope=_INDEX_SLOPE)
        listed[:, 3] = own.normal(index or 0, index_spread, len(listed))
    polarisation = options.drawn(sky.shape, len(listed), antennas, seed) if is_polarised else None
    data = observe(grid, sky, schedule, rng, listed, indices, gains, polarisation, crowded=bool(sources))
    try:
        Path(output).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {output}: {error.strerror}", "Choose another with -o"
        ) from None
    with replacing(paths[0]) as fresh:
        (write_measurement_set if format == "ms" else write_uvfits)(fresh, data)
    write_image(paths[1], sky, grid.geometry, "Jy/pixel", labels := Labels(band=Band(hertz, band * hertz)))
    for path in paths[2:]:
        path.unlink(missing_ok=True)
    if indices is not None:
        write_image(paths[3], indices, grid.geometry, "", labels)
    if gains:
        with replacing(paths[4]) as fresh:
            gains.table(data.times, data.antenna_names).write(fresh)
    if polarisation:
        polarisation.write_truths(Path(output), sky, grid.geometry, labels, data.antenna_names)
    if sources:
        with replacing(paths[-1]) as fresh:
            fresh.write_text(f"{(2 * data.weight * data.values[..., 0].size) ** -0.5:.6g}\n")
    if len(listed):
        with replacing(paths[2]) as fresh:
            places = [grid.direction(east, north) for east, north, *_ in listed]
            table = np.column_stack([np.degrees([[place.ra, place.dec] for place in places]), listed[:, 2:]])
            names = ("ra", "dec", "flux", "alpha")[: 3 if indices is None else 4]
            table = table[:, : len(names)]
            if polarisation:
                fluxes = listed[:, 2] * polarisation.sources.fractions()[1:]
                table = np.column_stack([table, fluxes.T, polarisation.sources.rm])
                names += ("q", "u", "v", "rm")
            np.savetxt(fresh, table, fmt="%.14g", header=" ".join(names))
    note(
        f"Simulated {data.values[..., 0].size:,} visibilities. The truth's grid is "
        f"--size {grid.shape[1]}x{grid.shape[0]} --scale {format_angle(grid.scale)}"
    )
    return [path for path in paths if path.exists()]


def _fwhm_of(beam_width: QuantityLike | None) -> float | None:
    if isinstance(beam_width, str) and beam_width.lower() == "none":
        return math.inf
    return None if beam_width is None else parse_angle(beam_width, "--beam-width")


def _shape(size: SizeLike | None) -> tuple[int, int]:
    shape = parse_size(128 if size is None else size)
    if min(shape) < 8 or math.prod(shape) > _MOST_PIXELS:
        raise InputError(f"--size {size} is out of range", "Give 8 to 8192")
    return shape


def _sky(
    image: str | os.PathLike[str] | Array | None,
    morphology: str | None,
    size: SizeLike | None,
    slope: float,
    rng: np.random.Generator,
) -> Array:
    if image is None:
        if morphology in (None, "cloud"):
            return cloud(_shape(size), rng, slope)
        if morphology not in _GALAXIES:
            raise InputError(f"--morphology cannot be {morphology!r}", "Give cloud, spiral or lobes")
        return _GALAXIES[morphology](_shape(size), rng)
    if size is not None:
        raise InputError("The image sets the size", "Leave out --size")
    if isinstance(image, str | os.PathLike):
        from csi_imaging.io.sky_maps import read_map

        image = read_map(Path(image)).planes
    sky = np.nan_to_num(np.squeeze(image).astype(float), posinf=0, neginf=0)
    if sky.ndim != 2 or min(sky.shape) < 8 or not sky.sum() > 0:
        raise InputError(
            "The image is not a sky with a positive sum", "Give one plane, 8 pixels a side or more"
        )
    return sky / sky.sum()


def _point_sources(grid: Grid, sky: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows of (l, m, flux, index), between pixels, and 3 to 30 times the sky's brightest pixel."""
    places = rng.uniform(-0.4, 0.4, (count, 2)) * grid.shape[::-1] * grid.scale
    return np.column_stack([places, sky.max() * 3 * 10 ** rng.uniform(0, 1, count), np.zeros(count)])
