"""Dirty, PSF, residual and restored images, in Jy/beam."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Beam, Cards, Image
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.gridding import Residual, Weights, grid_data
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.restoring import fit_beam, restore
from csi_imaging.instruments.interferometer.reweighting import Reweighting
from csi_imaging.instruments.interferometer.weighting import Weighting

JY_PER_BEAM = "Jy/beam"
_ACCURACY = 1e-6  # A dirty image is stored in single precision.


def beam_card(divided_out: bool) -> Cards:
    return {"PBCOR": (divided_out, "primary beam is divided out")}


@dataclass(frozen=True, eq=False)
class DirtyImages:
    """With one pointing they show the apparent sky. A mosaic's are weighted to an even noise."""

    array: Interferometer
    weighting: Weighting
    weigh: Weights
    gridded: Residual
    psf: Array
    """Not normalised."""

    @classmethod
    def of(cls, array: Interferometer, weighting: Weighting, w_term: bool) -> "DirtyImages":
        weigh = weighting.on(array)
        gridded, spread = grid_data(array, weigh, w_term=w_term, accuracy=_ACCURACY)
        if not gridded.weights.sum() > 0:
            raise InputError("--taper leaves no baseline any weight", "Give a smaller angle")
        return cls(array, weighting, weigh, gridded, spread.psf(array.grid.shape))

    @classmethod
    def beside(cls, stated: InterferometerLikelihood, weighting: Weighting, w_term: bool) -> "DirtyImages":
        """The likelihood has gridded the natural ones already."""
        if w_term or weighting != Weighting():
            return cls.of(stated.array, weighting, w_term)
        return cls(stated.array, weighting, weighting.on(stated.array), stated.residual, stated.curvature.psf)

    def fitted_beam(self) -> Beam:
        return fit_beam(self.psf, self.array.grid.scale)

    @property
    def attenuation(self) -> Array:
        """The factor by which these images show the sky: the primary beam, or the mosaic's."""
        sensitivity, whole = self._sensitivity()
        return np.sqrt(sensitivity / whole)

    def _sensitivity(self) -> tuple[Array, float]:
        sensitivity, weights = self.array.sensitivity(self.gridded.weights), self.gridded.weights
        return sensitivity, max(sensitivity.max(), weights.max()) if len(weights) > 1 else weights[0]

    def normalised(self, gridded: Array) -> Array:
        sensitivity, whole = self._sensitivity()
        return np.divide(gridded, np.sqrt(sensitivity * whole), np.zeros_like(gridded), where=sensitivity > 0)

    def images(self) -> dict[str, Image]:
        return {
            "dirty": self._image(self.normalised(self.gridded.image), "Dirty image"),
            "psf": self._image(self.psf / self.gridded.weights.sum(), "Point-spread function"),
        }

    def _image(self, pixels: Array, title: str) -> Image:
        cards = {**beam_card(False), "WEIGHTNG": (str(self.weighting), "imaging weights")}
        return Image(pixels, JY_PER_BEAM, title, cards)

    def after(self, model: Array, residual: Array, beam: Beam) -> dict[str, Image]:
        """All images of a reconstruction, for its normalised residual."""
        attenuation = self.attenuation
        restored = restore(model * attenuation, beam, self.array.grid.scale) + residual
        return self.images() | {
            "residual": self._image(residual, "Residual"),
            "image": self._image(restored, "Restored image"),
            "beam": Image(attenuation, "", "Primary beam", beam_card(False)),
        }

    def residual(self, model: Array, outliers: Reweighting, w_term: bool) -> Array:
        """One pass over the data. Outliers stay down-weighted, or they would be all that it shows."""

        def weigh(batch: Batch) -> Array:
            return self.weigh(batch) * outliers(batch) / batch.samples.weights

        residual, _ = grid_data(self.array, weigh, sky=model, w_term=w_term, spread=False)
        return self.normalised(residual.image)
