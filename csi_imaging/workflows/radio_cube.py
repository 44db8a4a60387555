"""A spectral cube: one reconstruction for each plane, all on one grid."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from csi_imaging.data.labels import Band
from csi_imaging.data.observation import Observation
from csi_imaging.data.planes import Plane, ShiftedSource, planes_of
from csi_imaging.data.visibilities import VisibilitySource
from csi_imaging.errors import InputError
from csi_imaging.io.observations import Input, open_source, survey_sources
from csi_imaging.journal import note, warn
from csi_imaging.products.result import Cube, Result
from csi_imaging.quantities import parse_quantity
from csi_imaging.wording import count
from csi_imaging.workers import ONE_THREAD
from csi_imaging.workflows.radio_options import RadioOptions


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


def image_planes(
    inputs: list[Input],
    whole: Observation,
    axis: SpectralAxis,
    reconstruct: Callable[[Observation, Band, Result | None], Result],
) -> Cube:
    """`reconstruct` is also given the plane before, if there is one."""
    planes = planes_of(whole.survey, axis.planes or 1)
    bands = [axis.labelled(plane.band) for plane in planes]
    if planes[0].factors:
        drift = (planes[0].factors[1] - planes[0].factors[0]) * bands[0].frequency / bands[0].width
        note(f"Shifting the channels to LSRK: the Earth's motion moves a line by {drift:.2g} planes")
    whole.store.clear()
    results: dict[int, Result] = {}
    for index, (plane, band) in enumerate(zip(planes, bands, strict=True)):
        part = survey_sources(_sources(inputs, whole, plane), ONE_THREAD)
        if part.survey.total.count:
            note(f"Plane {index + 1} of {len(planes)}: {band.frequency / 1e9:.9g} GHz")
            results[index] = reconstruct(part, band, next(reversed(results.values()), None))
        part.store.clear()
    if blank := len(planes) - len(results):
        warn(f"The cube has {count(blank, 'plane')} without any data, left blank (NaN).")
    last = next(reversed(results.values()))
    return Cube(tuple(results.get(index) or _blank(last, band) for index, band in enumerate(bands)))


def _sources(inputs: list[Input], whole: Observation, plane: Plane) -> list[VisibilitySource]:
    """Opened anew, so that they read this plane's channels only."""
    low, high = plane.observed
    files = {w.file for w in whole.survey.windows if np.any((w.frequencies >= low) & (w.frequencies < high))}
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
        upper_limit=np.zeros_like(like.upper_limit),
        points=None,
        converged=True,
        history=(),
    )
    images = {name: emptied(image) for name, image in like.images.items()}
    record = replace(like.record, details={"read": {"visibilities": 0}})
    return replace(
        like, posterior=posterior, images=images, labels=replace(like.labels, band=band), record=record
    )
