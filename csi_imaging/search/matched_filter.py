"""The matched filters for a point and for a resolved knot, on a uniform field that is free to mimic them.

Where the field has the amplitude a, it takes the share w = a² g / (1 + a² g) of a mode with the gain g.
A filter keeps the rest. So it passes everything in empty sky, and only the shortest waves in bright sky.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.ladder import TABLE_STEP
from csi_imaging.model.field_block import LinearFields

RUNG = 2.0  # in ln a², between the filters that are applied. The others are interpolated
TINY = 1e-300


@dataclass(frozen=True)
class Places:
    """Where to read an image: (places, m) flat indices with their weights, and the `level` ln a² of each."""

    pixels: Array
    weights: Array
    level: Array

    @classmethod
    def joined(cls, parts: Sequence["Places"]) -> "Places":
        return cls(*(np.concatenate(rows) for rows in zip(*(vars(p).values() for p in parts), strict=True)))

    def read(self, image: Array, chosen: Array | slice = slice(None)) -> Array:
        return np.einsum("nm,nm->n", image.take(self.pixels[chosen]), self.weights[chosen])


class MatchedFilter:
    """`knot` is a Gaussian's standard deviation, in pixels."""

    def __init__(self, fields: LinearFields, knot: float) -> None:
        self.space, self._ladder, self._square = fields.space, fields.ladder, fields.model.squared_frequency
        self._blur = np.exp(self._square * float(-(knot**2) / 2))
        ladder, self._lowest = self._ladder, 2 * (self._ladder.floor - RUNG)
        # Modes are summed by their gain. Those that no sky could make measurable share a column.
        log_gain = (np.log(ladder.power * ladder.response + TINY) + self._lowest).astype(np.float32)
        log_gain = log_gain.clip(2 * float(np.log(np.finfo(float).eps)))
        self._gain = np.exp(log_gain)
        """On the lowest rung."""
        column = np.rint((log_gain - log_gain.min()) / TABLE_STEP).astype(np.intp)
        self._gains = float(log_gain.min()) - self._lowest + TABLE_STEP * np.arange(column.max() + 1)
        density = self.space.multiplicity * ladder.response / self.space.domain_size
        factors = 1.0, self._blur, self._blur**2, self._square / self.space.dimensions
        self._sums = np.array([np.bincount(column, density * factor) for factor in factors])

    def precisions(self, level: Array) -> Array:
        """For a unit of sensitivity, the rows: of a point, of point with knot, of a knot, and of a move."""
        total = np.zeros((len(self._sums), len(level)))
        for rung, chosen, shares in self._rungs(level):
            total[:, chosen] += np.outer(self._sums @ (1 / (1 + np.exp(rung + self._gains))), shares)
        total[[0, -1]] += self._ladder.unmodelled_response
        return total + TINY

    def point_precision(self, level: Array) -> Array:
        """The first row of `precisions`, for a whole image of levels."""
        levels = np.arange(self._lowest, max(level.max(), self._lowest) + 2 * RUNG, RUNG)
        return np.interp(level, levels, self.precisions(levels)[0])

    def filtered(self, residual: Array, places: Places) -> Array:
        """A row for the point's filter and one for the knot's."""
        total, scale = np.zeros((2, len(places.level))), abs(residual).max() + TINY
        if not total.size:
            return total
        modes = self._modes((residual / scale).astype(np.float32))
        if self._ladder.unmodelled_response:
            total[0] = places.read(residual / scale - self._image(modes))
        for rung, chosen, shares in self._rungs(places.level):
            fade = float(np.exp(self._lowest - rung))
            kept = modes * (fade / (fade + self._gain))
            for row, each in zip(total, (kept, kept * self._blur), strict=True):
                row[chosen] += shares * places.read(self._image(each), chosen)
        return scale * total

    def seen(self, sky: Array) -> Array:
        """Its image by the plain matched filter, for a unit of sensitivity."""
        return self._image(self._ladder.response * self._modes(sky))

    def blurred(self, image: Array) -> Array:
        """To the size of a knot."""
        return self._image(self._blur * self._modes(image))

    def sharpened(self, sky: Array, widths: Array) -> Array:
        """Its blur to the first width, less that to the last."""
        first, last = self._blurs(widths[[0, -1]])
        modes = self._modes(sky)
        modes *= first - last
        return self._image(modes)

    def decomposed(self, sky: Array, widths: Array) -> list[Array]:
        """At each pixel, the point, the knot and the level that have the sky's blurs to three widths."""
        space, modes, blurs = self.space, self._modes(sky), self._blurs(widths)
        shapes = space.multiplicity, space.multiplicity * self._blur
        peaks = [
            [np.sum(blur * shape, dtype=float) / space.domain_size for blur in blurs] for shape in shapes
        ]
        unmixing = np.linalg.inv(np.transpose([*peaks, np.ones(len(widths))])).astype(np.float32)
        return [self._image(factors @ blurs * modes) for factors in unmixing]

    def _blurs(self, widths: Array) -> Array:
        return np.exp(np.outer((-(widths**2) / 2).astype(np.float32), self._square))

    def _modes(self, image: Array) -> Array:
        return self.space.analyse(self.space.extend(image, fade=False))

    def _image(self, modes: Array) -> Array:
        return np.ascontiguousarray(self.space.crop(self.space.synthesise(modes)))

    def _rungs(self, level: Array) -> Iterator[tuple[float, Array, Array]]:
        """Each rung that is needed, the places that need it, and its share in each."""
        height = ((level - self._lowest) / RUNG).clip(0)
        for rung in np.unique([np.floor(height), np.ceil(height)]):
            chosen = np.flatnonzero(abs(height - rung) < 1)
            yield self._lowest + RUNG * rung, chosen, 1 - abs(height[chosen] - rung)
