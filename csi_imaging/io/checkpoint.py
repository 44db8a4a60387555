"""A run's progress on disk: a folder of .npz files, each written whole and stamped with the run's id."""

import json
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias
from zipfile import BadZipFile

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.io.atomic import replacing, sweep
from csi_imaging.journal import warn

Arrays: TypeAlias = Mapping[str, Array]

FORMAT_VERSION = 1
_STAMP = "checkpoint_stamp"
_SUFFIX = ".checkpoint.npz"
_TIME_SHARE = 0.015  # Of a run that may go into saving it.
_DAMAGE = (OSError, ValueError, KeyError, EOFError, BadZipFile)


class Checkpoint:
    def __init__(self, folder: Path, run_id: str) -> None:
        self.folder = folder
        self._stamp = json.dumps({"format_version": FORMAT_VERSION, "run_id": run_id})
        self._unsaved: tuple[str, Callable[[], Arrays]] | None = None
        self._due = -math.inf

    def _entries(self) -> list[Path]:
        return sorted(self.folder.glob(f"*{_SUFFIX}"))

    def exists(self) -> bool:
        return bool(self._entries())

    def is_foreign(self) -> bool:
        """Whether it comes from other inputs or settings, or is in a later format."""
        for path in self._entries():
            with suppress(*_DAMAGE), path.open("rb") as file:
                if str(np.load(file, allow_pickle=False)[_STAMP]) != self._stamp:
                    return True
        return False

    def load(self, key: str) -> dict[str, Array] | None:
        """None if nothing usable was saved under this key."""
        path = self.folder / f"{key}{_SUFFIX}"
        if not path.exists():
            return None
        try:
            with path.open("rb") as file:
                arrays = dict(np.load(file, allow_pickle=False))
            return arrays if str(arrays.pop(_STAMP)) == self._stamp else None
        except _DAMAGE:
            warn(f"The checkpoint {path} is damaged, so that part of the work is done again.")
            return None

    def save(self, key: str, arrays: Arrays) -> None:
        """A failure costs only the ability to resume, so the run goes on."""
        try:
            self.folder.mkdir(exist_ok=True)
            with replacing(self.folder / f"{key}{_SUFFIX}") as fresh:
                np.savez(fresh, **{**arrays, _STAMP: np.array(self._stamp)})  # type: ignore[arg-type]
        except (OSError, InputError):
            warn(f"No checkpoint could be written to {self.folder}. Check the space on its disk.")

    def offer(self, key: str, arrays: Callable[[], Arrays]) -> None:
        """Saves as often as is cheap. `flush` saves the last offer."""
        self._unsaved = (key, arrays)
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._unsaved:
            key, arrays = self._unsaved
            began = time.monotonic()
            self.save(key, arrays())
            self._unsaved = None
            self._due = began + (time.monotonic() - began) / _TIME_SHARE

    def discard(self) -> None:
        """Removes only its own files: the folder may be one that the user keeps other things in."""
        self._unsaved = None
        for path in self._entries():
            path.unlink(missing_ok=True)
        sweep(self.folder, f"*{_SUFFIX}")
        with suppress(OSError):
            self.folder.rmdir()
