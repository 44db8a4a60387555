"""What a workflow returns: its findings, which can write themselves."""

import os
from pathlib import Path
from typing import Any, cast

from csi_imaging.products.findings import Findings, Images, Planes, Reconstruction
from csi_imaging.products.findings import planes_of as planes_of
from csi_imaging.products.findings import results_of as results_of
from csi_imaging.products.findings import with_data as with_data
from csi_imaging.products.outputs import write
from csi_imaging.products.summary import summarise


class Writable:
    @property
    def summary(self) -> dict[str, Any]:
        """What NAME-summary.json holds."""
        return summarise(cast(Findings, self))

    def write(
        self, name: str | os.PathLike[str], *, overwrite: bool = False, plots: bool = True
    ) -> list[Path]:
        """Writes NAME-model.fits and its fellows, all or none, and returns their paths."""
        return write(cast(Findings, self), os.fspath(name), overwrite, plots)


class ImageSet(Images, Writable):
    """Images without a posterior."""


class Result(Reconstruction, ImageSet):
    """A sky with its errors. Images are indexed [y, x], or by HEALPix pixel in RING order."""


class Cube(Planes, Writable):
    """One result a band."""
