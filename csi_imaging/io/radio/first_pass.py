"""The first pass over sources of visibilities, which surveys them and keeps their chunks."""

import zlib
from dataclasses import dataclass
from functools import partial

from csi_imaging.data.radio.observation import Part, read_rows
from csi_imaging.data.radio.record_store import RecordStore
from csi_imaging.data.radio.survey import Survey
from csi_imaging.data.radio.visibilities import Chunk, Field, Remark, Telescope, VisibilitySource
from csi_imaging.parallel.workers import Workers


@dataclass(frozen=True)
class _Findings:
    """In one range of rows."""

    survey: Survey
    remarks: set[Remark]
    fingerprint: bytes
    chunks: list[Chunk]
    """Empty from a cluster's workers, who read them again when they need them."""


def _findings(source: VisibilitySource, keep: bool, rows: range) -> _Findings:
    reading = read_rows(source, rows)
    survey = Survey(dropped=reading.dropped)
    for chunk in reading.chunks:
        survey.add(chunk)
    fingerprint = b"".join(chunk.uvw[:16].tobytes() + chunk.values[:16].tobytes() for chunk in reading.chunks)
    return _Findings(survey, reading.remarks, fingerprint, reading.chunks if keep else [])


class FirstPass:
    def __init__(self, workers: Workers) -> None:
        self.workers = workers
        self.survey, self.store = Survey(), RecordStore[Chunk]()
        self.parts: dict[Part, dict[tuple[Field, Telescope], int]] = {}
        self.checksums: dict[int, int] = {}
        """Of the sources that hold anything."""

    def read(self, index: int, source: VisibilitySource) -> tuple[Survey, set[Remark]]:
        """This source's own survey, and its reader's remarks."""
        survey, remarks = Survey(), set()
        findings = self.workers.map(partial(_findings, source, not self.workers.remote), source.spans)
        for rows, found in zip(source.spans, findings, strict=True):
            survey.merge(found.survey)
            remarks |= found.remarks
            if found.survey.total.count:
                self.parts[index, rows] = {key: tally.count for key, tally in found.survey.fields.items()}
                self.checksums[index] = zlib.crc32(found.fingerprint, self.checksums.get(index, 0))
                self.store.put((index, rows), found.chunks)
        return survey, remarks
