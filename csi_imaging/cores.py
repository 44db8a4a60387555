"""Who may use how many cores: a transform has one, unless its thread runs alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ducc0 import misc

_PIXELS_A_THREAD = 60_000  # with fewer, waking a thread costs more than it saves
_LARGEST_KEPT_BLOCK = 2**25 - 2**16
_local, _resizing = threading.local(), threading.Lock()


@contextmanager
def running_alone(threads: int) -> Iterator[None]:
    """Lets this thread's transforms use so many cores. Their results do not depend on it."""
    with _resizing:
        if misc.thread_pool_size() < threads:  # OMP_NUM_THREADS has set it, and is meant for BLAS
            misc.resize_thread_pool(threads)
    before, _local.threads = getattr(_local, "threads", 1), threads
    try:
        yield
    finally:
        _local.threads = before


def keep_freed_memory() -> None:
    """The C library hands large blocks back to the system, and fresh pages cost as much as a transform.

    glibc keeps blocks up to the largest size that it has seen freed, and twice that in all.
    """
    np.empty(_LARGEST_KEPT_BLOCK, np.uint8)


def threads_for(pixels: int) -> int:
    return max(1, min(getattr(_local, "threads", 1), pixels // _PIXELS_A_THREAD))
