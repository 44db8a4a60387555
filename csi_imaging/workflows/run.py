"""The step that every workflow shares: options, checkpoints, the solver, and the record of it all."""

import copy
import difflib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, Literal, Self, TypedDict

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import Geometry
from csi_imaging.data.labels import Image, Labels, Plot, SkyUnit
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior, Progress, Spectrum
from csi_imaging.free.state import State
from csi_imaging.io.checkpoint import Checkpoint
from csi_imaging.io.text.source_list import read_source_names
from csi_imaging.journal import note, recording, warn
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.model.points import PointSearch
from csi_imaging.model.sky import SkyModel
from csi_imaging.parallel.scheduler import workers_at
from csi_imaging.parallel.workers import ONE_THREAD, Workers, WorkersLost
from csi_imaging.products.destination import Destination
from csi_imaging.products.findings import Record
from csi_imaging.products.outputs import bytes_needed
from csi_imaging.products.result import ImageSet, Result
from csi_imaging.settings import PER_BAND, PerBand, Settings, threads_of
from csi_imaging.solver.annealing import fits_exactly
from csi_imaging.solver.iteration import Watch
from csi_imaging.solver.loop import solve
from csi_imaging.solver.resolution import at_resolution
from csi_imaging.spaces.space import PointShape, Space
from csi_imaging.workflows.given_points import given_places, search_at
from csi_imaging.workflows.provenance import command_words, digest, inputs_of, word_of
from csi_imaging.workflows.spectral_index import index_images

# These enter a run's id always, in this order. Any other setting does so only when it is not at its
# default, so that adding one keeps older checkpoints and finished runs valid.
_ALWAYS_IN_ID = (
    *("sky", "seed", "samples", "threads", "smoothness", "alpha", "q"),
    *("guards", "learn_noise", "tolerance", "max_iterations"),
)


class RunOptions(TypedDict, total=False):
    """What every reconstruction takes. Those that are fields of `Settings` are explained there."""

    points: Literal["auto", "none"] | str | os.PathLike[str] | SkyCoord
    progress: Callable[[Progress], None]
    checkpoint: str | os.PathLike[str]
    resume: bool
    scheduler: str
    sky: Literal["lognormal", "normal"]
    seed: int
    samples: int
    threads: int | None
    smoothness: PerBand
    alpha: PerBand
    q: PerBand
    guards: bool
    learn_noise: bool
    tolerance: float
    max_iterations: int
    temperature: float
    j_term: bool
    epsilon: float
    cross_modes: int
    probes: int
    scheme: Literal["alternating", "joint", "critical"]
    corrections: bool


class AlreadyFinished(Exception):
    """The destination holds the complete outputs of the very run that was to be resumed."""


_destination: ContextVar[Destination | None] = ContextVar("destination", default=None)


@contextmanager
def bound_for(destination: Destination) -> Iterator[None]:
    """Runs in this block check the destination before they work, and keep their checkpoints there."""
    token = _destination.set(destination)
    try:
        with destination.opened():
            yield
    finally:
        _destination.reset(token)


