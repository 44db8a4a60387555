"""Compact emission that the field holds: peaks in scale space, each fitted as a Gaussian on a plane."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.field_block import LinearFields
from csi_imaging.search.detection import LISTED
from csi_imaging.search.evidence import effective_sensitivity
from csi_imaging.spaces.space import PointShape, smoothed_sky

LARGEST = 1 / 10  # of the image's side: the standard deviation of the widest blob
REACH = 4.0  # of a blob's window, in its standard deviations
STARK = 10.0  # times its surroundings: the height from which what lies around a blob is its own
_STEPS, _FITTED_PIXELS = 12, 1500


@dataclass(frozen=True)
class Window:
    """The observed pixels around a peak of this `width` and `height`, and their offsets from its `centre`."""

    centre: Array
    width: float
    height: float
    pixels: Array
    offsets: Array

    def taper(self, chosen: slice = slice(None)) -> Array:
        offsets = self.offsets[chosen]
        return np.exp(np.einsum("na,na->n", offsets, offsets) / -((REACH * self.width) ** 2))


@dataclass(frozen=True, eq=False)
class Blob:
    """A Gaussian in the smoothed sky, and the level beneath it."""

    window: Window
    flux: float
    offset: Array
    covariance: Array
    level: float = 0.0

    @property
    def area(self) -> float:
        return 2 * np.pi * np.sqrt(np.linalg.det(self.covariance))

    def columns(self, chosen: slice = slice(None)) -> Array:
        """Derivatives by its flux, by flux × (2 offsets, 4 entries of the covariance), and by the plane."""
        offsets, precision = self.window.offsets[chosen] - self.offset, np.linalg.inv(self.covariance)
        (profile, pulls), rows = self._profile(offsets), np.ones((10, len(offsets)))
        rows[1:3], rows[8:] = pulls.T, offsets.T
        rows[3:7] = ((rows[1:3, None] * rows[1:3] - precision[..., None]) / 2).reshape(4, -1)
        rows[:7] *= profile
        return rows.T

    def filters(self, chosen: slice = slice(None)) -> Array:
        """Rows that take the window's pixels to the factors of the `columns`."""
        taper = self.window.taper(chosen)
        columns = self.columns(chosen) * taper[:, None]
        products = columns.T @ columns
        norms = np.sqrt(np.outer(*2 * [products.diagonal()])) + np.finfo(float).tiny
        columns *= taper[:, None]
        return np.linalg.pinv(products / norms, 1e-13, hermitian=True) / norms @ columns.T

    @property
    def profile(self) -> Array:
        return self._profile(self.window.offsets - self.offset)[0]

    def _profile(self, offsets: Array) -> tuple[Array, Array]:
        """And minus its logarithm's gradient."""
        pulls = offsets @ np.linalg.inv(self.covariance)
        return np.exp(np.einsum("na,na->n", pulls, offsets) / -2) / self.area, pulls


class Aperture(NamedTuple):
    """A flux, as a weighted sum of the smoothed sky's pixels."""

    pixels: Array
    weights: Array
    flux: float

    def read(self, image: Array) -> float:
        return float(self.weights @ image.flat[self.pixels])


