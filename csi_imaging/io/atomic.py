"""Files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from csi_imaging.errors import InputError

_PARTIAL = ".partial-"


@contextmanager
def staging(target: Path) -> Iterator[Path]:
    """A scratch folder beside the target, from which a rename puts things in place."""
    folder = None
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f".{target.name}{_PARTIAL}", dir=target.parent))
        yield folder
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}", "Make room there, or choose another place"
        ) from error
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


def sweep(folder: Path, pattern: str) -> None:
    """Removes the scratch folders that killed processes left for the targets that match."""
    for scratch in folder.glob(f".{pattern}{_PARTIAL}*"):
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write a file or folder at. It takes the place of `path` if the block succeeds."""
    target = Path(path)
    with staging(target) as folder:
        fresh = folder / target.name
        yield fresh
        if target.is_dir() and fresh.is_dir():  # A rename cannot replace a folder that holds files.
            target.rename(folder / f"{target.name}.old")
        fresh.replace(target)
