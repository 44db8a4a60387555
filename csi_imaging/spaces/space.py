"""All that the solver knows of the pixels that a sky lies on."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from csi_imaging.arrays import Array


class Space(Protocol):
    """Pixels and harmonic modes.

    The field lives on a *domain*, of which the *sky* is the part that data can see. Its
    coefficients are one real vector. Every method keeps its argument's precision.
    """

    shape: tuple[int, ...]
    """Of the sky."""
    dimensions: int
    domain_size: int
    """Pixels in the domain."""
    pixel_volume: float
    wavenumber: Array
    """Of each coefficient, as it is reported. Zero marks the constant mode."""
    multiplicity: Array
    """The number of independent real modes that each coefficient stands for."""

    @property
    def cycles(self) -> Array:
        """Of each coefficient: periods across the sky, the scale that priors are stated on."""

    def synthesise(self, coefficients: Array) -> Array:
        """Domain pixels from coefficients. The basis is orthonormal, or nearly so."""

    def analyse(self, pixels: Array) -> Array:
        """The exact adjoint of `synthesise`."""

    def white(self, rng: np.random.Generator) -> Array:
        """Coefficients with unit variance in every mode."""

    def crop(self, pixels: Array) -> Array:
        """The sky's part of the domain."""

    def embed(self, sky: Array) -> Array:
        """The adjoint of `crop`."""

    def extend(self, sky: Array, fade: bool) -> Array:
        """The sky continued over the domain without a jump: level, or fading to zero."""

    def blur(self, pixels: Array, width: float) -> Array:
        """Domain pixels smoothed by a Gaussian whose standard deviation is `width` pixels."""

    def coarse(self, wavenumber: float) -> "Coarse":
        """A space with fewer pixels that holds all modes up to this wavenumber, or else this space."""

    def between(self, pixels: Array, factors: Array) -> Array | None:
        """Between these flat indices of the sky, the matrix of the operator that scales each coefficient.

        A row of indices gives a matrix. None if it cannot be had exactly.
        """

    def transfer(self, kernel: Array) -> Array:
        """The factor by which convolution with the kernel's even part scales each coefficient."""

    def peaks(self, sky: Array, among: Array) -> Array:
        """Flat indices of the pixels, true in `among`, that no neighbour exceeds."""


@dataclass(frozen=True)
class Coarse:
    """The long waves of a space, on a grid that is just fine enough for them.

    `blocks` pair an index into the fine coefficients with one into the coarse, each in its `layout`.
    """

    fine: Space
    space: Space
    blocks: tuple[tuple[Any, Any], ...] = ((..., ...),)
    layouts: tuple[tuple[int, ...], tuple[int, ...]] = ((-1,), (-1,))

    def select(self, fine: Array) -> Array:
        """A coarse coefficient that stands for no fine one is zero."""
        coarse = np.zeros(len(self.space.wavenumber), fine.dtype)
        for there, here in self.blocks:
            coarse.reshape(self.layouts[1])[here] = fine.reshape(self.layouts[0])[there]
        return coarse

    def insert(self, coarse: Array, fine: Array) -> Array:
        """Overwrites the long waves of `fine`, and returns it."""
        for there, here in self.blocks:
            fine.reshape(self.layouts[0])[there] = coarse.reshape(self.layouts[1])[here]
        return fine

    @property
    def pixel_ratio(self) -> float:
        """A coarse pixel's volume over a fine one's."""
        return self.fine.domain_size / self.space.domain_size

    def shrink(self, pixels: Array) -> Array:
        if self.space is self.fine:
            return pixels
        return self.space.synthesise(self.select(self.fine.analyse(pixels)) / self.pixel_ratio**0.5)

    def enlarge(self, pixels: Array) -> Array:
        if self.space is self.fine:
            return pixels
        empty = np.zeros(len(self.fine.wavenumber), pixels.dtype)
        return self.fine.synthesise(self.insert(self.space.analyse(pixels) * self.pixel_ratio**0.5, empty))


class PointShape(Protocol):
    """How an unresolved source at any position is laid on the pixels."""

    def pictured(self) -> "PointShape":
        """The shape for output images: no negative weights, and no more pixels than the centroid needs."""

    def positions(self, pixels: Array) -> Array:
        """The centres of pixels with these flat indices, as rows."""

    def footprints(self, positions: Array) -> tuple[Array, Array]:
        """For n sources of unit flux: flat pixel indices (n, m), and weights (n, m) that sum to 1."""

    def stencils(self, positions: Array) -> tuple[Array, Array, Array]:
        """`footprints`, and the weights' derivatives (n, axes, m) by a move of one pixel along each axis."""

    def moved(self, positions: Array, steps: Array) -> Array:
        """Positions after steps (n, axes), in pixels."""

    def cartesian(self, positions: Array) -> Array:
        """Coordinates in which the distance between near positions is Euclidean, and in pixels."""

    def within(self, position: Array, radius: float) -> tuple[Array, Array]:
        """Flat indices of the pixels within so many of a position, and their offsets (m, axes)."""

    def distances(self, first: Array, second: Array) -> Array:
        """In pixels, between each row of `first` and each row of `second`."""


def smoothed_sky(space: Space, image: Array, width: float) -> Array:
    """`Space.blur` for an image of the sky, with nothing beyond its edge. It is its own adjoint."""
    return space.crop(space.blur(space.embed(image), width))
