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
from csi_imaging.simulate.radio_observing import BANDWIDTH, Schedule, observe
from csi_imaging.simulate.radio_skies import cloud

_MOST_PIXELS = 8192**2


def simulate_radio(
    output: str | os.PathLike[str],
    *,
    image: str | os.PathLike[str] | Array | None = None,
    size: SizeLike | None = None,
    scale: QuantityLike | None = None,
    center: PlaceLike | None = None,
    frequency: QuantityLike | None = None,
    channels: int = 8,
    times: int = 60,
    antennas: int = 24,
    flux: float = 1.0,
    dynamic_range: float = 1000.0,
    points: int = 0,
    pointings: int = 1,
    slope: float = 3.5,
    format: Literal["ms", "uvfits"] = "ms",
    seed: int = 0,
    overwrite: bool = False,
) -> list[Path]:
    """Writes obs.ms or obs.uvfits and truth.fits into the folder `output`, and returns their paths.

    The sky is `image`, or a log-normal cloud, scaled to `flux` Jy. The array is as large as the
    pixels ask for, and its dishes as small as the field does. `points` adds sources that
    points.txt lists and truth.fits lacks.
    """
    if format not in ("ms", "uvfits"):
        raise InputError(f"--format cannot be {format!r}", "Give ms or uvfits")
    if not (0 < flux < 1e15 and 0 <= points <= 10_000 and seed >= 0):
        raise InputError(
            "--flux, --points or --seed is out of range", "Give 0 to 10000 points and a positive flux"
        )
    if format == "ms":
        casacore_tables()
    hertz = 5e9 if frequency is None else parse_quantity(frequency, "Hz", "--frequency", "5GHz")
    schedule = Schedule(
        frequency=hertz,
        channels=channels,
        times=times,
        antennas=antennas,
        pointings=pointings,
        dynamic_range=dynamic_range,
    )
    paths = [Path(output) / name for name in (f"obs.{format}", "truth.fits", "points.txt")]
    if taken := [path for path in paths if os.path.lexists(path) and not overwrite]:
        raise InputError(f"{taken[0]} exists", "Choose another folder with -o, or give --overwrite")

    # The solver's random numbers come from plain seeds, and must not repeat the sky's.
    rng = np.random.default_rng([seed, 0x5C1])
    sky = flux * _sky(image, size, slope, rng)
    centre = Direction.of(parse_coordinates((150, 40) if center is None else center), Equator())
    grid = Grid(sky.shape, parse_angle("0.5arcsec" if scale is None else scale, "--scale"), centre)
    if math.hypot(*grid.shape) * grid.scale > 1:
        raise InputError("The simulated field is wider than a radian", "Lower --size or --scale")
    sources = _point_sources(grid, sky, points, rng)
    data = observe(grid, sky, schedule, rng, sources)
    try:
        Path(output).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {output}: {error.strerror}", "Choose another with -o"
        ) from None
    with replacing(paths[0]) as fresh:
        (write_measurement_set if format == "ms" else write_uvfits)(fresh, data)
    write_image(paths[1], sky, grid.geometry, "Jy/pixel", Labels(band=Band(hertz, BANDWIDTH * hertz)))
    paths[2].unlink(missing_ok=True)
    if points:
        with replacing(paths[2]) as fresh:
            places = [grid.direction(east, north) for east, north, _ in sources]
            table = np.column_stack([np.degrees([[place.ra, place.dec] for place in places]), sources[:, 2]])
            np.savetxt(fresh, table, fmt="%.14g", header="ra dec flux")
    note(
        f"Simulated {data.values.size // 2:,} visibilities. The truth's grid is "
        f"--size {grid.shape[1]}x{grid.shape[0]} --scale {format_angle(grid.scale)}"
    )
    return paths if points else paths[:2]


def _sky(
    image: str | os.PathLike[str] | Array | None,
    size: SizeLike | None,
    slope: float,
    rng: np.random.Generator,
) -> Array:
    if image is None:
        shape = parse_size(128 if size is None else size)
        if min(shape) < 8 or math.prod(shape) > _MOST_PIXELS:
            raise InputError(f"--size {size} is out of range", "Give 8 to 8192")
        return cloud(shape, rng, slope)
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
    """Rows of (l, m, flux), between pixels, and 3 to 30 times as bright as the sky's brightest pixel."""
    places = rng.uniform(-0.4, 0.4, (count, 2)) * grid.shape[::-1] * grid.scale
    return np.column_stack([places, sky.max() * 3 * 10 ** rng.uniform(0, 1, count)])
