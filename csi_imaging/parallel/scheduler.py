"""The workers that --scheduler asks for."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from threadpoolctl import threadpool_limits

from csi_imaging.errors import InputError
from csi_imaging.parallel.workers import Threads, Workers


@contextmanager
def workers_at(scheduler: str | None, threads: int) -> Iterator[Workers]:
    """`scheduler` is the value of --scheduler. Only with one is dask imported."""
    # BLAS threads only spin beside ours, and their sums depend on their number.
    with threadpool_limits(1, "blas"):
        if scheduler is None:
            yield Threads(threads)
            return
        if find_spec("distributed") is None:
            raise InputError(
                "--scheduler needs dask.distributed, which is not installed",
                "Install this package with its `cluster` extra, or pip install distributed",
            )
        from csi_imaging.parallel.cluster import connected

        with connected(scheduler, threads) as cluster:
            yield cluster
