"""A small matrix for each of very many modes: arrays of the shape (n, n, modes)."""

import itertools

import numpy as np

from csi_imaging.arrays import Array


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues (n, modes) and eigenvectors [row, which, mode], by Jacobi's rotations.

    LAPACK would take them one at a time, and lose the small eigenvalues of a graded matrix.
    """
    size, work = len(matrices), matrices.copy()
    vectors = np.zeros_like(work)
    vectors[range(size), range(size)] = 1
    sweeps = 1 if size <= 2 else size + 1
    for i, j in sweeps * list(itertools.combinations(range(size), 2)):
        gap = work[i, i] - work[j, j]
        angle = np.arctan2(2 * work[i, j] * np.copysign(1, gap), abs(gap)) / 2
        cosine, sine = np.cos(angle), np.sin(angle)
        for rows in (work, work.swapaxes(0, 1), vectors.swapaxes(0, 1)):
            rows[i], rows[j] = cosine * rows[i] + sine * rows[j], cosine * rows[j] - sine * rows[i]
    return work[range(size), range(size)], vectors


def cholesky(matrices: Array) -> Array:
    """Lower triangular roots of matrices that may be singular."""
    rest, roots = matrices.astype(float), np.zeros(matrices.shape)
    round_off = 1e-12 * np.trace(matrices)
    for i in range(len(rest)):
        pivot = np.where(rest[i, i] > round_off, rest[i, i], np.inf)
        roots[i:, i] = column = rest[i:, i] / np.sqrt(pivot)
        rest[i:, i:] -= column[:, None] * column
    return roots


def times(matrices: Array, vectors: Array) -> Array:
    """`vectors` is (n, modes), or has more axes in place of the modes."""
    product = matrices[:, 0] * vectors[0]
    for column, row in zip(matrices.swapaxes(0, 1)[1:], vectors[1:], strict=True):
        product += column * row
    return product
