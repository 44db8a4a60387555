"""Stacks of images, such as the posterior samples, and seldom used arrays. Large ones lie on disk."""

import math
import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from csi_imaging.arrays import Array

IN_MEMORY = 2**23  # numbers
_WORTH_SETTING_ASIDE = 20 * 2**20  # bytes


class _Scratch(mmap.mmap):
    """Of a file without a name, which no crash can leave behind."""


def zero_stack(shape: tuple[int, ...], kind: Any) -> Array:
    """An ordinary array to its users. It stays in memory if the folder for scratch files has no room."""
    return _on_disk(shape, kind) if math.prod(shape) > IN_MEMORY else np.zeros(shape, kind)


def _on_disk(shape: tuple[int, ...], kind: Any) -> Array:
    size = math.prod(shape) * np.dtype(kind).itemsize
    if hasattr(os, "posix_fallocate"):
        with suppress(OSError), tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # Or a full disk would kill the process later.
            return np.ndarray(shape, kind, _Scratch(file.fileno(), size))
    return np.zeros(shape, kind)


def stack_like(image: Array, count: int) -> Array:
    """For images of this one's size. A large stack is in single precision, if their squares fit that."""
    single = count * image.size > IN_MEMORY and 1e-12 < np.abs(image).max() < 1e12
    return zero_stack((count, *image.shape), np.float32 if single else float)


def set_aside(array: Array) -> Array:
    """An array that is seldom used, on disk if it is large. Its users `page_out` what they have read."""
    if array.nbytes <= _WORTH_SETTING_ASIDE or _scratch_of(array) is not None:
        return array
    copy = _on_disk(array.shape, array.dtype)
    copy[...] = array
    page_out(copy)
    return copy


def page_out(*stacks: Array) -> None:
    """Frees the memory of those that lie on disk. Their values stay."""
    for stack in stacks:
        if (scratch := _scratch_of(stack)) is not None:
            scratch.madvise(mmap.MADV_DONTNEED)


def _scratch_of(owner: Any) -> _Scratch | None:
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _Scratch) else None


def streamed(stack: Array) -> Iterator[Array]:
    """Its images, of which only one is in memory at a time. They may be changed in place."""
    for image in stack:
        yield image
        page_out(stack)


def mean_square(stack: Array) -> Array:
    total = np.zeros(stack.shape[1:])
    for image in streamed(stack):
        total += np.square(image, dtype=float)
    return total / len(stack)


def mapped(function: Callable[[Array], Array], stack: Array, like: Array) -> Array:
    """A new stack, of images `like` this one."""
    outcomes = stack_like(like, len(stack))
    for outcome, image in zip(streamed(outcomes), streamed(stack), strict=True):
        outcome[...] = function(image)
    return outcomes
