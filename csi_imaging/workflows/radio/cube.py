"""A spectral cube: one reconstruction for each plane, all on one grid."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from csi_imaging.data.labels import Band
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.planes import Plane, ShiftedSource, planes_of
from csi_imaging.data.radio.visibilities import VisibilitySource
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Spectrum
from csi_imaging.instruments.interferometer.likelihood import all_zero
from csi_imaging.io.radio.observations import Input, open_source, survey_sources
from csi_imaging.io.radio.row_selection import listing
from csi_imaging.journal import note, warn
from csi_imaging.products.result import Cube, Result
from csi_imaging.quantities import parse_quantity
from csi_imaging.wording import count
from csi_imaging.workflows.radio.options import RadioOptions
from csi_imaging.workflows.run import Run

# Planes are solved in groups, each from its middle outwards. A plane must wait for its neighbour,
# so longer groups would leave a cluster idle, and shorter ones start more planes from nothing.
_GROUP = 9
_TELLING = 30  # Measured modes. A plane with fewer is all but empty, and its spectrum would mislead.
Reconstruct = Callable[[Run, Observation, Band, Spectrum | None], Result]


@dataclass(frozen=True)
class SpectralAxis:
    planes: int | None
    """None for a single image."""
    rest_frequency: float | None
    velocities: bool

    @classmethod
    def of(cls, planes: int | None, options: RadioOptions) -> "SpectralAxis":
        rest = options.get("rest_frequency")
        if planes is not None and not (isinstance(planes, int | np.integer) and planes >= 1):
            raise InputError(f"--channels-out cannot be {planes!r}", "Give a whole number, 1 or more")
        hertz = None if rest is None else parse_quantity(rest, "Hz", "--rest-frequency", "230.538GHz")
        if hertz is not None and hertz <= 0:
            raise InputError("--rest-frequency is not positive", "Write it like 230.538GHz")
        planes = None if planes == 1 else planes
        if planes and (options.get("total_flux") is not None or options.get("single_dish") is not None):
            raise InputError(
                "--total-flux and --single-dish describe one image, not a cube",
                "Image the planes one by one with --channels",
            )
        return cls(planes, hertz, bool(options.get("velocities")))

    def labelled(self, band: Band) -> Band:
        rest = self.rest_frequency or band.rest_frequency
        if self.velocities and not rest:
            raise InputError(
                "Velocities need a rest frequency, and the data state none", "Give --rest-frequency"
            )
        return replace(band, rest_frequency=rest, as_velocity=self.velocities)


@dataclass(frozen=True)
class _Task:
    """All that a worker needs for one plane."""

    title: str
    run: Run
    sources: list[VisibilitySource]
    band: Band
    guess: Spectrum | None


def image_planes(
    run: Run, inputs: list[Input], whole: Observation, axis: SpectralAxis, reconstruct: Reconstruct
) -> Cube:
    """A cluster takes whole planes side by side; one machine takes them in turn, with all its threads."""
    planes = planes_of(whole.survey, axis.planes or 1)
    bands = [axis.labelled(plane.band) for plane in planes]
    if planes[0].factors:
        drift = (planes[0].factors[1] - planes[0].factors[0]) * bands[0].frequency / bands[0].width
        note(f"Shifting the channels to LSRK: the Earth's motion moves a line by {drift:.2g} planes")
    whole.store.clear()
    names = _checkpoint_names(whole, planes)
    results: dict[int, Result] = {}
    for wave in waves(len(planes)):
        tasks = [
            _Task(
                f"Plane {index + 1} of {len(planes)}: {bands[index].frequency / 1e9:.9g} GHz",
                run.part(names[index]),
                _sources(inputs, whole, planes[index]),
                bands[index],
                _telling_spectrum(results.get(neighbour)),
            )
            for index, neighbour in wave.items()
        ]
        job = partial(_image_plane, reconstruct)
        done = run.workers.map(job, tasks) if run.workers.remote else map(job, tasks)
        results |= {index: result for index, result in zip(wave, done, strict=True) if result}
    if not results:
        raise all_zero()
    if blank := len(planes) - len(results):
        warn(f"The cube has {count(blank, 'plane')} without any data, left blank (NaN).")
    if unsettled := [index + 1 for index in sorted(results) if not results[index].converged]:
        warn(f"Counted from 1, the planes that did not converge are: {listing(unsettled)}.")
    like = results[max(results)]
    return Cube(tuple(_recorded(run, results.get(i) or _blank(like, band)) for i, band in enumerate(bands)))


def waves(planes: int) -> Iterator[dict[int, int]]:
    """Planes that can be solved at once, each with the neighbour it starts from, or with itself."""
    groups = np.array_split(np.arange(planes), -(-planes // _GROUP))
    middles = {int(index): int(group[len(group) // 2]) for group in groups for index in group}
    for distance in range(len(groups[0]) // 2 + 1):
        yield {i: i + int(np.sign(mid - i)) for i, mid in middles.items() if abs(mid - i) == distance}


def _checkpoint_names(whole: Observation, planes: list[Plane]) -> list[str]:
    """Checkpoints number the planes that have data. After a shift to LSRK, only a pass could tell those."""
    if planes[0].factors:
        return [f"lsrk-{index}" for index in range(len(planes))]
    return list(map(str, np.cumsum([bool(whole.survey.files_within(*plane.observed)) for plane in planes])))


def _telling_spectrum(neighbour: Result | None) -> Spectrum | None:
    if neighbour and neighbour.converged and neighbour.spectrum.measured_modes.sum() > _TELLING:
        return neighbour.spectrum
    return None


def _image_plane(reconstruct: Reconstruct, task: _Task) -> Result | None:
    part = survey_sources(task.sources, task.run.workers)
    try:
        if not part.survey.has_signal:
            return None
        note(task.title)
        return reconstruct(task.run, part, task.band, task.guess)
    finally:
        part.store.clear()


def _recorded(run: Run, plane: Result) -> Result:
    """With the whole run's remarks and time, which neither a worker nor an early plane knew."""
    parts = {name: getattr(plane, name) for name in ("unit", "labels", "images", "plots")}
    again = run.result(plane.posterior, plane.geometry, details=plane.record.details, **parts)
    return replace(again, spectra=plane.spectra)


