"""Real Fourier transforms and their passes, in parts that idle threads can take. None is normalised."""

import numpy as np
from ducc0 import fft

from csi_imaging.arrays import Array
from csi_imaging.parallel.cores import in_parts, parts_of


def to_modes(pixels: Array) -> Array:
    if parts_of(pixels.size) == 1:
        return fft.r2c(pixels)
    modes = np.empty((*pixels.shape[:-1], pixels.shape[-1] // 2 + 1), np.result_type(pixels, np.complex64))
    rows_to_modes(pixels, modes)
    across_rows(modes, forward=True)
    return modes


def to_pixels(modes: Array, length: int) -> Array:
    """It spoils the modes. `length` is that of the last axis."""
    if parts_of(2 * modes.size) == 1:
        return fft.c2r(modes, lastsize=length, forward=False, allow_overwriting_input=True)
    pixels = np.empty((*modes.shape[:-1], length), modes.real.dtype)
    across_rows(modes, forward=False)
    modes_to_rows(modes, pixels)
    return pixels


def rows_to_modes(pixels: Array, out: Array) -> None:
    """Along the last axis."""
    rows, modes = (x if x.ndim > 1 else x[None] for x in (pixels, out))
    in_parts(lambda part: fft.r2c(rows[part], axes=(-1,), out=modes[part]), len(rows), rows.size)


def modes_to_rows(modes: Array, out: Array) -> None:
    rows, modes = (x if x.ndim > 1 else x[None] for x in (out, modes))

    def transform(part: slice) -> None:
        fft.c2r(modes[part], axes=(-1,), lastsize=rows.shape[-1], forward=False, out=rows[part])

    in_parts(transform, len(rows), rows.size)


def across_rows(modes: Array, forward: bool) -> None:
    """Along the other axes, in place."""

    def transform(part: slice) -> None:
        fft.c2c(modes[..., part], axes=tuple(range(modes.ndim - 1)), forward=forward, out=modes[..., part])

    if modes.ndim > 1:
        in_parts(transform, modes.shape[-1], 2 * modes.size)
