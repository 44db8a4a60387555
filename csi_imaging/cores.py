"""Who may use how many cores: a transform has one, unless its thread runs alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ducc0 import misc

_PIXELS_A_THREAD = 400_000  # with fewer, waking a thread costs more than it saves
_local, _resizing = threading.local(), threading.Lock()


@contextmanager
def running_alone(threads: int) -> Iterator[None]:
    """Lets this thread's transforms use so many cores. Only their round-off depends on it."""
    with _resizing:
        if misc.thread_pool_size() < threads:  # OMP_NUM_THREADS has set it, and is meant for BLAS
            misc.resize_thread_pool(threads)
    before, _local.threads = getattr(_local, "threads", 1), threads
    try:
        yield
    finally:
        _local.threads = before


def threads_for(pixels: int) -> int:
    return max(1, min(getattr(_local, "threads", 1), pixels // _PIXELS_A_THREAD))
