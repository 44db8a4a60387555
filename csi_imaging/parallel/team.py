"""Jobs that run beside the solver's own thread."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from csi_imaging.parallel.cores import granted

_T = TypeVar("_T")
_Item = TypeVar("_Item")
LARGE = 3_000_000  # pixels of a field


class Team:
    """The calling thread and `threads` − 1 helpers. Jobs begin in the order in which they were started.

    A thread that waits for an outcome takes the next job meanwhile, so a job must wait only for jobs
    that wait for none. The `spare` threads take no jobs, only short tasks: each job needs its own memory.
    """

    def __init__(self, threads: int = 1, spare: int = 0) -> None:
        self._threads, self._spare = threads, spare
        self._spare_pool = ThreadPoolExecutor(spare) if spare else None
        self._waiting: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._news = threading.Condition()
        self._helpers = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    @classmethod
    def for_images_of(cls, pixels: int, threads: int) -> "Team":
        """Large images have long transforms, which keep two threads busy in each job."""
        spare = threads // 2 if pixels > LARGE else 0
        return cls(threads - spare, spare)

    def __reduce__(self) -> tuple[type["Team"], tuple[()]]:
        """A copy in another process works alone."""
        return Team, ()

    def start(self, job: Callable[..., _T], *arguments: Any) -> Callable[[], _T]:
        """Calling what this returns gives the job's outcome."""
        if self._helpers is None:  # Done now, it holds nothing in memory meanwhile.
            outcome = job(*arguments)
            return lambda: outcome
        return partial(self._outcome, self._queue(partial(job, *arguments)))

    def map(self, job: Callable[[_Item], _T], items: Iterable[_Item]) -> Iterator[_T]:
        if self._helpers is None:
            yield from map(job, items)
            return
        outcomes = deque(self.start(job, item) for item in items)
        while outcomes:
            yield outcomes.popleft()()

    def share(self, parts: Sequence[Callable[[], Any]]) -> list[Any]:
        """The outcomes of short tasks. Idle threads take some, and this one takes no other job meanwhile."""
        left, outcomes = deque(enumerate(parts)), [None] * len(parts)

        def work() -> None:
            while numbered := _taken(left):
                index, part = numbered
                outcomes[index] = part()

        offers = [] if self._waiting else [self._queue(work) for _ in parts[1 : self._threads]]
        if self._spare_pool is not None:
            with suppress(RuntimeError):  # They are dismissed.
                offers += [self._spare_pool.submit(work) for _ in parts[1 : 1 + self._spare]]
        work()
        for offer in offers:
            if not offer.cancel():
                offer.result()
        return outcomes

    def dismiss(self) -> None:
        """Drops the jobs that have not begun, and waits for the others."""
        self._waiting.clear()
        for pool in filter(None, (self._helpers, self._spare_pool)):
            pool.shutdown()

    def _queue(self, job: Callable[[], _T]) -> Future[_T]:
        future: Future[_T] = Future()
        with self._news:
            self._waiting.append((future, job))
            self._news.notify_all()
        if self._helpers is not None:
            with suppress(RuntimeError):  # They are dismissed.
                self._helpers.submit(self._do_next)
        return future

    def _outcome(self, future: Future[_T]) -> _T:
        while not future.done():
            self._do_next()
            with self._news:
                self._news.wait_for(lambda: future.done() or self._waiting)
        return future.result()

    def _do_next(self) -> None:
        future, job = _taken(self._waiting) or (None, None)
        if future is None or job is None or not future.set_running_or_notify_cancel():
            return
        try:
            with granted(self.share, 1):
                future.set_result(job())
        except BaseException as error:
            future.set_exception(error)
            raise
        finally:
            with self._news:
                self._news.notify_all()


def _taken(queue: deque[_T]) -> _T | None:
    try:
        return queue.popleft()
    except IndexError:
        return None
