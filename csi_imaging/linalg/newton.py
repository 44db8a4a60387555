"""Newton's method on a small convex problem."""

from collections.abc import Callable

import numpy as np

from csi_imaging.arrays import Array


def minimise(energy: Callable[[Array], tuple[float, Array, Array]], x: Array) -> Array:
    """With backtracking. `energy` returns a value, its gradient and its curvature."""
    for _ in range(60):
        value, gradient, curvature = energy(x)
        step = -np.linalg.solve(curvature + 1e-6 * np.eye(len(x)), gradient)
        if not -gradient @ step > 1e-8:
            break
        step /= max(1, abs(step).max())
        while not energy(x + step)[0] <= value and abs(step).max() > 1e-9:
            step /= 2
        x = x + step
    return x