def _refuse_unknown(options: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in options.keys() - set(known):
        close = difflib.get_close_matches(name, known, n=1)
        raise TypeError(f"Unexpected option {name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))


class Run:
    """One call of a workflow, as a context that keeps its remarks and saves its state if it is interrupted.

    `arguments` are the workflow's own, files first and named as their flags are. `defaults` replace
    those of `Settings`.
    """

    def __init__(
        self, command: str, arguments: Mapping[str, Any], options: Mapping[str, Any], **defaults: Any
    ) -> None:
        names = [field.name for field in fields(Settings)]
        _refuse_unknown(options, [*arguments, *RunOptions.__annotations__, *names])
        self._options = {name: value for name, value in options.items() if value is not None}
        chosen = {name: self._options[name] for name in names if name in self._options}
        self.settings = Settings(**defaults | chosen)
        self.threads = threads_of(self.settings)

        points = self._options.get("points", "auto")
        self.seeks_points = not (isinstance(points, str) and points == "none")
        self._given_points = given_places(points)
        from_file = self._given_points is not None and not isinstance(points, SkyCoord)
        self._point_names = read_source_names(Path(points)) if from_file else []
        everything = {**arguments, "points": points}
        self._inputs = inputs_of(everything)
        self._id = digest(command, everything, _identity(self.settings))
        chosen.pop("threads", None)
        for name in chosen.keys() & PER_BAND:
            chosen[name] = ",".join(map(str, np.atleast_1d(getattr(self.settings, name))))
        self._command = command_words(command, {**arguments, "points": options.get("points"), **chosen})
        self._arguments = {name: _recorded(value) for name, value in everything.items()}

        self._destination = _destination.get()
        self._checkpoint: Checkpoint | None = None
        self._key, self._suffix = "state-1", ""
        self.workers: Workers = ONE_THREAD
        self._began = time.monotonic()
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        destination, folder = self._destination, self._options.get("checkpoint")
        if destination:
            destination.admit(self._inputs, self._id)
            if destination.resume and destination.is_finished(self._id):
                # A kill just after the last file appeared leaves these behind.
                destination.sweep()
                if not (left := Checkpoint(destination.checkpoint, self._id)).is_foreign():
                    left.discard()
                raise AlreadyFinished
            if "model.fits" in destination.parts:
                self._open_checkpoint(destination.checkpoint, destination.resume, destination.overwrite)
        elif folder:
            self._open_checkpoint(Path(folder), self._options.get("resume", False), overwrite=False)
        elif self._options.get("resume"):
            raise InputError("There is no checkpoint to resume from", "Give checkpoint=FOLDER with resume")
        self.workers = self._exits.enter_context(workers_at(self._options.get("scheduler"), self.threads))
        self._journal = self._exits.enter_context(recording())
        return self

    def _open_checkpoint(self, folder: Path, resume: bool, overwrite: bool) -> None:
        checkpoint = Checkpoint(folder, self._id)
        if checkpoint.exists() and (not resume or checkpoint.is_foreign()):
            if not overwrite:
                raise InputError(
                    f"{folder} holds an unfinished run"
                    + (" with other inputs or settings" if resume else ""),
                    "Repeat that run's command with --resume, or start afresh with --overwrite",
                )
            checkpoint.discard()
        self._checkpoint, self._resumed = checkpoint, checkpoint.exists()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._exits:
            if self._checkpoint is None:
                return
            refused = isinstance(error, InputError | MemoryError) and not isinstance(error, WorkersLost)
            if refused and not self._resumed:
                self._checkpoint.discard()
            elif error is not None:
                self._checkpoint.flush()
            elif self._destination is None:  # A destination's checkpoint stays until its files are written.
                self._checkpoint.discard()

    def part(self, name: str) -> Self:
        """For one of several solves, such as a cube's plane. With a cluster, it can be sent to a worker."""
        part = copy.copy(self)
        part._key, part._destination = f"state-{name}", None
        if self.workers.remote:
            part.settings, part._options, part._exits = replace(self.settings, threads=1), {}, ExitStack()
            part._checkpoint = self._checkpoint and Checkpoint(self._checkpoint.folder.resolve(), self._id)
            part.workers = ONE_THREAD
        return part

    def again(self, name: str) -> Self:
        """For a further solve of the same image, with a checkpoint of its own."""
        if self._checkpoint:
            self._checkpoint.flush()  # Or a resumed run would repeat the end of the earlier solve.
        again = copy.copy(self)
        again._key, again._suffix = f"{self._key}-{name}", f"{self._suffix}-{name}"
        return again

    def for_signed_field(self, name: str) -> Self:
        """For a further solve, of a field that has either sign and no point sources."""
        other = self.again(name)
        other.settings, other._given_points = replace(self.settings, sky="normal"), None
        return other

    def remember(self, key: str, arrays: dict[str, Array]) -> None:
        if self._checkpoint:
            self._checkpoint.save(key + self._suffix, arrays)

    def recalled(self, key: str) -> dict[str, Array] | None:
        """What was remembered before the run was interrupted."""
        return self._checkpoint.load(key + self._suffix) if self._checkpoint else None

    @property
    def lists_points(self) -> bool:
        return self._given_points is not None

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self._inputs

    @property
    def outputs(self) -> list[Path]:
        """As far as they are known yet."""
        to = self._destination
        return [*map(to.path, to.parts), to.checkpoint] if to else []

    @property
    def may_replace(self) -> bool:
        """Whether the user allows earlier outputs to be written over."""
        return bool(self._destination and (self._destination.overwrite or self._destination.resume))

    def check_room(self, pixels: int) -> None:
        if self._destination:
            self._destination.check_room(bytes_needed(pixels, self.settings.samples))

    def cached(self, key: str, make: Callable[[], Mapping[str, Array]]) -> dict[str, Array]:
        """What `make` returns, or returned before the run was interrupted. Its remarks are made again."""
        voices = {"journal_notes": note, "journal_warnings": warn}
        if (arrays := self.recalled(key)) is not None:
            for name, say in voices.items():
                for text in arrays.pop(name).tolist():
                    say(text)
            return arrays
        with recording() as journal:
            arrays = {name: np.asarray(array) for name, array in make().items()}
        remarks = zip(voices, (journal.notes, journal.warnings), strict=True)
        self.remember(key, arrays | {name: np.array(texts, str) for name, texts in remarks})
        return arrays

    def solve(
        self,
        space: Space,
        likelihood: Likelihood,
        geometry: Geometry | None,
        point_shape: PointShape | None,
        guess: Spectrum | None = None,
        sky_model: SkyModel | None = None,
        watch: Watch | None = None,
        shared: bool = False,
    ) -> Posterior:
        """Once for a run, or once for each `part` of it.

        The workers hold a `shared` likelihood in parts, so none of them can draw a sample alone.
        """
        self.check_room(int(np.prod(space.shape)))
        key, checkpoint = self._key, self._checkpoint
        posterior = solve(
            space,
            likelihood,
            self.settings,
            sky_model=sky_model,
            points=self._point_search(geometry, point_shape),
            progress=self._options.get("progress"),
            start=self._stored_state(),
            guess=guess,
            watch=watch,
            sample_map=self.workers.map if self.workers.remote and not shared else None,
            checkpoint=(lambda state: checkpoint.offer(key, state.to_arrays)) if checkpoint else None,
        )
        if not posterior.converged:
            warn(
                f"The run did NOT converge in {len(posterior.history)} iterations, so neither the sky "
                "nor its errors can be relied on. Look at the residual, or raise --max-iterations."
            )
        if posterior.weight_scale > 1 and fits_exactly(posterior):
            warn(
                "The sky fits the data almost exactly, so their noise cannot be learned. The errors are for "
                f"a noise variance of {1 / posterior.weight_scale:.2g} times the stated one."
            )
        return posterior

    def _stored_state(self) -> State | None:
        if not (self._checkpoint and (arrays := self._checkpoint.load(self._key))):
            return None
        state = State.from_arrays(arrays)
        note(f"Resuming after iteration {len(state.history)}, from {self._checkpoint.folder}")
        return state

    def _point_search(self, geometry: Geometry | None, shape: PointShape | None) -> PointSearch | None:
        places = self._given_points
        if places is not None and (shape is None or geometry is None):
            raise InputError("Listed point sources cannot be fitted to these data", "Leave out --points")
        if shape is None:
            return None
        if places is None or geometry is None:
            return PointSearch(shape, detect=self.seeks_points)
        return search_at(places, self._point_names, geometry, shape)

    def _record(self, details: Mapping[str, Any] | None, settings: Mapping[str, Any]) -> Record:
        return Record(
            command=self._command,
            run_id=self._id,
            inputs=self._inputs,
            settings={**self._arguments, **settings, "threads": self.threads},
            details=details or {},
            notes=tuple(self._journal.notes),
            warnings=tuple(self._journal.warnings),
            seconds=time.monotonic() - self._began,
        )

    def result(
        self,
        posterior: Posterior,
        geometry: Geometry | None,
        *,
        unit: SkyUnit,
        labels: Labels | None = None,
        images: Mapping[str, Image] | None = None,
        plots: Sequence[Plot] = (),
        details: Mapping[str, Any] | None = None,
        resolved: tuple[Array, Array] | None = None,
    ) -> Result:
        """`resolved` is the sky and its error under a beam, if the instrument has one of its own."""
        sky, std = resolved or at_resolution(posterior)
        significance = np.divide(sky, std, np.zeros(sky.shape), where=std > 0)
        own = {"significance": Image(significance, "", "sky over its error, at the instrument's resolution")}
        return Result(
            posterior=posterior,
            geometry=geometry,
            unit=unit,
            labels=labels or Labels(),
            images={**(images or {}), **own, **index_images(posterior, significance)},
            plots=tuple(plots),
            record=self._record(details, asdict(self.settings)),
        )

    def recorded(self, result: Result) -> Result:
        """With the remarks that were made since."""
        return replace(result, record=self._record(result.record.details, asdict(self.settings)))

    def images(
        self,
        geometry: Geometry,
        *,
        labels: Labels,
        images: Mapping[str, Image],
        details: Mapping[str, Any] | None = None,
    ) -> ImageSet:
        return ImageSet(geometry=geometry, labels=labels, images=images, record=self._record(details, {}))


def _identity(settings: Settings) -> dict[str, Any]:
    values, defaults = asdict(settings), asdict(Settings())
    changed = {name: value for name, value in values.items() if value != defaults[name]}
    # The last two do not change the path of the iterations, so a resumed run may have others.
    return {name: values[name] for name in _ALWAYS_IN_ID} | changed | {"threads": 0, "max_iterations": 0}


def _recorded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_recorded(item) for item in value]
    return value if value is None or isinstance(value, int | float) else word_of(value)
