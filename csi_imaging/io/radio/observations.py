"""Open files or arrays of visibilities as one observation, and survey it."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.survey import Survey
from csi_imaging.data.radio.visibilities import Remark, Selection, VisibilitySource
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import is_fits
from csi_imaging.io.radio.correlations import (
    NO_HANDS,
    NOT_FINITE,
    ONE_HAND,
    ZERO,
    NoUsableData,
    no_stokes_i,
    parallel_hands,
)
from csi_imaging.io.radio.first_pass import FirstPass
from csi_imaging.io.radio.ms.reader import MISSHAPEN, UNFILLED, MeasurementSet
from csi_imaging.io.radio.row_selection import listing
from csi_imaging.io.radio.uvfits.reader import UvfitsFile
from csi_imaging.io.radio.visibility_arrays import ArraySource, Visibilities
from csi_imaging.journal import note, warn
from csi_imaging.parallel.workers import ONE_THREAD, Workers

Input: TypeAlias = str | os.PathLike[str] | Visibilities
Inputs: TypeAlias = Input | Sequence[Input]


def listed(inputs: Inputs) -> list[Input]:
    return list(inputs) if isinstance(inputs, list | tuple) else [inputs]  # type: ignore[list-item]


def open_source(given: Input, selection: Selection, index: int = 0) -> VisibilitySource:
    if isinstance(given, Visibilities):
        return ArraySource(given, selection, f"arrays {index}")
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"A {type(given).__name__} cannot be imaged", "Give paths, or Visibilities(...)")
    path = Path(given)
    if not os.path.exists(path):  # noqa: PTH110 (pathlib raises for a name that is too long)
        raise InputError(f"{path} does not exist", "Give the path of a Measurement Set or a UVFITS file")
    if not path.is_dir():
        if os.access(path, os.R_OK) and not is_fits(path):
            raise InputError(
                f"{path} is neither a Measurement Set nor UVFITS",
                "Give one of them, unpacked if it is a tar file",
            )
        return UvfitsFile(path, selection)
    if not (path / "table.dat").exists():
        raise InputError(f"{path} is a folder but no Measurement Set", "Give the folder that holds table.dat")
    return MeasurementSet(path, selection)


def read_observation(
    inputs: Inputs, selection: Selection | None = None, workers: Workers = ONE_THREAD
) -> Observation:
    """One pass over the data, which refuses what holds nothing usable or was given twice."""
    selection = selection or Selection()
    given = listed(inputs)
    if not given:
        raise InputError("There are no visibilities to image", "Give a Measurement Set or a UVFITS file")
    sources = _open_all(given, selection)
    scan = FirstPass(workers)
    found = [_read_best(scan, index, item, sources[index]) for index, item in enumerate(given)]
    if not scan.parts and any(each.survey.dropped[ZERO] for each in found):
        # A set that waits for a simulation. It still has a PSF.
        warn("Every visibility is exactly zero.")
        sources = [
            open_source(given[i], replace(each.source.selection, zeros=True), i)
            for i, each in enumerate(found)
        ]
        found = [_read_best(scan, index, item, sources[index]) for index, item in enumerate(given)]
    sources = [each.source for each in found]
    for each in found:
        scan.survey.merge(each.survey)
        if each.survey.total.count:
            _say(each.remarks, Path(each.source.name).name)
        elif each is found[-1] and not scan.parts:
            raise _nothing_usable(each.source, each.survey.dropped)
        else:
            warn(_nothing_usable(each.source, each.survey.dropped).cause)
    _refuse_repeats(sources, scan.checksums)
    if not scan.survey.longest:
        raise InputError("Every baseline has u = v = 0", "Recompute the UVW coordinates")
    return Observation(tuple(sources), scan.survey, scan.parts, scan.store)


def _open_all(given: list[Input], selection: Selection) -> list[VisibilitySource]:
    """A moving object stays where the first file has it, so that its days add up."""
    sources = []
    for index, item in enumerate(given):
        sources.append(source := open_source(item, selection, index))
        if isinstance(source, MeasurementSet):
            selection = replace(selection, bodies=source.fields.bodies)
    return sources


@dataclass(frozen=True)
class _Surveyed:
    source: VisibilitySource
    survey: Survey
    remarks: set[Remark]


def _read_best(scan: FirstPass, index: int, item: Input, source: VisibilitySource) -> _Surveyed:
    """If the selected rows hold nothing usable, one hand may serve for two, or DATA for CORRECTED_DATA."""
    found = _Surveyed(source, *scan.read(index, source))
    dropped, chosen = found.survey.dropped, source.selection
    if found.survey.total.count:
        return found
    if dropped[ONE_HAND] and not chosen.lone_hands:
        return _read_best(scan, index, item, open_source(item, replace(chosen, lone_hands=True), index))
    faults = Counter(
        {cause: dropped[cause] for cause in (UNFILLED, MISSHAPEN, ZERO, NOT_FINITE) if dropped[cause]}
    )
    has_other = isinstance(source, MeasurementSet) and source.column != "DATA" and "DATA" in source.columns
    if faults and has_other and not chosen.column:
        found = _read_best(scan, index, item, open_source(item, replace(chosen, column="DATA"), index))
        text = (
            f"Using DATA, which may be uncalibrated: CORRECTED_DATA holds nothing for the selected rows "
            f"({describe_dropped(faults)})"
        )
        return replace(
            found, remarks=found.remarks - {Remark("Using the column DATA")} | {Remark(text, grave=True)}
        )
    return found


def _say(remarks: set[Remark], file: str) -> None:
    subjects: dict[tuple[str, bool], list[int | str]] = defaultdict(list)
    for remark in remarks:
        subjects[remark.text, remark.grave] += [] if remark.subject is None else [remark.subject]
    for (text, grave), about in sorted(subjects.items()):
        words = f"{file}: {text.replace('{}', listing(sorted(about))) if about else text}"
        if grave:
            warn(f"{words}.")
        else:
            note(words)


def survey_sources(sources: Sequence[VisibilitySource], workers: Workers) -> Observation:
    """Of a part of data that `read_observation` has checked already. It may be empty."""
    scan = FirstPass(workers)
    for index, source in enumerate(sources):
        scan.survey.merge(scan.read(index, source)[0])
    return Observation(tuple(sources), scan.survey, scan.parts, scan.store)


def describe_dropped(dropped: Counter[str]) -> str:
    return ", ".join(f"{count:,} {cause}" for cause, count in dropped.most_common())


def _nothing_usable(source: VisibilitySource, dropped: Counter[str]) -> InputError:
    name = source.name
    if isinstance(source, MeasurementSet) and dropped.keys() == {NO_HANDS}:
        setups = [names for _, names in source.descriptions.values() if not parallel_hands(names)]
        return no_stokes_i(dict.fromkeys(name for names in setups for name in names), name)
    if isinstance(source, MeasurementSet) and dropped and dropped.keys() <= {UNFILLED, MISSHAPEN}:
        others = [column for column in source.columns if column != source.column]
        return InputError(
            f"{source.column} of {name} holds nothing for the selected rows ({describe_dropped(dropped)})",
            f"Give --data-column one of {listing(others)}" if others else "Export the Measurement Set again",
        )
    if not dropped:
        return InputError(
            f"The selection matches no row of {name}",
            "Widen it: csi-imaging inspect lists what the file holds",
        )
    cure = "Widen --uv-range" if dropped["outside the uv range"] else "Check its flags and weights"
    return NoUsableData(f"{name} holds no usable visibility ({describe_dropped(dropped)})", cure)


def _refuse_repeats(sources: list[VisibilitySource], checksums: dict[int, int]) -> None:
    seen: dict[int, int] = {}
    for index, checksum in checksums.items():
        if (earlier := seen.setdefault(checksum, index)) != index:
            raise InputError(
                f"{sources[earlier].name} and {sources[index].name} hold the same data",
                "Give them once: twice would halve the noise variance",
            )
