"""Dirty, PSF, residual and restored images, in Jy/beam."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Beam, Cards, Image
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gridding import Weights, grid_data, stated_weights
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.prediction import Prediction
from csi_imaging.instruments.interferometer.restoration.restoring_beam import fit_beam, restore
from csi_imaging.instruments.interferometer.restoration.weighting import Weighting
from csi_imaging.parallel.stacks import set_aside

_DIRTY_ACCURACY = 1e-6  # It is stored in single precision, and nothing is subtracted from it.


def beam_card(divided_out: bool) -> Cards:
    return {"PBCOR": (divided_out, "primary beam is divided out")}


def _empty_sky(array: Interferometer, w_term: bool) -> Prediction:
    return Prediction(array, np.zeros(()), w_term, _DIRTY_ACCURACY)


@dataclass(frozen=True, eq=False)
class BeamImage:
    """The data less a sky, imaged under some weights.

    With one pointing it shows the apparent sky. A mosaic is weighted to an even noise.
    """

    array: Interferometer
    weighting: Weighting
    gridded: Array
    psf: Array
    """Neither is normalised."""
    weights: Array
    """The sum for each pointing."""

    @classmethod
    def of(
        cls,
        array: Interferometer,
        weighting: Weighting,
        w_term: bool,
        natural: Weights = stated_weights,
        model: Prediction | None = None,
    ) -> "BeamImage":
        weigh, model = weighting.on(array, natural), model or _empty_sky(array, w_term)
        array = array.without_nodes()  # A wide band's residual is one image.
        residual, spread = grid_data(array, weigh, model, spread_accuracy=_DIRTY_ACCURACY)
        if not residual.weights.sum() > 1e-100:
            raise InputError("--taper leaves no baseline any weight", "Give a smaller angle")
        return cls(array, weighting, residual.image, spread.psf(array.grid.shape), residual.weights)

    @classmethod
    def beside(
        cls, likelihood: InterferometerLikelihood, weighting: Weighting, sky: Array | None = None
    ) -> "BeamImage":
        """With the likelihood's own weights as the natural ones, which then need no pass over the data."""
        array = likelihood.array
        if weighting != Weighting() or (array.nodes is not None and array.has_beam):
            w_term = likelihood.anchor is not None
            model = None if sky is None else Prediction(array, sky, w_term, likelihood.accuracy_for(sky))
            return cls.of(array, weighting, w_term, likelihood.weights, model)
        gridded = likelihood.residual.image
        if sky is not None or likelihood.anchor is not None:
            gridded = -likelihood.energy(np.zeros(array.sky_shape) if sky is None else sky)[1]
        gridded = gridded.reshape(-1, *array.grid.shape).sum(axis=0)  # The nodes' shares sum to 1.
        return cls(
            array.without_nodes(), weighting, gridded, likelihood.curvature.psf, likelihood.residual.weights
        )

    def with_w_term(self) -> "BeamImage":
        """Of a dirty image under the stated weights. The PSF has none."""
        weigh, model = self.weighting.on(self.array, stated_weights), _empty_sky(self.array, True)
        return replace(self, gridded=grid_data(self.array, weigh, model, spread=False)[0].image)

    def set_aside(self) -> "BeamImage":
        return replace(self, gridded=set_aside(self.gridded), psf=set_aside(self.psf))

    @cached_property
    def _sensitivity(self) -> Array:
        return self.array.sensitivity(self.weights)

    @property
    def whole_weight(self) -> float:
        """Where the sky is shown at its true brightness: 1/σ² of the image, for natural weights."""
        return float(
            self.weights[0] if len(self.weights) == 1 else max(self._sensitivity.max(), *self.weights)
        )

    @property
    def pixels(self) -> Array:
        norm = np.sqrt(self._sensitivity * self.whole_weight)
        return np.divide(self.gridded, norm, np.zeros_like(norm), where=norm > 0)

    def fitted_beam(self) -> Beam:
        return fit_beam(self.psf, self.array.grid.scale)

    def as_dirty(self) -> dict[str, Image]:
        return {
            "dirty": self._image(self.pixels, "Dirty image"),
            "psf": self._image(self.psf / self.weights.sum(), "Point-spread function"),
        }

    @cached_property
    def _attenuation(self) -> Array:
        return np.sqrt(self._sensitivity / self.whole_weight)

    def restored(self, sky: Array, beam: Beam) -> Array:
        """As this image would show it under that beam."""
        return restore(sky * self._attenuation, beam, self.array.grid.scale)

    def as_residual(self, model: Array, beam: Beam, std: Array) -> dict[str, Image]:
        """`std` is that of the `restored` sky."""
        residual, attenuation = self.pixels, self._attenuation
        restored = self.restored(model, beam) + residual
        return {
            "image-std": Image(std, "Jy/beam", "Error of the restored sky", beam_card(False), on_show=False),
            "residual": self._image(residual, "Residual"),
            "image": self._image(restored, "Restored image"),
            "beam": Image(attenuation, "", "Primary beam", beam_card(False), on_show=self.array.has_beam),
            "predict-model": Image(model, "Jy/pixel", "Sky with band-limited point sources", on_show=False),
        }

    def _image(self, pixels: Array, title: str) -> Image:
        cards = {**beam_card(False), "WEIGHTNG": (str(self.weighting), "imaging weights")}
        return Image(pixels, "Jy/beam", title, cards)
