"""Quick wide images from a part of the data, to see where the emission lies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from csi_imaging.arrays import Array
from csi_imaging.data.radio.observation import Observation
from csi_imaging.instruments.interferometer.array import Pointing
from csi_imaging.instruments.interferometer.fourier import Fourier
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.samples import Samples, samples_of

_SIDE = 256
_ACCURACY = 1e-4
_ZOOM = 3  # Each scouting image is this much wider, and coarser, than the last.
_FEWEST = 100  # Samples that an image needs.
# In units of the image's robust scatter, which holds sidelobes and calibration errors too.
_FAINT, _EMISSION, _BRIGHT = 3.0, 6.5, 8.0
_GAIN, _ROUNDS, _STEPS = 0.2, 60, 40
_STRAY = 0.002  # The share of the flux that may lie outside the field: errors scatter that much.


def excerpt(observation: Observation, grid: Grid, size: int, pointing: Pointing | None = None) -> Samples:
    """About this many samples, from rows all through the data."""
    chunks = observation.excerpt(size)
    return samples_of(
        [c for c in chunks if pointing is None or (c.field, c.telescope) in pointing.fields], grid
    )


def scatter(image: Array) -> float:
    """A standard deviation that sources hardly raise."""
    return float(1.4826 * np.median(np.abs(image - np.median(image))))


@dataclass(frozen=True, eq=False)
class _View:
    """The samples that a scouting image of this pixel can hold, tapered to it."""

    pixel: float
    uvw: Array
    values: Array
    weights: Array

    @classmethod
    def of(cls, samples: Samples, pixel: float, shortest: float) -> "_View | None":
        cycles = np.hypot(*samples.uvw[:2]) * pixel
        held = (cycles < 0.45) & (cycles >= shortest * pixel)
        if held.sum() < _FEWEST:
            return None
        # Capped, or a few sensitive baselines would fill the image with their fringes.
        weights = np.minimum(samples.weights[held], 2 * np.median(samples.weights[held]))
        weights *= np.exp(-((cycles[held] / 0.25) ** 2))
        return cls(pixel, samples.uvw[:, held], samples.values[held], weights / weights.sum())

    def image(self, values: Array | float, side: int = _SIDE) -> Array:
        return Fourier((side, side), self.pixel, accuracy=_ACCURACY).image(self.uvw, values * self.weights)


def _views(samples: Samples, pixel: float, widest: float, shortest: float) -> Iterator[_View]:
    while view := _View.of(samples, pixel, shortest):
        yield view
        if pixel * _SIDE >= widest:
            return
        pixel *= _ZOOM


def emission_radius(samples: Samples, longest: float, shortest: float, widest: float) -> float:
    """Half the side of the square that holds what a rough CLEAN finds in a field up to `widest`.

    It goes from fine images to wide ones, each of what the last one left. 0 if it finds nothing.
    """
    lags = np.abs(np.arange(_SIDE) - _SIDE // 2)
    rings = np.maximum(lags[:, None], lags)
    radii, fluxes = [np.zeros(1)], [np.zeros(1)]
    found: list[tuple[float, Array]] = []
    for view in _views(samples, 0.4 / longest, widest, shortest):
        values = view.values.copy()
        for pixel, model in found:
            values -= Fourier(model.shape, pixel, accuracy=_ACCURACY).predict(view.uvw, model)
        residual, psf = view.image(values).astype("f"), view.image(1.0, 2 * _SIDE).astype("f")
        model = _clean(residual, psf, rings * view.pixel <= widest / 2)
        found.append((view.pixel, model))
        emission = model + _outskirts(model, residual) / np.count_nonzero(psf > 0.5)
        radii.append((rings[emission > 0] + 1) * view.pixel)
        fluxes.append(emission[emission > 0])
    radius, flux = np.concatenate(radii), np.concatenate(fluxes)
    order = np.argsort(radius)
    return float(radius[order][np.searchsorted(np.cumsum(flux[order]), (1 - _STRAY) * flux.sum())])


def _clean(residual: Array, psf: Array, allowed: Array) -> Array:
    """Högbom's, with positive components only. It subtracts them from `residual` in place.

    It goes deeper around what it has found, or a jet's own sidelobes would hide the jet's end.
    """
    model = np.zeros_like(residual)
    for _ in range(_ROUNDS):
        # Errors of calibration and of this rough model make hollows as deep as their peaks are high.
        noise = scatter(residual[::2, ::2])
        threshold = max(_EMISSION * noise, -float(residual.min()))
        mask = allowed.astype(residual.dtype)
        if (residual * mask).max() <= threshold:
            mask *= _outskirts(model, residual) > 0
            threshold = _FAINT * noise
        for step in range(_STEPS):
            y, x = np.unravel_index(np.argmax(residual * mask), residual.shape)
            if residual[y, x] * mask[y, x] <= threshold:
                if step == 0:
                    return model
                break
            model[y, x] += (flux := _GAIN * residual[y, x])
            residual -= flux * psf[_SIDE - y : 2 * _SIDE - y, _SIDE - x : 2 * _SIDE - x]
    return model


def _outskirts(model: Array, residual: Array) -> Array:
    """The faint residual that hangs together with the components, as the end of a jet does."""
    return residual.clip(0) * ndimage.binary_propagation(
        model > 0, mask=residual > _FAINT * scatter(residual)
    )


def source_outside(residuals: Samples, grid: Grid, shortest: float) -> tuple[float, float, float] | None:
    """(l, m, apparent flux) of a bright peak that lies outside the image, within nine times its width."""
    width = max(grid.shape) * grid.scale
    for view in _views(residuals, _ZOOM * width / _SIDE, _ZOOM**2 * width, shortest):
        image = view.image(view.values)
        east, north = Grid(image.shape, view.pixel, grid.centre).offsets()
        y, x = np.unravel_index(np.argmax(image * (east**2 + north**2 < 1)), image.shape)
        outside = max(abs(east[0, x]) / grid.shape[1], abs(north[y, 0]) / grid.shape[0]) > grid.scale / 2
        if outside and image[y, x] > max(_BRIGHT * scatter(image), -1.2 * image.min()):
            return float(east[0, x]), float(north[y, 0]), float(image[y, x])
    return None
