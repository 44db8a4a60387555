"""The files of `-o NAME`: whether a run may write them, and how they appear."""

import glob
import json
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.io import fits

from csi_imaging.errors import InputError
from csi_imaging.io.atomic import staging, sweep

FORMAT_VERSION = 1
"""Of the summary and of the FITS files' layout."""
SUMMARY = "summary.json"
PICTURES = ("overview.png", "report.html")
_PICTURE_FORMATS = (".png", ".pdf", ".html")
REGIONS = "sources.reg"
_POSTERIOR_FILES = (
    "model",
    "std",
    "lower",
    "upper",
    "limit",
    "diffuse",
    "points",
    "sources",
    "spectrum",
    "samples",
)
POSTERIOR_PARTS = (*(f"{part}.fits" for part in _POSTERIOR_FILES), REGIONS)


def path_of(name: str | os.PathLike[str], part: str) -> Path:
    return Path(f"{os.fspath(name)}-{part}").expanduser()


def read_summary(name: str | os.PathLike[str]) -> dict[str, Any]:
    """Empty if there is none that can be read."""
    with suppress(OSError, ValueError):
        summary = json.loads(path_of(name, SUMMARY).read_bytes())
        if isinstance(summary, dict):
            return summary
    return {}


def _run_id(path: Path) -> object:
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        return fits.getheader(path).get("RUNID")
    return None


@dataclass(frozen=True)
class Destination:
    name: str
    parts: tuple[str, ...]
    """The files' endings, such as "model.fits", in the order in which they are to appear."""
    overwrite: bool = False
    resume: bool = False
    plots: bool = True
    """If false, the pictures among the parts are not written. Their names stay the set's own."""

    def __post_init__(self) -> None:
        if not self.name or self.name.endswith(os.sep) or "\0" in self.name:
            raise InputError(f"The output name {self.name!r} names no file", "Give a prefix, as in out/disk")

    def path(self, part: str) -> Path:
        return path_of(self.name, part)

    @property
    def written(self) -> tuple[str, ...]:
        return tuple(part for part in self.parts if self.plots or not part.endswith(_PICTURE_FORMATS))

    @property
    def checkpoint(self) -> Path:
        return self.path("checkpoint")

    def _existing(self) -> list[Path]:
        return [path for part in self.parts if os.path.lexists(path := self.path(part))]

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Makes the folder and proves that it can be written to. A new folder that stays empty is removed."""
        probe = self.path(SUMMARY)
        missing = [folder for folder in probe.parents if not os.path.lexists(folder)]
        try:
            with staging(probe):
                pass
            yield
        finally:
            for folder in missing:
                with suppress(OSError):
                    folder.rmdir()

    def admit(self, inputs: Iterable[Path], run_id: str | None = None) -> None:
        """Refuses to replace an input, or without leave anything but the files of the run being resumed."""
        self._spare(inputs)
        existing = self._existing()
        if folders := [path for path in existing if path.is_dir()]:
            raise InputError(f"{folders[0]} is a folder", "Choose another output name")
        if self.overwrite or not existing:
            return
        if not self.resume:
            raise InputError(
                f"{existing[0]} exists already", "Give --overwrite, or choose another name with -o"
            )
        makers = [_run_id(path) for path in existing if path.suffix == ".fits"]
        if self.path(SUMMARY) in existing and (summary := read_summary(self.name)):
            makers.append(summary.get("run_id"))
        if any(maker != run_id for maker in makers):
            raise InputError(
                f"The files of {self.name} come from other inputs or settings",
                "Give --overwrite to replace them, or choose another name with -o",
            )

    def _spare(self, inputs: Iterable[Path]) -> None:
        folder = self.path(SUMMARY).parent.resolve()
        for source in inputs:
            if any(path.exists() and source.exists() and path.samefile(source) for path in self._existing()):
                raise InputError(f"An output would replace the input {source}", "Choose another name with -o")
            if (source / "table.dat").exists() and folder.is_relative_to(source.resolve()):
                raise InputError(f"The outputs would lie inside the input {source}", "Choose another folder")

    def is_finished(self, run_id: str) -> bool:
        """A run that wrote no pictures is not finished for one who asks for them."""
        summary = read_summary(self.name)
        parts = {*summary.get("files", self.written), *(set(PICTURES) & set(self.written))}
        return summary.get("run_id") == run_id and all(os.path.lexists(self.path(part)) for part in parts)

    def check_room(self, needed: int) -> None:
        folder = self.path(SUMMARY).parent
        free = shutil.disk_usage(folder).free
        if free < needed:
            raise InputError(
                f"The outputs need {needed / 1e6:,.0f} MB, and the disk of {folder.resolve()} "
                f"has {free / 1e6:,.0f} MB free",
                "Make room, choose another folder with -o, or ask for fewer pixels or samples",
            )

    def sweep(self) -> None:
        sweep(self.path(SUMMARY).parent, glob.escape(self.path(SUMMARY).name))

    @contextmanager
    def writing(self, inputs: Iterable[Path] = ()) -> Iterator[Path]:
        """A folder to write every part into. Only when all are there do they replace an earlier result."""
        self.sweep()
        with staging(self.path(SUMMARY)) as folder:
            yield folder
            if SUMMARY in self.parts:
                self._retire(inputs)
            for part in {*self.parts} - {*self.written}:
                self.path(part).unlink(missing_ok=True)
            for part in self.written:
                (folder / part).replace(self.path(part))

    def _retire(self, inputs: Iterable[Path]) -> None:
        """Removes the earlier summary, which marks a set as complete, and parts that would go stale."""
        earlier = read_summary(self.name)
        self.path(SUMMARY).unlink(missing_ok=True)
        kept = {path.resolve() for path in inputs}
        for part in {*earlier.get("files", ())} - {*self.parts}:
            path = self.path(part)
            ours = part in (*PICTURES, REGIONS) or _run_id(path) == earlier.get("run_id", "")
            if ours and path.resolve() not in kept:
                path.unlink(missing_ok=True)