def _sources(inputs: list[Input], whole: Observation, plane: Plane) -> list[VisibilitySource]:
    """Opened anew, so that they read this plane's channels only."""
    files = whole.survey.files_within(*plane.observed)
    sources = [
        open_source(item, replace(source.selection, frequencies=plane.observed), index)
        for index, (item, source) in enumerate(zip(inputs, whole.sources, strict=True))
        if source.name in files
    ]
    return [ShiftedSource(source, plane) for source in sources] if plane.factors else sources


def _blank(like: Result, band: Band) -> Result:
    def emptied(record: Any) -> Any:
        values = {field.name: getattr(record, field.name) for field in fields(record)}
        floats = {name: v for name, v in values.items() if isinstance(v, np.ndarray) and v.dtype.kind == "f"}
        return replace(record, **{name: np.full_like(values, np.nan) for name, values in floats.items()})

    posterior = replace(
        emptied(like.posterior),
        spectrum=replace(emptied(like.spectrum), wavenumber=like.spectrum.wavenumber),
        fields={name: emptied(each) for name, each in like.posterior.fields.items()},
        upper_limit=np.zeros_like(like.upper_limit),
        points=None,
        sources=None,
        converged=True,
        history=(),
    )
    images = {name: emptied(image) for name, image in like.images.items()}
    record = replace(like.record, details={"read": {"visibilities": 0}})
    return replace(
        like,
        posterior=posterior,
        images=images,
        spectra=dict.fromkeys(like.spectra, posterior.spectrum),
        labels=replace(like.labels, band=band),
        record=record,
    )
