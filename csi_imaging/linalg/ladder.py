"""The posterior covariance as if the sky were locally uniform, interpolated in brightness.

Where the data's local amplitude is a, a mode of prior power P has the gain g = a² M(k) P, the
measured share g / (1 + g) and the variance P / (1 + g). No operator that is diagonal in one basis
comes near this, because a spans many decades across an image. Several fields make g a small
matrix, and all this holds for its eigenvectors.
"""

import copy
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.gaps import bridged
from csi_imaging.linalg.small_matrices import eigen
from csi_imaging.spaces.bands import Bands
from csi_imaging.spaces.space import Space

TABLE_STEP = 0.25  # in ln g
COARSE_LEVELS = 4  # of the table's amplitudes are merged where each one is dear
_TINY = 1e-300


class Ladder:
    """`powers` is (fields, modes) and `responses` (fields, fields, modes). The brightness comes first."""

    def __init__(self, space: Space, amplitude: Array, powers: Array, responses: Array) -> None:
        self.space, self.powers, self.responses = space, powers, responses
        self.power, self.response = powers[0], responses[0, 0]
        # Under `floor` the data do not matter. The constant mode's wide prior is no guide to that.
        self._own_floor = -0.5 * np.log(self.gain.max(where=space.wavenumber > 0, initial=_TINY))
        self._set_amplitude(amplitude)
        # A band-limited field has fewer modes than pixels, and cannot mimic the rest of a point.
        beyond = max(1 - space.multiplicity.sum(dtype=float) / space.domain_size, 0)
        self.unmodelled_response = beyond * self.response[np.argmax(space.wavenumber)]

    def _set_amplitude(self, amplitude: Array) -> None:
        self.log_amplitude = np.log(amplitude + _TINY)
        # Above all pixels, it would misjudge the constant mode.
        self.floor = min(self._own_floor, self.log_amplitude.max())

    def with_amplitude(self, amplitude: Array) -> "Ladder":
        """It keeps what has been worked out for the modes."""
        ladder = copy.copy(self)
        ladder._set_amplitude(amplitude)
        return ladder

    @property
    def gain(self) -> Array:
        """At a unit amplitude, summed over the fields."""
        return np.einsum("fk,ffk->k", self.powers, self.responses)

    @property
    def mixtures(self) -> tuple[Array, Array]:
        """The mixtures of the whitened fields that the data measure independently in each mode.

        Their gains (mixtures, modes), and each field's part in them (fields, mixtures, modes).
        """
        if len(self.powers) == 1:
            return self.gain[None], np.broadcast_to(1.0, self.responses.shape)
        return self._eigenmodes

    @cached_property
    def _eigenmodes(self) -> tuple[Array, Array]:
        gains, parts = eigen(self.responses, np.sqrt(self.powers))
        return gains.clip(0, out=gains), parts.astype(np.float32)


