"""The adjoint test, for the package's operators and for users'."""

from collections.abc import Callable, Sequence

import numpy as np

from csi_imaging.arrays import Array


def check_adjoint(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    shape: int | Sequence[int],
    *,
    tolerance: float = 1e-6,
    seed: int = 0,
) -> float:
    """Test that one linear operator is the adjoint of another: Re ⟨y, A x⟩ = ⟨A† y, x⟩ for random x and y.

    Parameters
    ----------
    forward : callable
        A. It takes a real array, and returns a real or a complex one.
    adjoint : callable
        What should be A†. For a `Metric`, pass its ``apply`` as both.
    shape : int or sequence of int
        Of what `forward` takes.
    tolerance : float
        The largest mismatch that passes. Single precision needs about 1e-4.
    seed : int
        Of the random vectors.

    Returns
    -------
    float
        The largest mismatch of three trials, relative to the typical size of either product.

    Raises
    ------
    AssertionError
        If the mismatch exceeds the tolerance, or the adjoint returns another shape.

    Examples
    --------
    >>> import numpy as np
    >>> from csi_imaging import check_adjoint
    >>> check_adjoint(np.cumsum, lambda y: np.cumsum(y[::-1])[::-1], 20) < 1e-12
    True
    """
    rng, mismatches = np.random.default_rng(seed), []
    for _ in range(3):
        x = rng.standard_normal(shape)
        image = np.asarray(forward(x.copy()))
        y = rng.standard_normal(image.shape)
        if np.iscomplexobj(image):
            y = y + 1j * rng.standard_normal(image.shape)
        back = np.asarray(adjoint(y.copy()))
        if back.shape != x.shape:
            raise AssertionError(f"The adjoint returns the shape {back.shape}, and not {x.shape}")
        size = max(np.linalg.norm(image), np.linalg.norm(back), np.finfo(float).tiny)
        mismatches.append(abs(np.vdot(y, image).real - np.vdot(back.real, x)) / size)
    if not (worst := float(np.max(mismatches))) <= tolerance:
        raise AssertionError(
            f"The operators are not adjoint: their products differ by {worst:.3g} of their size"
        )
    return worst
