"""--write-calibrated: the inputs once more, each in its own format, with the gains divided out."""

import glob
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.corrections import Corrections
from csi_imaging.data.radio.visibilities import VisibilitySource
from csi_imaging.errors import InputError
from csi_imaging.io.atomic import replacing, sweep
from csi_imaging.io.radio.ms.calibrated_copy import copy_measurement_set
from csi_imaging.io.radio.ms.reader import MeasurementSet
from csi_imaging.io.radio.observations import Input
from csi_imaging.io.radio.uvfits.calibrated_copy import copy_uvfits
from csi_imaging.io.radio.uvfits.reader import UvfitsFile
from csi_imaging.journal import note
from csi_imaging.wording import count
from csi_imaging.workflows.run import AlreadyFinished, Run

_PACKED = (".gz", ".bz2", ".xz")


@dataclass(frozen=True)
class Copies:
    targets: list[Path]
    """One for each input."""

    @classmethod
    def of(cls, path: object, inputs: Sequence[Input]) -> "Copies":
        """For several inputs `path` is a folder, in which each keeps its name."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
            raise InputError(f"--write-calibrated {path!r} names no file", "Give the path of the copy")
        files = [Path(item) for item in inputs if isinstance(item, str | os.PathLike)]
        if len(files) < len(inputs):
            raise InputError(
                "Arrays have no file for --write-calibrated to copy",
                'Divide them by the gains in result.tables["gains"]',
            )
        place = Path(os.path.abspath(Path(path).expanduser()))  # noqa: PTH100 (a link must stay a link)
        if len(files) == 1:
            if place.suffix in _PACKED:
                raise InputError("The calibrated copy is not compressed", f"Leave out {place.suffix}")
            return cls([place])
        names = [file.stem if file.suffix in _PACKED else file.absolute().name for file in files]
        if len(set(names)) < len(names):
            raise InputError(
                f"Two inputs have one name, and their copies in {path} would too",
                "Give them through links with names of their own",
            )
        return cls([place / name for name in names])

    def admit(self, run: Run) -> None:
        """Before any work is done."""
        for target in self.targets:
            _spare(target, run)
            if os.path.lexists(target) and not run.may_replace:
                raise InputError(
                    f"{target} exists already", "Give --overwrite, or another path for --write-calibrated"
                )
            if os.path.isdir(target) and not (target / "table.dat").exists():  # noqa: PTH112
                raise InputError(f"{target} is a folder", "Give --write-calibrated the name of the copy")
            folder = next(parent for parent in target.parents if os.path.lexists(parent))
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise InputError(f"Cannot write {target}", "Give --write-calibrated another place")

    def check_present(self) -> None:
        """For a run that was finished earlier."""
        if missing := [target for target in self.targets if not target.exists()]:
            raise InputError(
                f"The run is finished, but did not leave {missing[0]}",
                "Repeat it with --overwrite in place of --resume",
            )

    def write(self, sources: Sequence[VisibilitySource], gains: Callable[[str], Corrections] | None) -> None:
        """`gains` takes the name of a source."""
        for source, target in zip(sources, self.targets, strict=True):
            corrections = gains(source.name) if gains else _unit_gains
            sweep(target.parent, glob.escape(target.name))
            with replacing(target) as fresh:
                if isinstance(source, MeasurementSet):
                    left, what = copy_measurement_set(source, fresh, corrections), source.column
                else:
                    assert isinstance(source, UvfitsFile)
                    left, what = copy_uvfits(source, fresh, corrections), "the data"
            said = (
                f"the gains divided out of {what}" if gains else "the data as they were: they need no gains"
            )
            note(f"Wrote {target}, with {said}")
            if left:
                note(f"{target.name}: {count(left, 'row')} outside the fitted data stayed as they were")


@contextmanager
def copying(run: Run, path: object, inputs: Sequence[Input]) -> Iterator[tuple[Run, Copies | None]]:
    """Enters the run, with the copies that it is to write, if `path` is given."""
    copies = None if path is None else Copies.of(path, inputs)
    try:
        with run:
            if copies:
                copies.admit(run)
            yield run, copies
    except AlreadyFinished:
        if copies:
            copies.check_present()
        raise


def _unit_gains(window: int, correlation: str, times: Array, antennas: Array) -> Array:
    return np.ones(len(times))


def _spare(target: Path, run: Run) -> None:
    real = Path(os.path.realpath(target))
    for path in (*run.inputs, *run.outputs):
        other = Path(os.path.realpath(path))
        linked = os.path.exists(real) and other.exists() and real.samefile(other)  # noqa: PTH110
        if linked or real.is_relative_to(other) or other.is_relative_to(real):
            kind = "input" if path in run.inputs else "output"
            raise InputError(
                f"The calibrated copy would change the {kind} {path}", "Give --write-calibrated another path"
            )
