"""What a Measurement Set or UVFITS file holds, for `inspect`."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.data.labels import Description
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.survey import Survey
from csi_imaging.data.radio.visibilities import Field, Selection
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.beams.pointings import (
    aims_of,
    form_one_mosaic,
    move_together,
    natural_centre,
)
from csi_imaging.instruments.interferometer.beams.primary_beam import DishPattern
from csi_imaging.instruments.interferometer.planning.auto_grid import choose_grid
from csi_imaging.io.radio.correlations import NoUsableData
from csi_imaging.io.radio.ms.reader import MeasurementSet
from csi_imaging.io.radio.observations import describe_dropped, read_observation
from csi_imaging.io.radio.row_selection import listing
from csi_imaging.io.radio.uvfits.reader import UvfitsFile
from csi_imaging.journal import recording
from csi_imaging.quantities import format_angle


def describe_visibilities(path: str | os.PathLike[str]) -> Description:
    """Reads all the data once. A sound file that cannot be imaged is described, with the reason."""
    kind = "Measurement Set" if Path(path).is_dir() else "UVFITS"
    with recording() as journal:
        try:
            observation = read_observation(path)
        except NoUsableData as error:
            return Description(kind, {"visibilities": 0}, (str(error),))
        facts, oddities, flags = _facts(observation), [], []
        survey = observation.survey
        if not form_one_mosaic(aims_of(survey)):
            ((largest, _),) = _counts(survey).most_common(1)
            fault = "do not overlap" if move_together(aims_of(survey)) else "follow different objects"
            oddities.append(f"The fields {fault}: image them one by one with --field")
            flags = ["--field", str(largest.id)]
            observation = read_observation(path, Selection(fields=(largest.id,)))
        aims = aims_of(observation.survey)
        try:
            grid = choose_grid(observation, aims, natural_centre(aims))
            flags += ["--size", str(grid.shape[0]), "--scale", format_angle(grid.scale)]
        except InputError as error:
            oddities.append(str(error))
    if survey.dropped:
        oddities.append(f"Unusable: {describe_dropped(survey.dropped)}")
    if survey.total.weight in (survey.total.count, 2 * survey.total.count):
        oddities.append("The weights are placeholders, so the noise will be learned from the data")
    remarks = [text.removeprefix(f"{Path(path).name}: ") for text in (*journal.notes, *journal.warnings)]
    return Description(kind, facts, (*dict.fromkeys(remarks), *oddities), ("radio", os.fspath(path), *flags))


def _counts(survey: Survey) -> Counter[Field]:
    counts: Counter[Field] = Counter()
    for (field, _), tally in survey.fields.items():
        counts[field] += tally.count
    return counts


def _beam_widths(survey: Survey) -> str | None:
    patterns = {kind: DishPattern.of(kind, survey.total.frequency) for _, kind in survey.fields}
    widths = {kind.dishes: format_angle(each.fwhm, 3) for kind, each in patterns.items() if each}
    if len(widths) > 1:
        return listing(f"{width} for {dishes}" for dishes, width in widths.items())
    return next(iter(widths.values()), None)


def _facts(observation: Observation) -> dict[str, Any]:
    survey, source = observation.survey, observation.sources[0]
    assert isinstance(source, MeasurementSet | UvfitsFile)
    pixel = 0.1 / survey.longest  # The finest that is chosen.
    facts = {
        "telescope": source.telescope.name,
        "date": source.date,
        "rows": source.spans[-1].stop,
        "visibilities": survey.total.count,
        "antennas": list(source.antennas.values()),
        "fields": [
            {"id": field.id, "name": field.name, "center": field.centre.text(pixel), "visibilities": count}
            for field, count in _counts(survey).items()
        ],
        "frame": next(iter(survey.fields))[0].centre.equator.system,
        "windows": [
            {
                "id": window.id,
                "channels": len(window.frequencies),
                "frequency_hz": float(window.frequencies.mean()),
                "bandwidth_hz": float(window.widths.sum()),
            }
            for window in survey.windows
        ],
        "baselines_lambda": [float(f"{length:.4g}") for length in (survey.shortest, survey.longest)],
        "resolution": format_angle(1 / survey.longest, 3),
        "largest_scale": format_angle(1 / survey.shortest_imaging, 3),
        "primary_beam": _beam_widths(survey),
        "stated_image_noise_jy": float(f"{1 / np.sqrt(survey.total.weight):.3g}"),
    }
    return facts | ({"columns": source.columns} if isinstance(source, MeasurementSet) else {})
