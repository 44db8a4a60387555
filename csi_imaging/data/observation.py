"""Several sources of visibilities as one stream that can be read again and again."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from csi_imaging.data.survey import Survey
from csi_imaging.data.visibilities import Chunk, VisibilitySource

# Chunks stay in memory up to this many bytes, about four million visibilities. The rest is read
# again in each pass, so that memory follows the image and not the file.
CACHE_BYTES = 48 * 2**20


@dataclass(frozen=True, eq=False)
class Observation:
    sources: tuple[VisibilitySource, ...]
    survey: Survey
    cache: dict[tuple[int, range], list[Chunk]] = field(default_factory=dict, repr=False)

    @property
    def parts(self) -> list[tuple[int, range]]:
        """The source and the rows of each piece that can be read on its own."""
        return [(index, rows) for index, source in enumerate(self.sources) for rows in source.spans]

    def read(self, part: tuple[int, range]) -> list[Chunk]:
        if part in self.cache:
            return self.cache[part]
        return self.sources[part[0]].read(part[1]).chunks

    def __iter__(self) -> Iterator[Chunk]:
        for part in self.parts:
            yield from self.read(part)
