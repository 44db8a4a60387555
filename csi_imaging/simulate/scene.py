"""What the photon and map simulators share: a sky on a grid, and a folder of files."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import ICRS, Galactic

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import BareGrid, FlatGeometry, HealpixGeometry, same_frame, tangent_grid
from csi_imaging.errors import InputError
from csi_imaging.instruments.regrid import resampled
from csi_imaging.io.atomic import staging
from csi_imaging.io.sky_maps import read_map
from csi_imaging.quantities import parse_angle, parse_coordinates, parse_size
from csi_imaging.simulate.skies import gaussian_field, spherical_field
from csi_imaging.workflows.maps.grids import check_size
from csi_imaging.workflows.maps.inputs import check_nside

SkyGrid = FlatGeometry | HealpixGeometry
SIZE, SCALE, CENTRE = 128, "0.02deg", "150,40"


def generator(seed: int) -> np.random.Generator:
    """On a stream of its own: a sky must share no random numbers with the solver's samples."""
    if not (isinstance(seed, int) and seed >= 0):
        raise InputError(f"--seed cannot be {seed!r}", "Give a whole number, 0 or more")
    return np.random.default_rng([seed, *b"scene"])


def check_amount(value: float, flag: str) -> None:
    if not 0 <= value < math.inf:
        raise InputError(f"{flag} cannot be {value}", "Give 0 or a positive number")


def scene(image: Any, size: Any, scale: Any, nside: int | None, center: Any) -> tuple[SkyGrid, Array | None]:
    """The grid, and on it the user's image if there is one.

    An image keeps its own coordinates, unless `scale` or `center` put its pixels elsewhere.
    """
    check_nside(nside)
    if nside and not (size is None and scale is None and center is None):
        raise InputError(
            "--nside asks for the sphere, and --center, --size and --scale for a flat image", "Give one kind"
        )

    def flat(shape: tuple[int, ...]) -> FlatGeometry:
        place = parse_coordinates(CENTRE if center is None else center)
        return tangent_grid(
            place, (shape[0], shape[1]), parse_angle(SCALE if scale is None else scale, "--scale")
        )

    if image is None:
        grid: SkyGrid = (
            HealpixGeometry(nside, ICRS()) if nside else flat(parse_size(SIZE if size is None else size))
        )
        check_size(grid, samples=0)
        return grid, None
    found = read_map(Path(image))
    own, values = found.grid, np.nan_to_num(found.planes).sum(axis=0, dtype=float)
    moved = isinstance(own, BareGrid) or scale is not None or center is not None
    if size is not None or (moved and (nside or values.ndim != 2)):
        raise InputError(
            f"The grid's options do not fit {image}",
            "A flat image keeps its size and takes --scale and --center; one that has sky coordinates "
            "takes --nside",
        )
    if isinstance(own, BareGrid) or moved:
        own = flat(values.shape)
    elif isinstance(own, HealpixGeometry) and own.frame is None:
        own = HealpixGeometry(own.nside, ICRS())
    grid = (
        HealpixGeometry(nside, own.frame if same_frame(own.frame, Galactic()) else ICRS()) if nside else own
    )
    check_size(grid, samples=0)
    return grid, np.nan_to_num(resampled(values, own, grid, str(image)))


def drawn_field(grid: SkyGrid, rng: np.random.Generator, slope: float) -> Array:
    if isinstance(grid, HealpixGeometry):
        return spherical_field(grid.nside, rng, slope=slope)
    return gaussian_field(grid.shape, rng, slope=slope)


def write_folder(
    output: str | os.PathLike[str],
    writers: Mapping[str, Callable[[Path], None]],
    overwrite: bool,
    source: Any,
) -> list[Path]:
    """Every file is written before any is put in place. The user's image, `source`, stays as it is."""
    folder = Path(output)
    paths = [folder / name for name in writers]
    for path in filter(Path.exists, paths):
        if source is not None and path.samefile(source):
            raise InputError(f"{path} is the input image", "Choose another folder")
        if not overwrite:
            raise InputError(f"{path} exists", "Choose another folder, or give --overwrite")
    with staging(paths[0] if folder.is_dir() else folder) as scratch:
        for name, write in writers.items():
            write(scratch / name)
        folder.mkdir(exist_ok=True)
        for path in paths:
            (scratch / path.name).replace(path)
    return paths
