"""The planes of a spectral cube: even steps of frequency, and the part of a source that falls in each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.data.labels import Band
from csi_imaging.data.radio.doppler import STEP, lsrk_factors
from csi_imaging.data.radio.survey import Survey
from csi_imaging.data.radio.visibilities import Chunk, Reading, Selection, VisibilitySource
from csi_imaging.errors import InputError

_DRIFT = 0.2  # Of a plane's width: more would smear a line visibly.
# A channel whose centre lies on the edge between two planes must not be placed by rounding.
_NUDGE = 1e-6


@dataclass(frozen=True)
class Plane:
    band: Band
    factors: tuple[float, float] | None
    """The least and the greatest Doppler factor, if topocentric channels are shifted to LSRK."""

    @property
    def edges(self) -> tuple[float, float]:
        low = self.band.frequency - (0.5 + _NUDGE) * self.band.width
        return low, low + self.band.width

    @property
    def observed(self) -> tuple[float, float]:
        """The stored frequencies that may fall in this plane."""
        if self.factors is None:
            return self.edges
        return self.edges[0] / self.factors[1], self.edges[1] / self.factors[0]


def planes_of(survey: Survey, count: int) -> list[Plane]:
    whole = survey.band
    if len({window.frame for window in survey.windows}) > 1:
        raise InputError(
            "The windows' frequencies are in different frames, so they make no one spectral axis",
            "Choose windows of one frame with --spw, or regrid the data to one",
        )
    most = max(1, round(whole.width / (min(window.widths.min() for window in survey.windows) or whole.width)))
    if count > most:
        raise InputError(
            f"--channels-out {count} makes planes narrower than the channels", f"Give {most} or fewer"
        )
    factors, shift = _doppler_range(survey), 1.0
    if factors and (factors[1] - factors[0]) * whole.frequency > _DRIFT * whole.width / count:
        whole, shift = replace(whole, frame="LSRK"), sum(factors) / 2
    else:
        factors = None
    width = shift * whole.width / count
    centres = shift * whole.frequency + width * (np.arange(count) - (count - 1) / 2)
    return [Plane(replace(whole, frequency=float(centre), width=width), factors) for centre in centres]


def _doppler_range(survey: Survey) -> tuple[float, float] | None:
    if survey.band.frame != "TOPOCENT":
        return None
    factors = [
        factor
        for (field, site), times in survey.times.items()
        for factor in lsrk_factors(STEP * np.array(list(times)), field.centre, site)
    ]
    return (float(min(factors)), float(max(factors))) if factors else None


@dataclass(frozen=True)
class ShiftedSource:
    """Each visibility goes whole to the plane of its LSRK frequency, so its noise stays its own."""

    source: VisibilitySource
    plane: Plane

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def date(self) -> str:
        return self.source.date

    @property
    def antennas(self) -> Mapping[int, str]:
        return self.source.antennas

    @property
    def selection(self) -> Selection:
        return self.source.selection

    @property
    def spans(self) -> tuple[range, ...]:
        return self.source.spans

    def read(self, rows: range) -> Reading:
        reading = self.source.read(rows)
        return replace(reading, chunks=[part for chunk in reading.chunks if (part := self._inside(chunk))])

    def _inside(self, chunk: Chunk) -> Chunk | None:
        factors = lsrk_factors(chunk.times, chunk.field.centre, chunk.telescope.site)
        frequencies, (low, high) = np.outer(factors, chunk.window.frequencies), self.plane.edges
        inside = (frequencies >= low) & (frequencies < high)
        chunk = replace(chunk, values=chunk.values * inside, weights=chunk.weights * inside)
        used = np.any(chunk.weights, axis=1)
        return chunk.rows(used) if np.any(used) else None
