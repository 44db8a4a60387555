"""A result beside other images of its sky: one table and one figure."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from csi_imaging.data.labels import Beam
from csi_imaging.products.destination import Destination
from csi_imaging.products.drawing.marks import Sheet
from csi_imaging.products.drawing.png import paint, write_png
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

    def write(self, name: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Writes NAME-compare.png, .pdf and .json, and returns their paths."""
        from csi_imaging.products.drawing.pdf import write_pdf

        destination = Destination(os.fspath(name), PARTS, overwrite)
        with destination.opened():
            destination.admit(self._inputs)
            with destination.writing() as folder:
                write_png(paint(self._figure, zoom=3), folder / "compare.png")
                write_pdf(self._figure, folder / "compare.pdf")
                (folder / "compare.json").write_text(json.dumps(self.summary, indent=2) + "\n")
        return [destination.path(part) for part in PARTS]
