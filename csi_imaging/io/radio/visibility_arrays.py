"""Visibilities that are already in memory."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction, Equator
from csi_imaging.data.radio.visibilities import Field, Reading, Selection, Telescope, Window, row_spans
from csi_imaging.errors import InputError
from csi_imaging.io.radio.antennas import Antennas
from csi_imaging.io.radio.correlations import Correlations, add_stokes_i
from csi_imaging.io.radio.row_selection import select_channels
from csi_imaging.quantities import PlaceLike, parse_coordinates


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Visibilities:
    """Stokes I of one pointing as arrays, to give `image_visibilities` or `dirty_image` in place of a file.

    The signs are those of a Measurement Set: V = Σ F exp(+2πi(ul + vm + w(n−1))).

    Parameters
    ----------
    uvw : array_like
        (rows, 3) in metres.
    frequencies : array_like
        (channels,) in Hz.
    values : array_like
        (rows, channels), complex, in Jy. Masked and non-finite values are dropped.
    weights : array_like, optional
        1/σ² of the real part: one number, one a row, or one a value.
    center : str, tuple or SkyCoord, optional
        The phase centre. Numbers are ICRS degrees.
    dish_diameter : float, optional
        In metres. Without it there is no primary beam.
    antennas : array_like, optional
        (rows, 2) whole numbers from 0. With `times`, they allow self-calibration.
    times : array_like, optional
        (rows,) in seconds since MJD 0.

    Examples
    --------
    A source of 2 Jy at the phase centre:

    >>> import numpy as np
    >>> import csi_imaging as csi
    >>> uvw = np.random.default_rng(0).normal(0, 1000, (300, 3))
    >>> vis = csi.Visibilities(uvw=uvw, frequencies=[1.4e9], values=np.full((300, 1), 2 + 0j))
    >>> print(csi.dirty_image(vis, size=32).images["dirty"].data.max().round(2))
    2.0
    """

    uvw: ArrayLike
    frequencies: ArrayLike
    values: ArrayLike
    weights: ArrayLike = 1.0
    center: PlaceLike = (0.0, 0.0)
    dish_diameter: float | None = None
    antennas: ArrayLike | None = field(default=None, metadata={"added": "0.4.0"})
    times: ArrayLike | None = field(default=None, metadata={"added": "0.4.0"})

    def __repr__(self) -> str:
        return f"Visibilities(values of shape {np.shape(self.values)})"


class ArraySource:
    date = ""

    def __init__(self, given: Visibilities, selection: Selection, name: str) -> None:
        self.name, self.selection = name, selection
        labelled = (selection.fields, selection.windows, selection.column, selection.times, selection.scans)
        if any(labelled) or selection.antennas:
            raise InputError("Arrays can be selected by channel and uv range only", "Index them beforehand")
        try:
            self.uvw = np.asarray(_in_unit(given.uvw, "m"), float)
            frequencies = np.atleast_1d(np.asarray(_in_unit(given.frequencies, "Hz"), float))
            shape = (len(self.uvw), len(frequencies))
            values: Array = np.ma.filled(np.ma.asarray(_in_unit(given.values, "Jy"), complex), np.nan)
            self.values = values[:, None] if values.ndim == 1 else values
            weights = np.asarray(given.weights, float)
            self.weights = np.broadcast_to(weights[:, None] if weights.ndim == 1 else weights, shape)
            if self.uvw.shape[1:] != (3,) or frequencies.ndim != 1 or self.values.shape != shape:
                raise ValueError(f"shapes {self.uvw.shape}, {frequencies.shape} and {values.shape}")
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The arrays of visibilities do not fit together ({error})",
                "Give uvw as (rows, 3), frequencies as (channels,), values and weights as (rows, channels)",
            ) from None
        self.pairs, self.times = _row_labels(given, len(self.uvw))
        self.antennas = {} if self.pairs is None else {int(n): str(n) for n in np.unique(self.pairs)}
        centre = Direction.of(parse_coordinates(given.center, name="center"), Equator())
        self.field = Field(0, "", centre, centre)
        self.array = Antennas(Telescope(dish=given.dish_diameter), self.antennas, {})
        widths = np.gradient(frequencies) if len(frequencies) > 1 else np.zeros(len(frequencies))
        window = select_channels(Window(name, 0, frequencies, widths, None), selection)
        if window is None:
            raise InputError("The arrays do not have those channels", f"Choose within 0:{len(frequencies)}")
        self.window, self.spans = window, row_spans(*shape)
        if len(window.frequencies) < len(frequencies):  # Or each plane of a cube would hold all channels.
            self.values, self.weights = (a[:, window.channels].copy() for a in (self.values, self.weights))

    def read(self, rows: range) -> Reading:
        taken, reading = slice(rows.start, rows.stop), Reading()
        if self.selection.hand:
            return reading
        origin = None if self.pairs is None else self.pairs[taken], np.arange(rows.start, rows.stop)
        by_hand = [self.values[taken]], [self.weights[taken]], [np.zeros((len(rows), 1), bool)]
        raw = Correlations(["I"], self.times[taken], self.uvw[taken], *origin, *by_hand)
        add_stokes_i(reading, raw, self.field, self.window, self.array, self.selection)
        return reading


def _row_labels(given: Visibilities, rows: int) -> tuple[Array | None, Array]:
    pairs = None if given.antennas is None else np.asarray(given.antennas)
    if pairs is not None and (pairs.shape != (rows, 2) or pairs.dtype.kind not in "iu" or np.any(pairs < 0)):
        raise InputError("The antennas are not a pair of numbers a row", "Give (rows, 2) integers from 0")
    times = np.broadcast_to(np.nan, rows) if given.times is None else np.asarray(_in_unit(given.times, "s"))
    if times.shape != (rows,) or times.dtype.kind not in "iuf":
        raise InputError("The times are not one number a row", "Give (rows,) seconds since MJD 0")
    return None if pairs is None else pairs.astype(np.int32, copy=False), times.astype(float, copy=False)


def _in_unit(array: ArrayLike, unit: str) -> ArrayLike:
    return array.to_value(unit) if hasattr(array, "to_value") else array
