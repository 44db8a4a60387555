"""How much memory a run may count on, and how it is handed out."""

import ctypes
import mmap
import os
import sys
from contextlib import suppress
from pathlib import Path

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
_M_TOP_PAD, _M_ARENA_MAX = -2, -8
_HUGE_HEAP = 512 << 20


def usable_memory() -> float:
    """In bytes: the machine's, or its container's limit if that is lower. Infinite if neither is known."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _GROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def tune_allocator() -> None:
    """Has glibc reuse the memory of temporary arrays, and keep it in huge pages.

    Otherwise it gives them back and faults them in again, and a transform's strides outrun the cache of
    addresses. It holds for the whole process, so only the command line calls it.
    """
    if sys.platform != "linux":
        return
    with suppress(OSError, AttributeError):
        libc = ctypes.CDLL(None)
        libc.sbrk.restype = libc.malloc.restype = ctypes.c_void_p
        libc.mallopt(_M_MMAP_THRESHOLD, 16 << 20)  # Larger arrays would leave holes that none fills.
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _HUGE_HEAP)
        libc.mallopt(_M_ARENA_MAX, 1)
        # numpy asks for huge pages only from 4 MB on. So the heap grows once, untouched, and is marked.
        start = libc.sbrk(ctypes.c_ssize_t(0)) // mmap.PAGESIZE * mmap.PAGESIZE
        libc.mallopt(_M_TOP_PAD, _HUGE_HEAP)
        libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(8 << 20))))
        libc.mallopt(_M_TOP_PAD, 128 << 10)
        grown = libc.sbrk(ctypes.c_ssize_t(0)) - start
        libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(grown), mmap.MADV_HUGEPAGE)


def return_free_memory() -> None:
    """Hands the holes in glibc's heap back to the system. A pass over the data leaves many."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
