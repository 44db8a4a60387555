"""Which sources lie near each other."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.spaces.space import PointShape


def near_pairs(shape: PointShape, first: Array, second: Array, reach: float) -> tuple[Array, Array, Array]:
    """Indices into each of two sets of positions, and the distance, for all pairs within so many pixels."""
    if not (len(first) and len(second)):
        return np.arange(0), np.arange(0), np.zeros(0)
    from scipy.spatial import KDTree

    one, other = (KDTree(shape.cartesian(positions)) for positions in (first, second))
    pairs = one.sparse_distance_matrix(other, reach, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]
