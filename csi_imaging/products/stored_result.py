"""A result as its files hold it."""

import os
from functools import cached_property
from pathlib import Path

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import SkyUnit
from csi_imaging.errors import InputError
from csi_imaging.io.fits_input import open_fits
from csi_imaging.io.stored_images import StoredImage, read_stored_image
from csi_imaging.journal import warn
from csi_imaging.products.destination import FORMAT_VERSION, path_of


class StoredResult:
    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.name = os.fspath(name).removesuffix("-model.fits")
        if not os.path.lexists(self.path("model")):
            raise InputError(
                f"There is no result {self.name}: {self.path('model')} is missing",
                "Give the NAME that followed -o when it was made",
            )
        self.model = read_stored_image(self.path("model"))
        header = self.model.header
        if header.get("FORMATV") != FORMAT_VERSION or "FLUXUNIT" not in header:
            raise InputError(
                f"{self.model.path} is not a result in format {FORMAT_VERSION} of csi-imaging",
                "Name a result of radio, photons or map; one from a newer version needs that version",
            )
        self.geometry = self.model.geometry
        self.unit = SkyUnit(self.model.unit, str(header["FLUXUNIT"]), bool(header.get("PERSR")))
        self.converged = bool(header.get("CONVERGD"))
        if not self.converged:
            warn(f"{self.name} did NOT converge, so its values and errors cannot be relied on.")

    def path(self, part: str) -> Path:
        return path_of(self.name, f"{part}.fits")

    def image(self, part: str) -> StoredImage:
        image = read_stored_image(self.path(part))
        self._check_same_run(part, image.header.get("RUNID"))
        return image

    def has(self, part: str) -> bool:
        """Whether this run wrote the part: an input, or another imager's file, may bear the name."""
        if not self.path(part).exists():
            return False
        with open_fits(self.path(part)) as hdus:
            return hdus[0].header.get("RUNID") == self.model.header.get("RUNID")

    @cached_property
    def deviations(self) -> Array:
        """Indexed by sample, plane and pixel."""
        with open_fits(self.path("samples")) as hdus:
            self._check_same_run("samples", hdus[0].header.get("RUNID"))
            return np.array(hdus["DEVIATIONS"].data).reshape(-1, *self.model.planes.shape)

    @property
    def prior_held(self) -> Array:
        """Indexed by plane and pixel."""
        with open_fits(self.path("samples")) as hdus:
            held = (
                np.array(hdus["PRIOR_HELD"].data)
                if "PRIOR_HELD" in hdus
                else np.zeros(self.model.planes.shape)
            )
        return held.reshape(self.model.planes.shape)

    def field(self, name: str) -> tuple[Array, Array] | None:
        """A further field's mean, with no pixel blank, and its deviations. None if it was not fitted."""
        with open_fits(self.path("samples")) as hdus:
            if name.upper() not in hdus:
                return None
            mean, deviations = (np.array(hdus[name.upper() + end].data) for end in ("", "_DEVIATIONS"))
        return mean, deviations

    def _check_same_run(self, part: str, run_id: object) -> None:
        if run_id != self.model.header.get("RUNID"):
            raise InputError(
                f"{self.path(part)} and {self.model.path} come from different runs",
                "Make the result again with --overwrite",
            )
