"""A file's antennas, and the kinds of baseline that their dishes make."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import SUBARRAY_STEP, Chunk, Telescope

# Metres, for files that do not state their antennas' size, as most UVFITS files do not.
_KNOWN = {"VLA": 25, "EVLA": 25, "JVLA": 25, "VLBA": 25, "WSRT": 25, "ALMA": 12, "ACA": 7, "SMA": 6}
_KNOWN |= {"ATCA": 22, "GMRT": 45, "UGMRT": 45, "ASKAP": 12, "NOEMA": 15, "PDBI": 15}
_MEERKAT = 13.5
_ALIKE = 1.02  # Dishes within this ratio share a beam.


def _known_dish(telescope: str, antenna: str) -> float:
    if telescope == "ALMA" and antenna.upper().startswith("CM"):  # The compact array's names.
        return _KNOWN["ACA"]
    return _MEERKAT if telescope == "MEERKAT" else _KNOWN.get(telescope, 0)


@dataclass(frozen=True, eq=False)
class Antennas:
    telescope: Telescope
    """With the median dish."""
    names: Mapping[int, str]
    dishes: Mapping[int, float]
    """In metres, by number. Those that are left out have the median one."""

    @classmethod
    def of(
        cls, telescope: str, names: Mapping[int, str], stated: Mapping[int, float], site: Array | None
    ) -> "Antennas":
        """Diameters that are not positive were never set."""
        dishes = {key: float(size) for key, size in stated.items() if 0 < size < np.inf}
        known = {key: _known_dish(telescope.upper(), name) for key, name in names.items()}
        dishes = _levelled(dishes or {key: size for key, size in known.items() if size})
        sizes = sorted(dishes.values()) or [_known_dish(telescope.upper(), "")]
        place = None if site is None else tuple(np.nan_to_num(site).tolist())
        return cls(Telescope(telescope, sizes[len(sizes) // 2] or None, place), names, dishes)

    def listed(self, pairs: Array) -> Array:
        """A subarray without a table of its own is taken to share the first one's."""
        return np.where(np.isin(pairs, list(self.names)), pairs, pairs % SUBARRAY_STEP)

    def by_kind(self, chunk: Chunk) -> Iterator[Chunk]:
        """The rows of each pair of dish sizes, which see the sky through one beam."""
        sizes = sorted(set(self.dishes.values()), reverse=True)
        if len(sizes) < 2 or chunk.antennas is None:
            yield chunk
            return
        numbers, places = np.unique(self.listed(chunk.antennas), return_inverse=True)
        kinds = np.array([sizes.index(self.dishes.get(n, self.telescope.dish or 0)) for n in numbers])
        codes = np.sort(kinds[places.reshape(-1, 2)], axis=1) @ [len(sizes), 1]
        for code in np.unique(codes):
            larger, smaller = (sizes[kind] for kind in divmod(code, len(sizes)))
            telescope = replace(self.telescope, dish=larger, smaller=None if smaller == larger else smaller)
            yield replace(chunk.rows(codes == code), telescope=telescope)


def _levelled(dishes: Mapping[int, float]) -> dict[int, float]:
    """Each takes the median size of those that are like it."""
    groups: list[list[float]] = []
    for size in sorted(dishes.values()):
        if not groups or size > _ALIKE * groups[-1][0]:
            groups.append([])
        groups[-1].append(size)
    typical = {size: group[len(group) // 2] for group in groups for size in group}
    return {key: typical[size] for key, size in dishes.items()}
