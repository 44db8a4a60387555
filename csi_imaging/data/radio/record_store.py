"""Records of arrays that one pass over the data makes, kept for later passes."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, Generic, TypeVar

import numpy as np

from csi_imaging.parallel.memory import usable_memory

# About a million and a half visibilities. More go to a scratch file without a name, which no
# crash can leave behind.
IN_MEMORY = 24 * 2**20
_DISK_SHARE = 0.25
_MEMORY_SHARE = 0.125  # The folder for scratch files may itself be memory.
_Place = tuple[int, tuple[int, ...], np.dtype]
_Entry = tuple[type, dict[str, Any], dict[str, _Place]]
Record = TypeVar("Record")


class RecordStore(Generic[Record]):
    """Of dataclasses. It keeps what it has room for. A copy in another process is empty."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115 (closed with the store)
        self._close = weakref.finalize(self, _discard, self._file)
        self._lock = threading.Lock()
        self._entries: dict[Hashable, list[_Entry]] = {}
        self._room = _room()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RecordStore, ()

    def put(self, key: Hashable, records: list[Record]) -> None:
        size = sum(getattr(value, "nbytes", 0) for record in records for value in vars(record).values())
        if size > self._room:
            return
        self._room -= size
        try:
            with self._lock:
                self._entries[key] = [self._written(record) for record in records]
                self._file.flush()
        except OSError:  # The disk filled up after all, and the records can be made again.
            self.clear()

    def get(self, key: Hashable) -> list[Record] | None:
        if (entry := self._entries.get(key)) is None:
            return None
        with self._lock:
            return [self._read(*stored) for stored in entry]

    def clear(self) -> None:
        self._entries, self._room = {}, -1
        self._close()

    def _written(self, record: Record) -> _Entry:
        labels, places = {}, {}
        for name, value in vars(record).items():
            if isinstance(value, np.ndarray):
                places[name] = self._file.seek(0, 2), value.shape, value.dtype
                self._file.write(np.ascontiguousarray(value).data)
            else:
                labels[name] = value
        return type(record), labels, places

    def _read(self, record: type, labels: dict[str, Any], places: dict[str, _Place]) -> Record:
        values = dict(labels)
        for name, (offset, shape, kind) in places.items():
            values[name] = np.empty(shape, kind)
            self._file.seek(offset)
            self._file.readinto(values[name].data)
        return record(**values)


def _room() -> float:
    try:
        free = shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:
        free = 0
    return max(IN_MEMORY, min(_DISK_SHARE * free, _MEMORY_SHARE * usable_memory()))


def _discard(file: Any) -> None:
    with suppress(OSError):  # Closing flushes, which a full disk refuses.
        file.close()
