"""Workers on dask.distributed. Nothing else in the package knows of dask."""

import asyncio
import copyreg
import itertools
import logging
import re
import socket
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any
from uuid import uuid4

import cloudpickle
import dask
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.comm import CommClosedError
from ducc0.healpix import Healpix_Base
from threadpoolctl import threadpool_limits

from csi_imaging import __version__
from csi_imaging.errors import InputError
from csi_imaging.journal import Journal, note, recording, repeat
from csi_imaging.parallel.workers import Item, Outcome, Resident, Threads, WorkersLost
from csi_imaging.wording import count

_LOOPBACK = "127.0.0.1"  # Without a host, dask listens on an outside interface.
_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:.]+\]):[0-9]{1,5}", re.ASCII)
_PATIENCE = 5  # Seconds for a scheduler to answer.
_QUEUED = 2  # Jobs for each worker's thread, so that none waits for the next.

# The sphere's samples carry one of these to the workers, and ducc0 does not say how to copy it.
copyreg.pickle(Healpix_Base, lambda grid: (Healpix_Base, (grid.nside(), "RING")))


@dataclass(frozen=True)
class _Report:
    """What a job said, and how it ended."""

    journal: Journal
    outcome: Any = None
    error: Exception | None = None


class Cluster:
    remote = True

    def __init__(self, client: Client) -> None:
        self._client, self._kept = client, itertools.count()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A job that holds the cluster does its own share of the work on the worker's one thread."""
        return Threads, ()

    def at_once(self, jobs: int) -> int:
        return 1

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
        running: deque[Future] = deque()
        with self._failures_explained():
            # As a task's result, not as scattered data: the scheduler makes it anew if its worker dies.
            shared = self._client.submit(bytes, cloudpickle.dumps(job), pure=False)
        for turn, item in enumerate(items):
            with self._failures_explained():
                # Left alone, dask would keep every job on the worker that holds `shared`.
                where = _preferring(places := self.places(), turn)
                running.append(self._client.submit(_work_on_copies, shared, cloudpickle.dumps(item), **where))
            if len(running) > _QUEUED * len(places):
                yield self._outcome(running.popleft())
        while running:
            yield self._outcome(running.popleft())

    def keep(self, make: Callable[[], Callable[[Item], Outcome]]) -> Resident[Item, Outcome]:
        """If its worker dies, the scheduler has another make it."""
        with self._failures_explained():
            where = _preferring(self.places(), next(self._kept))
            kept = self._client.submit(make, key=f"kept-{uuid4()}", **where)

        def begin(item: Item) -> Callable[[], Outcome]:
            with self._failures_explained():
                return partial(self._outcome, self._client.submit(_work, kept, item, **where))

        return begin

    def _outcome(self, future: Future) -> Any:
        with self._failures_explained():
            report = future.result()
        repeat(report.journal)
        if report.error is not None:
            raise report.error
        return report.outcome

    @contextmanager
    def _failures_explained(self) -> Iterator[None]:
        """Jobs report their errors, so whatever is raised here is the cluster's."""
        try:
            yield
        except KilledWorker:
            raise WorkersLost(
                "One job killed each worker that took it, most likely for lack of memory",
                "Give the workers more, and repeat the command with --resume",
            ) from None
        except (CancelledError, asyncio.CancelledError, CommClosedError):
            raise self._lost() from None
        except Exception as error:  # dask has no class of its own for a client that has given up.
            if self._client.status == "running" and not isinstance(error, OSError):
                raise
            raise self._lost() from error

    def places(self) -> list[str]:
        """Each worker's address, once for each of its threads. Workers may come and go."""
        threads = [[address] * n for address, n in sorted(self._client.nthreads().items())]
        return [address for row in itertools.zip_longest(*threads) for address in row if address]

    def _lost(self) -> WorkersLost:
        return WorkersLost(
            "The connection to the scheduler was lost", "Start it again, and repeat the command with --resume"
        )


def _preferring(places: list[str], turn: int) -> dict[str, Any]:
    """A task's options."""
    where = {"workers": places[turn % len(places)], "allow_other_workers": True} if places else {}
    return where | {"pure": False}


def _work_on_copies(job: bytes, item: bytes) -> _Report:
    return _work(lambda copy: cloudpickle.loads(job)(cloudpickle.loads(copy)), item)


def _work(job: Callable[[Any], Any], item: Any) -> _Report:
    threadpool_limits(1, "blas")  # As in the caller's process, for the same sums.
    with recording() as journal:
        try:
            return _Report(journal, outcome=job(item))
        except Exception as error:
            return _Report(journal, error=_portable(error))


def _portable(error: Exception) -> Exception:
    """A copy loses the traceback, so that travels as a note. Some errors cannot be copied at all."""
    trace = "".join(traceback.format_exception(error))
    try:
        copy: Exception = cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"On the worker at {socket.gethostname()}:\n{trace}")
    return copy


@contextmanager
def connected(scheduler: str, threads: int) -> Iterator[Cluster]:
    """For "local", a worker process for each thread, which end with the block."""
    if not (isinstance(scheduler, str) and (scheduler == "local" or _ADDRESS.fullmatch(scheduler))):
        raise InputError(f"--scheduler {scheduler!r} is not an address", "Give tcp://HOST:PORT, or local")
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        target = stack.enter_context(_local_cluster(threads)) if scheduler == "local" else scheduler
        try:
            client = stack.enter_context(Client(target, timeout=_PATIENCE, set_as_default=False))
        except Exception as error:  # What answers at a wrong port can fail the handshake in any way.
            raise InputError(
                f"No dask scheduler answers at {scheduler} ({str(error) or type(error).__name__})",
                "Check the address that the scheduler printed, or give --scheduler local",
            ) from None
        cluster = Cluster(client)
        if not cluster.places():
            note("Waiting for the scheduler's first worker")
            client.wait_for_workers(1)
        _check_versions(client)
        note(f"Cluster: {count(len(set(cluster.places())), 'worker')}")
        yield cluster


def _local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},  # Its health page would take port 8787.
        memory_limit=0,  # The run's own estimate decides what fits.
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """Failures reach the user as our messages, and a job's size is no fault."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            yield
    finally:
        logger.setLevel(level)


def _check_versions(client: Client) -> None:
    def version() -> str:  # Nested, so that it is sent whole to a worker that lacks this module.
        return import_module("csi_imaging").__version__

    for address, found in client.run(version, on_error="return").items():
        if found != __version__:
            has = f"version {found}" if isinstance(found, str) else "no copy"
            raise InputError(
                f"The worker at {address} has {has} of csi-imaging, and this is {__version__}",
                "Start the scheduler and the workers in the same environment as this command",
            )