class LocalPosterior:
    """What the ladder says of one field's posterior: free of sampling noise, and approximate.

    Modes are tabulated by gain and pixels by amplitude, so that all sums are small.
    """

    def __init__(self, ladder: Ladder, bands: Bands, field: int = 0) -> None:
        self.ladder, self.bands, self.space, self.power = ladder, bands, ladder.space, ladder.powers[field]
        gains, parts = ladder.mixtures
        self._loading = 1.0 if len(parts) == 1 else parts[field] ** 2
        self._modes = self.space.multiplicity[None]
        if len(parts) > 1:
            self._modes = self._loading * self._modes
        top = max(ladder.log_amplitude.max(), ladder.floor)
        levels = np.arange(ladder.floor - 9, top + TABLE_STEP, TABLE_STEP / 2)
        lowest = -2 * top - 12
        self._column = np.rint((np.log(gains + _TINY) - lowest).clip(0) / TABLE_STEP).astype(np.int16)
        self._gain = np.exp(2 * levels[:, None] + lowest + TABLE_STEP * np.arange(self._column.max() + 1))
        self._lowest_level = levels[0]

    def _places(self, log_amplitude: Array) -> tuple[Array, Array]:
        """The table's row under each, and the share of the way to the next."""
        place = (log_amplitude - self._lowest_level).astype(np.float32).clip(0)
        place *= 2 / TABLE_STEP
        level = place.astype(np.int16).clip(max=len(self._gain) - 2)
        return level, np.subtract(place, level, out=place)

    @cached_property
    def _all_places(self) -> tuple[Array, Array]:
        return self._places(self.ladder.log_amplitude)

    @cached_property
    def variance(self) -> Array:
        """Of the field, at each pixel of the sky."""
        variance = self._image(1 / (1 + self._gain), self._modes * (self.power * (self.space.wavenumber > 0)))
        gaps = self.ladder.log_amplitude < np.log(2 * _TINY)
        return bridged(self.space, self.power, variance, gaps) if gaps.any() else variance

    @property
    def prior_variance(self) -> float:
        """Φ̂, without the constant mode."""
        space = self.space
        return float(space.multiplicity @ (self.power * (space.wavenumber > 0)) / space.domain_size)

    @cached_property
    def mode_density(self) -> Array:
        """Measured modes a pixel, of all fields."""
        modes = np.broadcast_to(self.space.multiplicity, self._column.shape)
        return self._image(self._gain / (1 + self._gain), modes)

    def free_response(self, factors: Array | float = 1.0, pixels: Array | None = None) -> Array:
        """Σ (1 − w) r(k) f(k) a pixel, for the measured shares w: everywhere, or at these flat indices."""
        responses = self._modes * self.ladder.mixtures[0] / self.power
        return self._image(1 / (1 + self._gain), responses * factors, pixels)

    @property
    def measured(self) -> Array:
        """γ, for each band."""
        return self.ring_moments()[0] @ self.bands.hats

    def ring_moments(self) -> tuple[Array, Array]:
        """Σ w and Σ w² over each ring. The second is twice the Fisher information on its ln P."""
        share = self._gain / (1 + self._gain)
        return self._rings[0] @ (self._area @ share), self._rings[1] @ (self._area @ share**2)

    def information(self, measured: Array) -> Array:
        """Σ w² for each ring, rescaled as Σ w must be to match the `measured` that was counted."""
        hats, (shares, squares) = self.bands.hats, self.ring_moments()
        return squares * (hats @ ((measured + 1) / (shares @ hats + 1)))

    def ring_shares(self) -> tuple[Array, Array, Array]:
        """The domain's share at each of a few amplitudes, and the means of w and w² by ring and amplitude."""
        area = self._area
        starts = np.arange(0, len(area), COARSE_LEVELS)
        coarse, middles = (np.add.reduceat(x, starts) for x in (area, area * np.arange(len(area))))
        gain = self._gain[np.rint(middles[coarse > 0] / coarse[coarse > 0]).astype(np.intp)].T
        share, (first, second) = gain / (1 + gain), (x / self.bands.ring_modes[:, None] for x in self._rings)
        return coarse[coarse > 0], first @ share, second @ share**2

    @cached_property
    def _rings(self) -> tuple[Array, Array]:
        """Each ring's modes by gain, as they count in Σ w and in Σ w²."""
        columns = self._gain.shape[1]
        cells, size = (
            (self.bands.ring_of.astype(np.intp) * columns + self._column).ravel(),
            len(self.bands.hats) + 1,
        )

        def table(modes: Array) -> Array:
            return np.bincount(cells, modes.ravel(), size * columns).reshape(-1, columns)[:-1]

        first = table(self._modes)
        return first, first if len(self._modes) == 1 else table(self._modes * self._loading)

    @cached_property
    def _area(self) -> Array:
        """The domain's share at each amplitude."""
        levels, (level, fraction) = len(self._gain), map(np.ravel, self._all_places)
        area = np.bincount(level, 1 - fraction, levels) + np.bincount(level + 1, fraction, levels)
        return area / self.space.domain_size

    def _by_gain(self, terms: Array) -> Array:
        return np.bincount(self._column.ravel(), terms.ravel(), self._gain.shape[1]) / self.space.domain_size

    def _image(self, factors: Array, terms: Array, pixels: Array | None = None) -> Array:
        table = np.log(factors @ self._by_gain(terms) + _TINY)
        logs = self.ladder.log_amplitude
        level, fraction = self._all_places if pixels is None else self._places(logs.take(pixels))
        return np.exp(table.take(level) + fraction * np.diff(table).take(level))
