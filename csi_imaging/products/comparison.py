"""A result beside other images of its sky: one table and one figure."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from csi_imaging.data.geometry import Geometry
from csi_imaging.data.labels import Beam
from csi_imaging.products.destination import Destination
from csi_imaging.products.pictures.maps import Map
from csi_imaging.products.summary import plain

PARTS = ("compare.png", "compare.pdf", "compare.json")


@dataclass(frozen=True, kw_only=True)
class Row:
    """One image's figures. None where a figure has no meaning for it."""

    name: str
    flux: float | None = None
    negative_flux: float | None = None
    peak: float
    peak_unit: str
    residual_rms: float | None = None
    residual_unit: str = ""
    rms_from: str = ""
    """Either "residual image", or "scatter": 1.48 times the median absolute deviation of the image itself."""
    dynamic_range: float | None = None
    error: float | None = None
    """|image - truth| / |truth|, each at its own resolution."""
    error_at_beam: float | None = None
    coverage: float | None = None
    """The share of pixels whose truth lies between the 16th and 84th percentiles."""


@dataclass(frozen=True)
class Sheet:
    """The figure, which is drawn only when it is written."""

    heading: str
    geometry: Geometry
    maps: Sequence[Map]

    def write(self, *paths: Path) -> None:
        from csi_imaging.products.pictures.panels import write_sheet
        from csi_imaging.products.pictures.projections import projection_of

        write_sheet(self.maps, projection_of(self.geometry, self.geometry.shape), self.heading, paths)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    rows: tuple[Row, ...]
    flux_unit: str
    beam: Beam | None
    """That all images were smoothed to, in radians."""
    warnings: tuple[str, ...]
    _figure: Sheet = field(repr=False)
    _inputs: Sequence[Path] = field(repr=False)

    @property
    def summary(self) -> dict[str, Any]:
        """What NAME-compare.json holds."""
        facts = {
            "flux_unit": self.flux_unit,
            "beam": self.beam and asdict(self.beam),
            "warnings": self.warnings,
        }
        return plain({"format_version": 1, "images": [asdict(row) for row in self.rows], **facts})

    def write(
        self, name: str | os.PathLike[str], *, overwrite: bool = False, plots: bool = True
    ) -> list[Path]:
        """Writes NAME-compare.json and, with `plots`, .png and .pdf. Returns their paths."""
        destination = Destination(os.fspath(name), PARTS, overwrite, plots=plots)
        with destination.opened():
            destination.admit(self._inputs)
            with destination.writing() as folder:
                if plots:
                    self._figure.write(folder / "compare.png", folder / "compare.pdf")
                (folder / "compare.json").write_text(json.dumps(self.summary, indent=2) + "\n")
        return [destination.path(part) for part in destination.written]
