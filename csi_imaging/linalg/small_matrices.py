"""A small matrix for each of very many modes: arrays of the shape (n, n, modes)."""

import itertools

import numpy as np

from csi_imaging.arrays import Array

_IN_CACHE = 8192  # Matrices at a time.
_UNCOUPLED = 1e-7  # A correlation that single precision could not hold.
_TINY = np.finfo(float).tiny


def eigen(matrices: Array, scales: Array) -> tuple[Array, Array]:
    """Of the matrices with their rows and columns times `scales` (n, modes), by Jacobi's rotations.

    Eigenvalues (n, modes), and eigenvectors [row, which, mode]. LAPACK would take them one at a time,
    and lose the small eigenvalues of a graded matrix.
    """
    size, values, all_vectors = len(matrices), np.empty(scales.shape), np.empty(matrices.shape)
    for start in range(0, matrices.shape[-1], _IN_CACHE):
        part = ..., slice(start, start + _IN_CACHE)
        work = scales[part][:, None] * matrices[part] * scales[part]
        vectors = np.repeat(np.eye(size)[..., None], work.shape[-1], axis=-1)
        for i, j in (1 if size <= 2 else size + 1) * list(itertools.combinations(range(size), 2)):
            _rotate(work, vectors, i, j)
        values[part], all_vectors[part] = work[range(size), range(size)], vectors
    return values, all_vectors


def _rotate(work: Array, vectors: Array, i: int, j: int) -> None:
    """In place, so that the entry (i, j) vanishes."""
    coupling, gap = work[i, j], work[i, i] - work[j, j]
    if np.all(coupling**2 <= _UNCOUPLED**2 * abs(work[i, i] * work[j, j])):
        return
    tangent = 2 * coupling / (gap + np.copysign(np.sqrt(gap**2 + 4 * coupling**2) + _TINY, gap))
    cosine = 1 / np.sqrt(1 + tangent**2)
    sine, shift = tangent * cosine, tangent * coupling
    work[i, i] += shift
    work[j, j] -= shift
    work[i, j] = work[j, i] = 0
    others = [row for k, row in enumerate(work) if k not in (i, j)]
    for row in (*others, *vectors):
        row[i], row[j] = cosine * row[i] + sine * row[j], cosine * row[j] - sine * row[i]
    work[i], work[j] = work[:, i], work[:, j]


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
    if len(vectors) == 1:
        return matrices[:, 0] * vectors[0]
    return np.einsum("ij...,j...->i...", matrices, vectors)
