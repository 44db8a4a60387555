"""Who does the jobs that can run side by side: this machine's threads, or a cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from csi_imaging.errors import InputError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Resident = Callable[[Item], Callable[[], Outcome]]
"""Begins its work on an item. Calling what it returns gives the outcome."""

# Each job in flight holds a batch of data, and reading cannot feed more of them.
_MOST_JOBS = 8


class WorkersLost(InputError):
    """The cluster failed in mid-run. The input was sound, so the checkpoint is worth keeping."""


class Workers(Protocol):
    @property
    def remote(self) -> bool:
        """Jobs and their outcomes are copied between processes."""

    def at_once(self, jobs: int) -> int:
        """How many of so many jobs share one process's memory."""

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        """In the items' order, so that sums do not depend on who was first. Few outcomes wait at a time."""

    def keep(self, make: Callable[[], Callable[[Item], Outcome]]) -> "Resident[Item, Outcome]":
        """An operator that is made once, on one worker, and stays there."""


@dataclass(frozen=True)
class Threads:
    count: int = 1
    remote = False

    def at_once(self, jobs: int) -> int:
        return max(1, min(self.count, jobs, _MOST_JOBS))

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        if (width := self.at_once(len(items))) == 1:
            yield from map(job, items)
            return
        pool = ThreadPoolExecutor(width)
        running: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                running.append(pool.submit(job, item))
                if len(running) > width:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def keep(self, make: Callable[[], Callable[[Item], Outcome]]) -> "Resident[Item, Outcome]":
        return partial(partial, make())


ONE_THREAD = Threads()
