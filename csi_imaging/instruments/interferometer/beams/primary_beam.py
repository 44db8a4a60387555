"""The antennas' power pattern: 1 where they point."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.data.geometry import FlatGeometry
from csi_imaging.data.radio.visibilities import LIGHT, Telescope
from csi_imaging.instruments.interferometer.grid import Grid

_AIRY_WIDTH = 1.029  # FWHM of an evenly lit dish, in λ/D
# These light their dishes towards the middle, which widens the beam to about this. Each width holds from
# its frequency upwards.
_TAPERED_WIDTHS = {
    **{name: {0.0: 1.13} for name in ("ALMA", "ACA", "MEERKAT")},
    "SMA": {0.0: 1.15},
    "ASKAP": {0.0: 1.09},
    "WSRT": {0.0: 1.25, 800e6: 1.21},
    **{name: {0.0: 1.34, 250e6: 1.29, 525e6: 1.24, 950e6: 1.38} for name in ("GMRT", "UGMRT")},
}
# Fields of dipoles, whose "dish diameter" does not give their beam.
_APERTURE_ARRAYS = ("LOFAR", "AARTFAAC", "MWA", "LWA", "OVRO_MMA", "PAPER", "NENUFAR", "SKA-LOW", "OSKAR")


class Pattern(Protocol):
    def on(self, grid: Grid, pointing: Direction) -> Array:
        """The pattern over the grid's pixels."""

    @property
    def reach(self) -> float:
        """The radius, in radians, beyond which a mosaic ignores it."""

    def shrunk(self, factor: float) -> "Pattern":
        """At a frequency that is higher by this factor."""


def dish_width(telescope: Telescope, frequency: float) -> float | None:
    """The FWHM in radians of the larger dish's beam. None for an array without dishes of known size."""
    name = telescope.name.upper()
    if not telescope.dish or any(word in name for word in _APERTURE_ARRAYS):
        return None
    widths = _TAPERED_WIDTHS.get(name, {0.0: _AIRY_WIDTH})
    return widths[max(start for start in widths if start <= frequency)] * LIGHT / frequency / telescope.dish


@dataclass(frozen=True)
class DishPattern:
    """The product of two dishes' voltage patterns. That of unlike dishes is negative between their nulls."""

    width: float
    """FWHM in radians, of the power pattern that two of the larger dishes would have."""
    gaussian: bool = False
    ratio: float = 1.0
    """Of the smaller dish's diameter to the larger one's."""

    @classmethod
    def of(cls, telescope: Telescope, frequency: float, gaussian: bool = False) -> "DishPattern | None":
        if not (telescope.dish and (width := dish_width(telescope, frequency))):
            return None
        return cls(width, gaussian, (telescope.smaller or telescope.dish) / telescope.dish)

    @property
    def fwhm(self) -> float:
        """Exact for like dishes and for Gaussians."""
        return self.width * (2 / (1 + self.ratio**2)) ** 0.5

    @property
    def reach(self) -> float:
        """The smaller dish's first null, or where the Gaussian falls to 0.2%."""
        return 1.5 * self.fwhm if self.gaussian else 1.22 / _AIRY_WIDTH * self.width / self.ratio

    def shrunk(self, factor: float) -> "DishPattern":
        return replace(self, width=self.width / factor)

    def on(self, grid: Grid, pointing: Direction) -> Array:
        east, north = grid.offsets()
        l0, m0, n0 = grid.cosines(pointing)
        radius = np.sqrt((east - l0) ** 2 + (north - m0) ** 2 + (grid.depth() + 1 - n0) ** 2)
        if self.gaussian:
            return np.exp(-4 * np.log(2) * (radius / self.fwhm) ** 2)
        voltage = _airy_voltage(radius / self.width)
        return voltage * (voltage if self.ratio == 1 else _airy_voltage(self.ratio * radius / self.width))


def _airy_voltage(radius: Array) -> Array:
    """The radius is in units of the power pattern's FWHM."""
    from scipy import special  # slow to import

    x = np.maximum(np.pi * _AIRY_WIDTH * radius, 1e-9)
    return 2 * special.j1(x) / x


@dataclass(frozen=True, eq=False)
class ImagePattern:
    pixels: Array
    geometry: FlatGeometry
    follows_pointing: bool
    """Its reference pixel is laid on each pointing. Otherwise it lies where its WCS puts it."""

    @property
    def reach(self) -> float:
        rows, columns = np.nonzero(self.pixels > 0)
        x, y = self.geometry.wcs.wcs.crpix - 1
        dy, dx = self.geometry.spacing
        return float(np.hypot((rows - y) * dy, (columns - x) * dx).max() + max(dy, dx))

    def shrunk(self, factor: float) -> "ImagePattern":
        """Towards its peak, which is where it points."""
        wcs = self.geometry.wcs.deepcopy()
        if not self.follows_pointing:
            peak = 1.0 + np.array(np.unravel_index(np.nanargmax(self.pixels), self.pixels.shape)[::-1])
            wcs.wcs.crpix = peak + (wcs.wcs.crpix - peak) * factor
        if wcs.wcs.has_cd():
            wcs.wcs.cd = wcs.wcs.cd / factor
        else:
            wcs.wcs.cdelt = wcs.wcs.cdelt / factor
        return replace(self, geometry=FlatGeometry(wcs, self.geometry.shape))

    def on(self, grid: Grid, pointing: Direction) -> Array:
        from scipy import ndimage

        wcs = self.geometry.wcs.deepcopy()
        if self.follows_pointing:
            place = pointing.coordinates().transform_to(self.geometry.frame).spherical
            wcs.wcs.crval = [place.lon.deg, place.lat.deg]
            wcs.wcs.lonpole = wcs.wcs.latpole = np.nan
        x, y = wcs.world_to_pixel(grid.geometry.centres())
        places = np.nan_to_num([y, x], nan=-9)
        values = ndimage.map_coordinates(np.nan_to_num(self.pixels).clip(0), places, order=1, mode="nearest")
        inside = [
            abs(place - (n - 1) / 2) <= n / 2 for place, n in zip(places, self.pixels.shape, strict=True)
        ]
        return values * inside[0] * inside[1]
