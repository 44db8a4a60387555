"""Jobs that run beside the solver's own thread."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from csi_imaging.cores import running_alone

_T = TypeVar("_T")


class Team:
    """The calling thread and `threads` − 1 helpers. Jobs begin in the order in which they were started.

    A thread that waits for an outcome takes the next job meanwhile, so a job must wait only for jobs
    that wait for none.
    """

    def __init__(self, threads: int = 1) -> None:
        self._waiting: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._helpers = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def start(self, job: Callable[..., _T], *arguments: Any) -> Callable[[], _T]:
        """Calling what this returns gives the job's outcome."""
        future: Future[_T] = Future()
        self._waiting.append((future, partial(job, *arguments)))
        if self._helpers is not None:
            self._helpers.submit(self._do_next)

        def outcome() -> _T:
            while not future.done() and self._do_next():
                pass
            return future.result()

        return outcome

    def map(self, job: Callable[[int], _T], indices: Iterable[int]) -> Iterator[_T]:
        outcomes = deque(self.start(job, index) for index in indices)
        while outcomes:
            yield outcomes.popleft()()

    def dismiss(self) -> None:
        """Drops the jobs that have not begun, and waits for the others."""
        self._waiting.clear()
        if self._helpers is not None:
            self._helpers.shutdown()

    def _do_next(self) -> bool:
        try:
            future, job = self._waiting.popleft()
        except IndexError:
            return False
        try:
            with running_alone(1):
                future.set_result(job())
        except BaseException as error:
            future.set_exception(error)
            raise
        return True
