"""The area that a set of counts covers, where nothing else says: chip edges, an extraction region.

An area is off the detector if it is empty, far too large to be so by chance, and the counts keep
their density right up to its rim. A sky that merely fades away has no such rim.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import HealpixGeometry, MapGrid
from csi_imaging.instruments.blur import Blur
from csi_imaging.instruments.regrid import cells_of

IMPOSSIBLE = 30.0
"""No area is empty by chance where this many counts are expected in it."""
CELL_COUNTS = 8
"""The density of the faint sky is read from cells that hold at least about this many."""
SHARP = 0.5
"""The rim's density over that of the strip inside it. Where a sky fades out, it is about 0.25."""
CROWDED, STEEP = 6.0, 0.15
"""A rim with this many counts a pixel has not faded out, unless its ratio is even below that."""
FILLED = 0.85
"""The share of a rim that must lie close to a count. A few sources leave most of theirs empty."""
MOST_STRAYS = 2
"""More lone counts than this show that an area was observed, and is only faint."""
GROWTH = 1.25
"""Of the radius from one try to the next."""
SPILL = 0.1
"""The share of its photons that a place in a gap must send onto the detector to be observed."""


class _Rim(NamedTuple):
    density: float
    """Counts a pixel, along its fainter stretches."""
    ratio: float
    """To the density further in, along a typical stretch."""


def footprint(counts: Array, possible: Array, grid: MapGrid) -> Array:
    """The part of `possible` that the counts cover."""
    counts = np.where(possible, counts, 0)
    if counts.sum() < 4 * IMPOSSIBLE or not (isinstance(grid, HealpixGeometry) or len(grid.shape) == 2):
        return possible
    covered = possible & ~_voids(counts, possible, grid)
    if not isinstance(grid, HealpixGeometry):
        covered &= ~_empty_rows(counts > 0, covered)[:, None]
        covered &= ~_empty_rows(counts.T > 0, covered.T)
    return covered


def observed_sky(used: Sequence[Array], blurs: Sequence[Blur]) -> Array:
    """The pixels with data, and those gaps between them that the PSF bridges."""
    observed = np.any(used, axis=0)
    for pixels, blur in zip(used, blurs, strict=True):
        if observed.all():
            break
        whole = blur.adjoint(np.ones(pixels.shape))
        reached = blur.adjoint(pixels.astype(float)) >= SPILL * whole
        # Shrinking by as much again takes back what was added along the outer edges.
        observed |= reached & (blur.adjoint(reached.astype(float)) > (1 - SPILL / 2) * whole)
    return observed


def _voids(counts: Array, possible: Array, grid: MapGrid) -> Array:
    """Empty areas are traced with ever larger discs. Each is judged once the disc is too large to be
    empty at the density of its rim: a smaller one slips in between the counts."""
    clearance, _ = _nearest(counts > 0, grid)
    radius = max(math.sqrt(IMPOSSIBLE / (math.pi * _faint_density(counts, grid))), 1.5)
    unobserved, undecided = np.zeros(counts.shape, bool), possible.copy()
    while (cores := undecided & (clearance > radius)).any():
        distance, nearest = _nearest(cores, grid)
        beyond = (distance - clearance.flat[nearest]).ravel()  # negative within the empty discs
        depth = beyond + _margin(radius * math.sqrt(math.pi / IMPOSSIBLE))
        near = np.flatnonzero(possible.ravel() & (depth < 2 * radius))
        owners = _islands(cores, grid).flat[nearest.flat[near]]
        order = np.argsort(owners, kind="stable")
        for pixels in np.split(near[order], np.flatnonzero(np.diff(owners[order])) + 1):
            density, is_edge = _judged(counts, clearance, pixels, depth[pixels], radius, grid)
            if is_edge:
                unobserved.flat[pixels] |= beyond[pixels] + _margin(density**-0.5) < 0
            # To a far larger disc than its counts need, any source would have a sharp edge.
            if is_edge or density * math.pi * radius**2 > 5 * IMPOSSIBLE:
                undecided.flat[pixels[depth[pixels] < 0]] = False
        radius *= GROWTH
    return unobserved


def _judged(
    counts: Array, clearance: Array, pixels: Array, depth: Array, radius: float, grid: MapGrid
) -> tuple[float, bool]:
    """The density of the counts along a void, and whether they end at an edge.

    `depth` is the pixels' distance from the void.
    A narrow rim suits a small extraction region, and a wide one an edge that dithering has softened.
    """
    area = min(2 * math.pi * radius**2, float(np.sum(depth < 0)))
    densities = []
    for width in (max(radius / 2, 1.0), radius):
        along = (depth >= 0) & (depth < 2 * width)
        border = pixels[along]
        rim = _rim(counts.flat[border], depth[along] >= width, cells_of(border, math.ceil(4 * radius), grid))
        if (
            rim
            and rim.density * area >= IMPOSSIBLE
            and rim.ratio >= (STEEP if rim.density >= CROWDED and width == 1 else SHARP)
            and np.mean(clearance.flat[border] <= max(rim.density**-0.5, 1)) >= FILLED
            and _strays(counts, pixels, 2 * radius, grid) <= MOST_STRAYS
        ):
            return rim.density, True
        densities.append(rim.density if rim else 0.0)
    return densities[0], False