class BlobFinder:
    def __init__(self, fields: LinearFields, shape: PointShape, sky: Array, factor: Array) -> None:
        """`sky` is the solver's diffuse brightness times `factor`."""
        self._space, self.shape, self._sensitivity = fields.space, shape, fields.sensitivity / factor
        self.has_shot_noise = fields.metric.has_shot_noise
        self.beam = float(np.sqrt(np.divide(*fields.point_diagonal[:2])))
        self.smoothing = max(self.beam / 2**0.5, 1.0)
        """The field's finer structure is not measured."""
        self._sky, self._widest = self.smoothed(sky), max(LARGEST * sky.size**0.5, 2 * self.smoothing)
        square, space = fields.model.squared_frequency, self._space
        rings = np.rint(np.sqrt(square / (2 * np.pi) ** 2 * space.domain_size)).astype(np.intp)
        self._squares = (2 * np.pi * np.arange(rings.max() + 1)) ** 2 / space.domain_size
        self._response = np.bincount(rings, space.multiplicity * fields.ladder.response) / space.domain_size

    def smoothed(self, image: Array) -> Array:
        """It is its own adjoint."""
        return smoothed_sky(self._space, image, self.smoothing)

    def blobs(self, marks: Array) -> tuple[list[Blob], list[Aperture]]:
        """The significant ones, and all that lie on a pixel which is true in `marks`; and their fluxes."""
        rest, found = self._sky.copy(), list[Blob]()
        for window in self._windows():
            least = 0 if marks.flat[window.pixels[window.taper().argmax()]] else LISTED
            size = window.width**2 * np.eye(2)
            guess = Blob(window, 2 * np.pi * window.width**2 * window.height, np.zeros(2), size)
            if self.significance(guess) < least / 2:
                continue
            # It may take the place of its parts, as a remnant does that of its lumps.
            parts = self._parts(window, found)
            for replaced in ([parts] if parts else []) + [[]]:
                self._add(rest, replaced, 1)
                blob, theirs = self._fitted(guess, rest), np.linalg.norm([*map(self.significance, replaced)])
                if blob and self.significance(blob) > max(least, theirs):
                    found = [each for each in found if each not in replaced] + [blob]
                    self._add(rest, [blob], -1)
                    break
                self._add(rest, replaced, -1)
        # Once more, now that the neighbours are out of the way.
        for i, blob in enumerate(found):
            self._add(rest, [blob], 1)
            found[i] = self._fitted(blob, rest) or blob
            self._add(rest, [found[i]], -1)
        apertures = []
        for blob in found:
            self._add(rest, [blob], 1)
            apertures.append(self._with_wings(blob, rest))
            self._add(rest, [blob], -1)
        return found, apertures

    @staticmethod
    def _add(image: Array, blobs: list[Blob], sign: int) -> None:
        for blob in blobs:
            image.flat[blob.window.pixels] += sign * blob.flux * blob.profile

    def _with_wings(self, blob: Blob, image: Array) -> Aperture:
        """A Gaussian misses the wings of a cluster or a PSF. Circles take them in, as far as they show."""
        best, centre = Aperture(blob.window.pixels, blob.filters()[0].copy(), blob.flux), self.position(blob)
        if self.significance(blob) < 2 * LISTED or blob.flux / blob.area < STARK * blob.level:
            return best
        radius, gain = REACH * np.linalg.eigvalsh(blob.covariance)[-1] ** 0.5, 0.0
        while radius < REACH * self._widest:
            pixels, offsets = self.shape.within(centre, 1.5 * radius)
            used = self._sensitivity.flat[pixels] > 0
            pixels, inside = pixels[used], np.linalg.norm(offsets[used], axis=1) < radius
            if (~inside).sum() < inside.sum() / 2:
                break
            weights = np.where(inside, 1, -inside.sum() / (~inside).sum())
            if (flux := float(weights @ image.flat[pixels])) < best.flux + gain:
                break
            best, radius = Aperture(pixels, weights, flux), 2 * radius
            wings = Blob(blob.window, 1.0, blob.offset, (radius / 2) ** 2 * np.eye(2))
            gain = max(LISTED / self.significance(wings), flux / STARK)
        return best

    def position(self, blob: Blob) -> Array:
        return self.shape.moved(blob.window.centre[None], blob.offset[None])[0]

    def _parts(self, window: Window, blobs: list[Blob]) -> list[Blob]:
        """The resolved ones within this peak that are not far smaller."""
        least = 2 * np.pi * max(2 * self.smoothing**2, (window.width / REACH) ** 2)
        centres = np.reshape([blob.window.centre for blob in blobs], (-1, len(window.centre)))
        near = self.shape.distances(window.centre[None], centres)[0] < REACH / 2 * window.width
        return [blobs[i] for i in np.flatnonzero(near) if blobs[i].area > least]

    def significance(self, blob: Blob) -> float:
        """Its flux over the noise of a source of its shape, above a free level."""
        variance, weights = max(blob.area / (2 * np.pi) - self.smoothing**2, 0), blob.profile**2
        around = (REACH * self.smoothing) ** 2 + 2 * variance
        template = np.exp(-self._squares * variance / 2)
        matched = template * -np.expm1(-self._squares * around / 2)
        precision = (self._response @ (template * matched)) ** 2 / (self._response @ matched**2 + 1e-300)
        squares = self._sensitivity.flat[blob.window.pixels] ** 2
        sensitivity = np.sqrt(np.average(squares, weights=weights))
        if self.has_shot_noise:  # Without it there would be less noise, as there is around it.
            peak = sensitivity / np.sqrt(max(3 / 2 - sensitivity**2 / np.median(squares) / 2, 1))
            sensitivity = effective_sensitivity(np.maximum(np.median(squares) ** 0.5, sensitivity), peak)
        return float(blob.flux * sensitivity * np.sqrt(precision))

    def _windows(self) -> Iterator[Window]:
        """Small ones first, and then high ones. Each peak is as high again as its surroundings.

        Blurred by w and by 2w, a Gaussian of the width √2 w keeps 2/3 and 1/3 of its height.
        """
        space, seen = self._space, self._sensitivity > 0
        wide, width = space.extend(self._sky.astype(np.float32), fade=False), self.smoothing / 2**0.5
        blurs, finer = [space.crop(space.blur(wide, width * 2 ** (n / 2))) for n in range(3)], np.zeros(())
        while 2**0.5 * width < self._widest:
            blurs.append(space.crop(space.blur(wide, width * 2**1.5)))
            here, coarser = blurs[0] - blurs[2], blurs[1] - blurs[3]
            peaks = space.peaks(here, seen & (here > finer) & (here >= coarser) & (5 * here > abs(blurs[0])))
            peaks = peaks[np.argsort(-here.flat[peaks])]
            for peak, centre in zip(peaks, self.shape.positions(peaks), strict=True):
                pixels, offsets = self.shape.within(centre, REACH * 2**0.5 * width)
                used = seen.flat[pixels]
                yield Window(centre, 2**0.5 * width, 3 * float(here.flat[peak]), pixels[used], offsets[used])
            blurs, finer, width = blurs[1:], here.clip(0), width * 2**0.5

    def _fitted(self, blob: Blob, image: Array) -> Blob | None:
        """By Gauss-Newton steps. None if it turns out a ridge, a slope, or what other blobs have taken."""
        window = blob.window
        some = slice(None, None, len(window.pixels) // _FITTED_PIXELS | 1)
        values = image.flat[window.pixels[some]]
        for _ in range(_STEPS):
            flux, *change, level, _, _ = blob.filters(some) @ values
            if not flux > 0:
                return None
            move, growth = np.array(change[:2]) / blob.flux, np.reshape(change[2:], (2, 2)) / blob.flux
            size = max(np.linalg.norm(move) / window.width, np.linalg.norm(growth) / window.width**2)
            share = 1 / max(2 * size, 1)
            variances, axes = np.linalg.eigh(blob.covariance + share * growth)
            covariance = axes * variances.clip(self.smoothing**2) @ axes.T
            blob = Blob(
                window, blob.flux + share * (flux - blob.flux), blob.offset + share * move, covariance, level
            )
            if max(2 * np.linalg.norm(blob.offset), 1.5 * variances[-1] ** 0.5) > REACH * window.width:
                return None
            if size < 0.01:
                break
        return blob if blob.flux / blob.area > max(blob.level, window.height / 2) else None
