"""The errors of many sources' fluxes from a few solves, without the samples' noise.

The variance of a flux a†x is a†D a. Sources that lie far apart hardly know of each other, so one solve
for the sum of their a gives all of their variances.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.sampling import SlowDirections
from csi_imaging.model.point_block import POINTS, LinearPoints
from csi_imaging.solver.reported import ReportedSky

GROUPS = 4


def spread_groups(places: Array) -> Array:
    """A row for each group: ±1 for its members, and 0 for the others. Neighbours are in different groups."""
    from scipy.spatial import KDTree

    count = len(places)
    distances, neighbours = KDTree(places).query(places, np.arange(1, min(count, 4 * GROUPS) + 1))
    groups = np.full(count, GROUPS)
    for i, (distance, near) in enumerate(zip(distances, neighbours, strict=True)):
        groups[i] = np.bincount(groups[near], (1 + distance) ** -4.0, GROUPS + 1)[:GROUPS].argmin()
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count)  # so that what is left does not add up
    return signs * (groups == np.unique(groups)[:, None])


def diagonal(products: Callable[[Array], Iterable[Array]], groups: Array, rough: Array) -> Array:
    """Of a matrix between the sources, which `products` applies to each row.

    A `rough` guess at it keeps the large entries from the small.
    """
    scale = rough**-0.5
    return np.sum(groups * list(products(groups * scale)), axis=0) / scale


def point_variances(slow: SlowDirections, sky: ReportedSky) -> Array:
    """Of each point source's ln flux. The solves also find its trade with the sky beneath it, for `slow`."""
    curvature, search = slow.curvature, sky.model.search
    block = curvature.blocks.get(POINTS)
    if search is None or not isinstance(block, LinearPoints):
        return np.zeros(0)
    gradients, groups = sky.point_gradients, spread_groups(search.shape.cartesian(sky.points.positions))

    def covariances(amounts: Array) -> list[Array]:
        layout = curvature.layout
        solved = slow.solve(
            lambda i: layout.vector(**{POINTS: amounts[i, :, None] * gradients}), len(amounts)
        )
        return [np.sum(gradients * layout.split(each)[POINTS], axis=1) for each in solved]

    def noise_precision(amounts: Array) -> Array:
        step = np.zeros_like(gradients)
        step[:, 0] = amounts
        return block.pull_back(curvature.metric.apply(block.sky_change(step, None)))[:, 0]

    rough = np.einsum("na,nab,nb->n", gradients, block.covariance, gradients)
    alone = diagonal(partial(map, noise_precision), groups, block.mimicry / block.covariance[:, 0, 0] + 1)
    variances = np.maximum(diagonal(covariances, groups, rough), 1 / (1 + alone.clip(0)))
    # The unit prior precision is real only for a given source, whose barrier it stands for.
    found = variances[sky.points.given :]
    found /= 1 - found.clip(max=1 / 2)
    return variances