def _margin(spacing: float) -> float:
    """The true edge lies about half of their spacing beyond the last counts. Their pixel is part of it."""
    return max(spacing / 2 - 0.3, 1e-6)


def _strays(counts: Array, pixels: Array, radius: float, grid: MapGrid) -> int:
    """How many of these pixels hold a count with no other within the radius."""
    from scipy.spatial import KDTree

    hit = pixels[counts.flat[pixels] > 0]
    if isinstance(grid, HealpixGeometry):
        places = grid.pixels.pix2vec(hit) / grid.spacing[0]
    else:
        places = np.column_stack(np.unravel_index(hit, grid.shape))
    return int(np.sum(KDTree(places).query(places, [2])[0] > radius))


def _rim(counts: Array, is_inner: Array, stretches: Array) -> _Rim | None:
    """By a vote of its stretches, which a few sources cannot sway. None around stray counts."""
    if counts[~is_inner].sum() < IMPOSSIBLE or is_inner.mean() < 1 / 3:
        return None
    outer_area, inner_area, outer, inner = (
        np.bincount(stretches, weights)
        for weights in (~is_inner, is_inner, counts * ~is_inner, counts * is_inner)
    )
    densities = outer / np.maximum(outer_area, 1)
    ratios = densities * inner_area / (inner + 1)

    def quantile(values: Array, share: float, weights: Array) -> float:
        return float(np.quantile(values, share, weights=weights + 1e-9, method="inverted_cdf"))

    return _Rim(
        quantile(densities, 0.25, outer_area), quantile(ratios, 0.5, np.minimum(outer_area, inner_area))
    )


def _empty_rows(hit: Array, covered: Array) -> Array:
    """Margins and chip gaps along the rows, which may be too narrow for a disc."""
    hits, found = hit.sum(axis=1), np.zeros(len(hit), bool)
    ends = np.flatnonzero(np.diff(hits == 0, prepend=False, append=False))
    for start, stop in ends.reshape(-1, 2):
        columns = covered[start:stop].any(axis=0)
        sides = [side[:, columns] for side in (hit[:start][::-1], hit[stop:]) if len(side)]
        found[start:stop] = all(_is_filled(side, stop - start) for side in sides)
    return found


def _is_filled(rows: Array, gap: int) -> bool:
    """Whether the first rows, no more than the gap has, are hit all along and as often as the next."""
    tenths = [part.sum(axis=1).cumsum() for part in np.array_split(rows[:gap], 10, axis=1)]
    depth = int(np.searchsorted(np.sort(tenths, axis=0)[2], IMPOSSIBLE / 10)) + 1
    if depth > min(gap, len(rows)):
        return False
    return all(rows[:n].sum() >= SHARP * rows[n : 2 * n].sum() > 0 for n in (depth, math.ceil(depth / 2)))


def _faint_density(counts: Array, grid: MapGrid) -> float:
    """Counts a pixel, in the lower quartile of the cells that hold any."""
    filled, side = np.flatnonzero(counts), 1
    while True:
        faint = np.quantile(np.bincount(cells_of(filled, side, grid), counts.flat[filled]), 0.25)
        if faint >= CELL_COUNTS or side**2 >= counts.size:
            return float(faint / side**2)
        side = math.ceil(1.3 * side)


def _nearest(marked: Array, grid: MapGrid) -> tuple[Array, Array]:
    """For each pixel, the distance in pixels to the nearest marked one, and that one's flat index."""
    if not isinstance(grid, HealpixGeometry):
        from scipy.ndimage import distance_transform_edt

        distance, places = distance_transform_edt(~marked, return_indices=True)
        return distance, np.ravel_multi_index(places, marked.shape)
    from scipy.spatial import KDTree

    distance, nearest = np.zeros(len(marked)), np.arange(len(marked))
    vectors = grid.pixels.pix2vec(nearest)
    rim = np.flatnonzero(marked & ~marked[grid.pixels.neighbors(nearest)].all(axis=1))
    if len(rim):
        chords, found = KDTree(vectors[rim]).query(vectors[~marked])
        distance[~marked], nearest[~marked] = chords / grid.spacing[0], rim[found]
    return distance, nearest


def _islands(marked: Array, grid: MapGrid) -> Array:
    """A number for each connected part of the marked pixels."""
    if not isinstance(grid, HealpixGeometry):
        from scipy.ndimage import label

        return label(marked, np.ones((3, 3)))[0]
    from scipy import sparse

    own = np.flatnonzero(marked).repeat(8)
    beside = grid.pixels.neighbors(own[::8]).ravel()
    linked = (beside >= 0) & marked[beside]
    links = sparse.coo_array((np.ones(linked.sum(), bool), (own[linked], beside[linked])), 2 * marked.shape)
    return sparse.csgraph.connected_components(links, directed=False)[1]
