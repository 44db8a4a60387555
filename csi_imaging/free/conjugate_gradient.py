"""The linear solver."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array


@dataclass(frozen=True)
class Solution:
    vector: Array
    converged: bool
    applications: int


def conjugate_gradient(
    apply: Callable[[Array], Array],
    source: Array,
    precondition: Callable[[Array], Array],
    *,
    relative: float = 0.0,
    absolute: float = 0.0,
    limit: int,
) -> Solution:
    """Solve apply(x) = source from x = 0, in single precision.

    It stops on r†Pr, for the residual r and the preconditioner P. With P near the posterior's
    covariance, that is the squared error in standard deviations, summed over modes. It must
    fall under `absolute`, or by the factor `relative`².
    """
    size = float(np.abs(source).max())
    if not 0 < size < np.inf:
        return Solution(np.zeros_like(source), size == 0, 0)
    residual = (source / size).astype(np.float32)  # of order one, so that no product overflows
    solution, direction = np.zeros_like(residual), precondition(residual)
    error = float(residual @ direction)
    goal = max(relative**2 * error, absolute / size**2)
    count = 0
    while error > goal and count < limit:
        image = apply(direction)
        count += 1
        curvature = float(direction @ image)
        if not 0 < curvature < np.inf:
            break
        solution += error / curvature * direction
        residual -= error / curvature * image
        smoothed = precondition(residual)
        error, previous = float(residual @ smoothed), error
        direction *= error / previous
        direction += smoothed
    return Solution(size * solution.astype(float), error <= goal, count)
