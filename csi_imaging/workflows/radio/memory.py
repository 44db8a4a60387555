"""How much memory a radio image needs, said or refused before the work starts."""

import math
from collections.abc import Sequence

from csi_imaging.errors import InputError
from csi_imaging.journal import note
from csi_imaging.parallel.memory import usable_memory

# Fitted to the peak resident sizes of whole runs.
_BASE = 300e6
DIRTY_BYTES_A_PIXEL = 300
_JOB_BYTES_A_PIXEL = 450  # A job's visibilities and its transforms.
_SMALLEST_JOB_PIXELS = 500**2  # The jobs of smaller images are no smaller.


def solver_bytes_a_pixel(samples: int, threads: int, planes: int, fields: int = 0, nodes: int = 1) -> float:
    """For a cube of so many `planes`, or a wide band with so many further `fields` and `nodes`."""
    jobs = math.ceil(min(threads, samples) / 2)  # As for a large image, whose samples are on disk.
    by_field = 370 + 130 * jobs + (planes - 1) * (480 + 32 * samples)
    return 60 + by_field * (1 + fields) + 100 * (nodes**2 - 1)


def stokes_bytes_a_pixel(samples: int, threads: int, fields: int, nodes: Sequence[int]) -> float:
    """For the `nodes` of each Stokes parameter."""
    between = 14 * sum(nodes) ** 2 + 50 * sum(nodes) * (1 + fields)
    return solver_bytes_a_pixel(samples, threads, 1, fields) + 60 * sum(n**2 for n in nodes) + between


def check_memory(
    shape: tuple[int, int], bytes_a_pixel: float, jobs: int = 1, announce: bool = False, cure: str = ""
) -> None:
    """`jobs` of a pass over the data run at once, while the solver holds about half of its peak."""

    def needed(pixels: int) -> float:
        in_a_pass = bytes_a_pixel / 2 * pixels + jobs * _JOB_BYTES_A_PIXEL * max(pixels, _SMALLEST_JOB_PIXELS)
        return _BASE + max(bytes_a_pixel * pixels, in_a_pass)

    asked, usable = needed(math.prod(shape)), usable_memory()
    if asked > usable:
        side = int(math.sqrt(usable / bytes_a_pixel)) // 32 * 32
        while side and needed(side**2) > usable:
            side -= 32
        raise InputError(
            f"An image of {shape[1]} × {shape[0]} pixels needs about {asked / 1e9:,.1f} GB of memory, "
            f"and there are {usable / 1e9:.1f} GB",
            (f"Give --size {side} or less, or ask" if side else "Ask")
            + " for fewer threads, samples or planes"
            + (cure and f", or {cure}"),
        )
    if announce and asked > 1e9:
        note(f"This needs about {asked / 1e9:.1f} GB of memory")
