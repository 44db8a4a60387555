"""The area that a set of counts covers, where nothing else says: chip edges, an unrecorded cone.

An area is off the detector if it is empty, far too large to be so by chance, and the counts keep
their density right up to its rim. A sky that merely fades away has no such rim.
"""

import math

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import Grid, HealpixGeometry
from csi_imaging.filters import largest_neighbour

IMPOSSIBLE = 30.0
"""No disc is empty by chance where this many counts are expected in it."""
CELL_COUNTS = 8
"""The density of the faint sky is read from cells that hold at least about this many."""
SHARP = 0.5
"""The rim's density over that of the strip inside it. A Gaussian's edge has less than 0.35."""
_MOST_STEPS = 50  # With sparser counts the shortcut would cost more than the distances.


def footprint(counts: Array, possible: Array, grid: Grid) -> Array:
    """The part of `possible` that the counts cover."""
    hit = (counts > 0) & possible
    if counts[hit].sum() < 4 * IMPOSSIBLE or not (isinstance(grid, HealpixGeometry) or len(grid.shape) == 2):
        return possible
    spacing = _faint_density(np.where(hit, counts, 0), grid) ** -0.5
    radius = max(spacing * math.sqrt(IMPOSSIBLE / math.pi), 1.5)
    if not isinstance(grid, HealpixGeometry) and _leaves_no_room(hit, radius):
        return possible
    far = (_distance_to(hit, grid) > radius) & possible
    if not far.any():
        return possible
    covered = possible.copy()
    for core in _voids(far, possible, grid):
        # The true edge lies beyond the last counts, by about half of their spacing.
        depth = _distance_to(core, grid) - max(radius - spacing / 2, 1.0)
        void = (depth <= 0) & possible
        rim, strip = (counts[possible & (depth > n * radius) & (depth <= (n + 1) * radius)] for n in (0, 1))
        if (
            rim.sum() >= IMPOSSIBLE / 2
            and len(strip)
            and rim.mean() >= SHARP * strip.mean()
            and rim.mean() * void.sum() >= IMPOSSIBLE
        ):
            covered &= ~void
    return covered


def _leaves_no_room(hit: Array, radius: float) -> bool:
    """Whether every pixel is sure to have a hit within the radius. It spares most runs the distances."""
    near = hit
    for _ in range(min(int(radius / math.sqrt(2)), _MOST_STEPS)):
        near = largest_neighbour(near)
    return bool(near.all())


def _faint_density(counts: Array, grid: Grid) -> float:
    """Counts a pixel, in the lower quartile of the cells that hold any."""
    filled = np.flatnonzero(counts)
    if isinstance(grid, HealpixGeometry):
        x, y, face = grid.pixels.pix2xyf(filled).T
        longest = grid.nside
    else:
        (y, x), face, longest = np.unravel_index(filled, grid.shape), 0, max(grid.shape)
    side = 1
    while True:
        _, cell = np.unique((face * longest + y // side) * longest + x // side, return_inverse=True)
        faint = np.quantile(np.bincount(cell, counts.ravel()[filled]), 0.25)
        if faint >= CELL_COUNTS or side >= longest:
            return float(faint / side**2)
        side = math.ceil(1.3 * side)


def _distance_to(marked: Array, grid: Grid) -> Array:
    """In pixels, from each pixel to the nearest marked one."""
    if not isinstance(grid, HealpixGeometry):
        from scipy.ndimage import distance_transform_edt

        return distance_transform_edt(~marked)
    from scipy.spatial import KDTree

    vectors, distance = grid.pixels.pix2vec(np.arange(len(marked))), np.zeros(len(marked))
    rim = marked & ~marked[grid.pixels.neighbors(np.arange(len(marked)))].all(axis=1)
    if rim.any():
        distance[~marked] = KDTree(vectors[rim]).query(vectors[~marked])[0] / grid.spacing[0]
    return distance


def _voids(far: Array, possible: Array, grid: Grid) -> list[Array]:
    """On a flat grid, each connected part that reaches the outside. A hole in the middle is dark sky."""
    if isinstance(grid, HealpixGeometry):
        return [far] if far.mean() > 0.1 else []
    from scipy import ndimage

    parts, _ = ndimage.label(far)
    outer = np.unique(parts[possible & ~ndimage.binary_erosion(possible)])
    largest = sorted(outer[outer > 0], key=np.bincount(parts.ravel()).__getitem__)[-20:]
    return [parts == part for part in largest]
