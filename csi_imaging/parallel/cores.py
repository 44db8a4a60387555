"""How a transform gets more than one core. No result depends on how many it gets."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from ducc0 import misc

Share = Callable[[Sequence[Callable[[], object]]], object]
"""Does all of these, with the help of threads that are idle."""

_PIXELS_A_THREAD = 400_000  # of ducc0's own: with fewer, waking one costs more than it saves
_PIXELS_A_PART = 130_000
_ALIGNED = 16  # lines that a vector instruction may take at once
_local, _resizing = threading.local(), threading.Lock()


@contextmanager
def granted(share: Share, threads: int) -> Iterator[None]:
    """Lets this thread share its transforms' parts. One that has no parts may use so many `threads`."""
    with _resizing:
        if misc.thread_pool_size() < threads:  # OMP_NUM_THREADS has set it, and is meant for BLAS
            misc.resize_thread_pool(threads)
    before, _local.grant = _grant(), (share, threads)
    try:
        yield
    finally:
        _local.grant = before


def threads_for(pixels: int) -> int:
    return max(1, min(_grant()[1], pixels // _PIXELS_A_THREAD))


def parts_of(pixels: int) -> int:
    return max(pixels // _PIXELS_A_PART, 1)


def in_parts(job: Callable[[slice], object], lines: int, pixels: int) -> None:
    """Calls `job` for slices that cover the lines. Round-off follows the cuts, so only sizes set them."""
    if (count := parts_of(pixels)) == 1:
        job(slice(0, lines))
    else:
        step = -(-lines // (count * _ALIGNED)) * _ALIGNED
        _grant()[0]([partial(job, slice(start, start + step)) for start in range(0, lines, step)])


def _grant() -> tuple[Share, int]:
    return getattr(_local, "grant", (_alone, 1))


def _alone(parts: Sequence[Callable[[], object]]) -> None:
    for part in parts:
        part()
