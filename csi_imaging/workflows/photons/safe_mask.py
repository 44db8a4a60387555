"""Masks with a plane for each energy, such as gammapy's MASK_SAFE."""

import math
from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import same_pixels
from csi_imaging.data.photons.energy import EnergyAxis, format_energy
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.errors import InputError
from csi_imaging.journal import note
from csi_imaging.workflows.photons.responses import Responses
from csi_imaging.workflows.photons.sources import EVERYTHING, Source

_SLACK = 1e-4  # Edges are stored in single precision.


def unmasked_energies(mask: SkyMap | None, wanted: tuple[float, float] | None) -> tuple[float, float] | None:
    """What is wanted, less the planes at either end that the mask blanks whole."""
    if mask is None or mask.energies is None or not mask.energies.has_bins:
        return wanted
    is_open = np.array([np.any(plane > 0) for plane in mask.planes])
    if not is_open.any() or (is_open[0] and is_open[-1]):
        return wanted
    first = 0.0 if is_open[0] else float(mask.energies.low[is_open][0])
    last = math.inf if is_open[-1] else float(mask.energies.high[is_open][-1])
    low, high = wanted or EVERYTHING
    safe = f"{format_energy(first)}:{format_energy(last)}"
    if high <= first or low >= last:
        raise InputError(f"The mask in {mask.name} keeps only {safe}", "Choose --energy within that")
    note(f"The mask in {mask.name} keeps the energies {safe}")
    return max(low, first), min(high, last)


def mask_within(mask: SkyMap | None, energies: tuple[float, float]) -> SkyMap | None:
    """The planes that overlap these energies."""
    if mask is None or (axis := mask.energies) is None:
        return mask
    kept = (axis.high > energies[0] * (1 + _SLACK)) & (axis.low < energies[1] * (1 - _SLACK))
    if not kept.any():
        return mask
    return replace(mask, planes=mask.planes[kept], energies=EnergyAxis(axis.low[kept], axis.high[kept]))


def masks_each_plane(source: Source, given: Responses) -> bool:
    """Whether counts and responses can lose single planes of a pixel. Otherwise the pixel goes whole."""
    mask = given.mask
    if mask is None or mask.energies is None or not isinstance(source, SkyMap) or source.energies is None:
        return False
    cubes = [source, given.exposure, *([given.background] if given.background else [])]
    return _same(mask.energies.low, source.energies.low) and all(
        isinstance(cube, SkyMap) and cube.energies is not None and same_pixels(cube.grid, mask.grid)
        for cube in cubes
    )


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=_SLACK) and first[0] > 0
