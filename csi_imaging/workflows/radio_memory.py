"""How much memory a radio image needs, said or refused before the work starts."""

import math

from csi_imaging.errors import InputError
from csi_imaging.journal import note
from csi_imaging.memory import usable_memory

# Fitted to the peak resident sizes of whole runs.
_BASE = 300e6
DIRTY_BYTES_A_PIXEL = 600


def solver_bytes_a_pixel(samples: int, threads: int, planes: int) -> float:
    return 700 + planes * (200 + 24 * samples) + 150 * min(threads, samples)


def check_memory(shape: tuple[int, int], bytes_a_pixel: float, announce: bool = False) -> None:
    needed, usable = _BASE + bytes_a_pixel * math.prod(shape), usable_memory()
    if needed > usable:
        side = int(math.sqrt(max(usable - _BASE, 0) / bytes_a_pixel)) // 32 * 32
        raise InputError(
            f"An image of {shape[1]} × {shape[0]} pixels needs about {needed / 1e9:,.1f} GB of memory, "
            f"and there are {usable / 1e9:.1f} GB",
            f"Give --size {side} or less",
        )
    if announce and needed > 1e9:
        note(f"This needs about {needed / 1e9:.1f} GB of memory")
