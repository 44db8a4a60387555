"""The solver's view of an image's or a HEALPix map's pixels."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import BareGrid, FlatGeometry, HealpixGeometry, MapGrid
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior
from csi_imaging.instruments.blur import Blur
from csi_imaging.instruments.kernels import core_width
from csi_imaging.journal import note, warn
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.parallel.memory import usable_memory
from csi_imaging.quantities import format_angle
from csi_imaging.spaces.flat import FlatSpace
from csi_imaging.spaces.points import BinnedPoints, SpherePoints
from csi_imaging.spaces.space import PointShape, Space
from csi_imaging.spaces.sphere import SphereSpace
from csi_imaging.workflows.run import Run

BYTES_A_PIXEL, FOR_A_SAMPLE, FOR_AN_OBSERVATION, FOR_A_SPHERICAL_PSF = 800, 40, 120, 800
PIXELS_SEEN = 3.0
"""A typical pixel's squared signal to noise, at the harmonics' limit, from which they are too few."""
GAP_PIXELS = 3.0
DISTORTION = 1.5
"""The ratio of the largest pixel to the smallest at which a flat image stops being a fair picture."""


def check_size(grid: MapGrid, samples: int, observations: int = 1, cure: str = "") -> None:
    """Refuses a grid that is too small to hold a spectrum, or too large for the memory."""
    spherical = isinstance(grid, HealpixGeometry)
    if min(grid.shape) < (48 if spherical else 4):
        raise InputError(f"The grid has only {grid.shape[::-1]} pixels", "Give at least 4 a side, or nside 2")
    each = (
        BYTES_A_PIXEL
        + FOR_A_SAMPLE * samples
        + observations * (FOR_AN_OBSERVATION + spherical * FOR_A_SPHERICAL_PSF)
    )
    needed, usable = each * math.prod(grid.shape), usable_memory()
    if needed > usable:
        side = math.isqrt(int(usable / each))
        nside = 2 ** max(int(side / 12**0.5).bit_length() - 1, 0)
        raise InputError(
            f"A grid of {math.prod(grid.shape):,} pixels needs about {needed / 2**30:,.0f} GiB of memory, "
            f"and there are {usable / 2**30:,.1f} GiB",
            f"The largest that fits is {f'--nside {nside}' if spherical else f'--size {side}'}{cure}",
        )


def grid_facts(grid: MapGrid) -> dict[str, Any]:
    if isinstance(grid, HealpixGeometry):
        return {"nside": grid.nside, "frame": None if grid.frame is None else grid.frame.name}
    size = "x".join(map(str, grid.shape[::-1]))
    if isinstance(grid, BareGrid):
        return {"size": size}
    middle = grid.middle().spherical
    centre = f"{middle.lon.deg:.5f},{middle.lat.deg:.5f}"
    return {"size": size, "scale": format_angle(grid.spacing[0]), "center": centre, "frame": grid.frame.name}


def announce(grid: MapGrid) -> None:
    note("Grid: " + ", ".join(f"{name} {value or 'not stated'}" for name, value in grid_facts(grid).items()))
    if isinstance(grid, FlatGeometry):
        areas = grid.solid_angles()
        if not areas.any():
            raise InputError("No pixel of the grid lies on the sky", "Check --scale and --center")
        if areas.min() * DISTORTION < areas.max() or max(np.multiply(grid.spacing, grid.shape)) > math.pi / 2:
            warn(
                "The image is too wide to be flat, which distorts the PSF and the spectrum. "
                "HEALPix would not."
            )


def geometry_of(grid: MapGrid) -> FlatGeometry | HealpixGeometry | None:
    return None if isinstance(grid, BareGrid) else grid


def smoother(grid: MapGrid) -> Callable[[Array], Array]:
    """A Gaussian that is wider than a chip gap."""
    if isinstance(grid, HealpixGeometry):
        return partial(SphereSpace(grid.nside).blur, width=GAP_PIXELS)
    from scipy.ndimage import gaussian_filter

    return partial(gaussian_filter, sigma=GAP_PIXELS, mode="nearest")


def _sphere(nside: int, likelihood: Likelihood) -> SphereSpace:
    """Complete if the data are good enough to show structure between one pixel and the next."""
    space, level = SphereSpace(nside), likelihood.level()
    metric = likelihood.metric(np.full(space.shape, level))
    at_limit = np.broadcast_to(metric.response(space), space.wavenumber.shape)[space.lmax]
    squares = np.square(metric.sensitivity)
    signal_to_noise = level**2 * np.median(np.extract(squares > 0.01 * np.mean(squares), squares)) * at_limit
    return SphereSpace(nside, complete=True) if signal_to_noise > PIXELS_SEEN else space


def space_on(grid: MapGrid, likelihood: Likelihood) -> Space:
    if isinstance(grid, HealpixGeometry):
        return _sphere(grid.nside, likelihood)
    return FlatSpace(grid.shape, grid.spacing)


def point_shape_on(grid: MapGrid, blurs: Sequence[Blur]) -> PointShape | None:
    if isinstance(grid, HealpixGeometry):
        return SpherePoints(grid.nside)
    return BinnedPoints(grid.shape, min(map(core_width, blurs))) if len(grid.shape) == 2 else None


def solve_on(run: Run, grid: MapGrid, likelihood: Likelihood, blurs: Sequence[Blur]) -> Posterior:
    return run.solve(space_on(grid, likelihood), likelihood, geometry_of(grid), point_shape_on(grid, blurs))
