"""Aitken's relaxation of a fixed-point iteration x ← x + ω r(x): damping and acceleration in one."""

import numpy as np

from csi_imaging.arrays import Array

LEAST, MOST = 0.25, 4.0


def relaxation(factor: float, residual: Array, earlier: Array) -> float:
    """The secant's ω, from the last one and the residuals before and after its step.

    It falls where the iteration swings, and rises where it creeps. It is safeguarded by its range, and at
    most doubles, as it does when the residual grows along its own direction.
    """
    if earlier.shape != residual.shape or not earlier.any():
        return factor
    gained = earlier - residual
    along, size = float(np.vdot(earlier, gained)), float(np.vdot(gained, gained))
    return float(np.clip(factor * (along / size if 0 < along < 2 * size else 2), LEAST, MOST))
