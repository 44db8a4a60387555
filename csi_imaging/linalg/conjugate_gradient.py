"""The linear solver: conjugate gradient that keeps its directions conjugate, and can reuse them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array

Operator = Callable[[Array], Array]

LIMIT = 300

# A bright compact source gives the preconditioned operator a few huge eigenvalues, which round-off
# brings back again and again. Once one shows, earlier directions are kept and projected out.
HUGE = 40.0
KEPT_NUMBERS, KEPT_LEAST = 2**25, 4
WORTH_RECYCLING = 8  # directions: fewer give no eigenvector
SOFT, STIFF = 0.5, 25.0  # eigenvalues outside this range are the ones that slow a solve down
GUARD = 30.0  # the two estimates of the error may each be off by this factor, but seldom both
NEGLIGIBLE = 1e-7  # of the goal: round-off that even the largest eigenvalue does not make felt
# Within so few steps the gains fall fast, and the last ones overstate the share that is left by this factor.
QUICK, OVERSTATED = 7, 3.3


@dataclass(frozen=True)
class Subspace:
    """Rows p with p†Ap = 1 that are conjugate to each other, and their images Ap."""

    directions: Array
    images: Array

    def __add__(self, other: "Subspace") -> "Subspace":
        return Subspace(
            np.vstack([self.directions, other.directions]), np.vstack([self.images, other.images])
        )

    def mended(self) -> "Subspace":
        """Conjugate again after round-off, and without the directions that it has doubled."""
        parts = (np.array_split(rows, 16, axis=1) for rows in (self.directions, self.images))
        products = np.sum([a.astype(float) @ b.T for a, b in zip(*parts, strict=True)], axis=0)
        sizes, vectors = np.linalg.eigh(products + products.T)
        mixing = (vectors[:, sizes > 1] / np.sqrt(sizes[sizes > 1] / 2)).T.astype(np.float32)
        return Subspace(mixing @ self.directions, mixing @ self.images)

    def conjugated(self, vector: Array) -> Array:
        return vector - (self.images @ vector) @ self.directions


@dataclass(frozen=True)
class Solution:
    vector: Array
    converged: bool
    applications: int
    troublesome: Subspace | None = None
    """Directions that later solves with this operator do well to take out first."""


def conjugate_gradient(
    apply: Operator,
    source: Array,
    precondition: Operator,
    *,
    exact_part: Operator | None = None,
    relative: float = 0.0,
    absolute: float = 0.0,
    limit: int = LIMIT,
    least: int = 0,
    known: Subspace | None = None,
    recycle: bool = False,
) -> Solution:
    """Solve A x = source in single precision.

    For a posterior precision A, the error (x − x*)† A (x − x*) is in squared standard deviations.
    It must fall under `absolute`, or under `relative` times x†Ax. Each step lowers it by a known
    amount, so the last steps' sum estimates it.

    `exact_part` solves within some subspace, and all steps are then kept conjugate to that.
    """
    size = float(np.abs(source).max())
    if not 0 < size < np.inf:
        return Solution(np.zeros_like(source), size == 0, 0)
    residual: Array = (source / size).astype(np.float32)  # of order one, so that no product overflows
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    room = min(limit, max(KEPT_LEAST, KEPT_NUMBERS // len(residual)))
    if known is not None and recycle:
        room = min(room, KEPT_NUMBERS // len(residual) - len(known.directions))
    recycle, room = recycle and room >= WORTH_RECYCLING, max(room, KEPT_LEAST)
    store = np.empty((2, room if recycle else 0, len(residual)), residual.dtype)
    converged, gained, goal, kept, fresh = False, 0.0, 0.0, 0, True
    if exact_part is not None:
        solution = exact_part(residual)
        gained = float(solution @ residual)
        residual -= apply(solution)
    errors: list[float] = []
    lengths: list[float] = []
    while True:
        subspaces = [] if known is None else [known]
        if kept:
            subspaces.append(Subspace(store[0, :kept], store[1, :kept]))
        count, gains = len(lengths), np.multiply(errors, lengths)
        recent = gains[-max(2, count // 4) :].sum() if count > max(1, least - 1) else np.inf
        for subspace in subspaces:
            along = subspace.directions @ residual
            if along @ along > recent:  # after the start this is round-off, and now it feeds on itself
                return Solution(size * solution.astype(float), bool(recent <= GUARD * goal), count)
            if along @ along > NEGLIGIBLE * goal:
                solution += along @ subspace.directions
                residual -= along @ subspace.images
                gained += float(along @ along)
        share = relative * (OVERSTATED if count <= QUICK else 1)
        goal = max(absolute / size**2, share * (gained + gains.sum()))
        if converged := recent <= goal and errors[-1] <= GUARD * goal:  # saves the last preconditioning
            break
        smoothed = precondition(residual)
        if exact_part is not None:
            smoothed += exact_part(residual - apply(smoothed))
        error = float(residual @ smoothed)
        converged = (error <= goal / GUARD and count >= least) or (recent <= goal and error <= GUARD * goal)
        if converged or count == limit:
            break
        direction *= 0.0 if fresh else error / errors[-1]
        direction += smoothed
        for subspace in subspaces:
            direction = subspace.conjugated(direction)
        image = apply(direction)
        curvature = float(direction @ image)
        if not 0 < curvature < np.inf:
            break
        errors.append(error)
        lengths.append(error / curvature)
        solution += lengths[-1] * direction
        residual -= lengths[-1] * image
        if kept < store.shape[1]:
            np.multiply(direction, curvature**-0.5, out=store[0, kept])
            np.multiply(image, curvature**-0.5, out=store[1, kept])
            kept += 1
        # The earlier directions are no longer conjugate, so keeping starts from scratch.
        fresh = not store.size and lengths[-1] < 1 / HUGE
        if fresh:
            store = np.empty((2, room, len(residual)), residual.dtype)
    troublesome = None
    if recycle and kept > 1:
        troublesome = _extremes(Subspace(store[0, :kept], store[1, :kept]), errors[:kept], lengths[:kept])
    return Solution(size * solution.astype(float), bool(converged), len(lengths), troublesome)


def _extremes(krylov: Subspace, errors: list[float], lengths: list[float]) -> Subspace:
    """The Ritz vectors at both ends of the preconditioned spectrum."""
    alpha, beta = np.array(lengths), np.divide(errors[1:], errors[:-1])
    diagonal, below = (1 + np.append(beta, 0)) / alpha, -np.sqrt(beta / (alpha[:-1] * alpha[1:]))
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))
    chosen = vectors[:, (values < SOFT) | (values > STIFF)].T
    return Subspace(*(chosen.astype(np.float32) @ rows for rows in (krylov.directions, krylov.images)))
