"""A mock gamma-ray telescope whose exposure, PSF and background change with energy."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.data.psf import FWHM_PER_SIGMA, RadialPsf
from csi_imaging.instruments.kernels import blur_on
from csi_imaging.io.fits_images import geometry_cards, header_of, healpix_hdus
from csi_imaging.simulate.scene import SkyGrid

LOW_GEV, HIGH_GEV = 1.0, 100.0
_EDGES = np.geomspace(LOW_GEV, HIGH_GEV, 25)
_MIDDLES = np.sqrt(_EDGES[:-1] * _EDGES[1:])
_BACKGROUND_ALPHA, _PSF_SLOPE = -2.7, -0.3


def binary_table(name: str, **columns: tuple[Array, str]) -> fits.BinTableHDU:
    """Each column is its values and their unit."""
    made = [
        fits.Column(title, f"{rows[0].size}D", unit, array=rows) for title, (rows, unit) in columns.items()
    ]
    return fits.BinTableHDU.from_columns(made, name=name)


def _area(gev: Array) -> Array:
    """Over that at the highest energies. It is a half at the lowest."""
    return 1 / (1 + LOW_GEV / gev)


def _below(gev: Array | float, alpha: Array | float) -> Array:
    """The integral of E^α from the lowest energy on."""
    from scipy.special import boxcox

    return boxcox(np.divide(gev, LOW_GEV), np.add(alpha, 1))


def _share(number: int, alpha: Array | float) -> Array:
    """Of all photons, those in one bin."""
    return (_below(_EDGES[number + 1], alpha) - _below(_EDGES[number], alpha)) / _below(HIGH_GEV, alpha)


@dataclass(frozen=True, eq=False)
class SpectralTelescope:
    grid: SkyGrid
    exposure: Array
    """At the highest energies."""
    background: Array
    """Counts of all energies."""
    fwhm: float
    """At the lowest energy. It is a quarter of that at the highest."""

    @staticmethod
    def efficiency(alpha: Array) -> Array:
        """The mean exposure of these spectra, over `exposure`."""
        return np.sum([_area(gev) * _share(n, alpha) for n, gev in enumerate(_MIDDLES)], axis=0)

    def photons(self, sky: Array, alpha: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The flat index of each one's pixel, and its energy in GeV."""
        from scipy.special import inv_boxcox

        pixels, energies, areas = [], [], self.grid.solid_angles()
        for number, gev in enumerate(_MIDDLES):
            arriving = sky * _share(number, alpha) * self.exposure * areas * _area(gev)
            blurred = blur_on(self.grid, self._psf(gev) if self.fwhm else None).apply(arriving).clip(0)
            floor = self.background * _share(number, _BACKGROUND_ALPHA)
            for expected, slopes in ((blurred, alpha), (floor, np.full(sky.shape, _BACKGROUND_ALPHA))):
                hit = np.arange(sky.size).repeat(rng.poisson(expected * (areas > 0)).ravel())
                drawn = rng.uniform(
                    0, _below(_EDGES[1], slopes.flat[hit])
                )  # All bins have the first's ratio.
                pixels.append(hit)
                energies.append(_EDGES[number] * inv_boxcox(drawn, slopes.flat[hit] + 1))
        order = rng.permutation(sum(map(len, pixels)))
        return np.concatenate(pixels)[order], np.concatenate(energies)[order]

    def _psf(self, gev: float) -> RadialPsf:
        angles = min(5 * self.fwhm / FWHM_PER_SIGMA, np.pi) * np.linspace(0, 1, 300) ** 1.5
        sigma = self.fwhm / FWHM_PER_SIGMA * (gev / LOW_GEV) ** _PSF_SLOPE
        return RadialPsf(angles, np.exp(-0.5 * (angles / sigma) ** 2) / (2 * np.pi * sigma**2))

    def writers(self) -> dict[str, Callable[[Path], None]]:
        """Of the responses, in the formats of Fermi's tools."""
        exposure = np.multiply.outer(_area(_EDGES), self.exposure)
        floor = np.multiply.outer(
            [_share(n, _BACKGROUND_ALPHA) for n in range(len(_MIDDLES))], self.background
        )
        nodes = binary_table("ENERGIES", Energy=(1e3 * _EDGES, "MeV"))
        bins = binary_table("EBOUNDS", E_MIN=(1e6 * _EDGES[:-1], "keV"), E_MAX=(1e6 * _EDGES[1:], "keV"))
        files = {
            "exposure.fits": self._cube(exposure, "cm2 s", nodes),
            "background.fits": self._cube(floor, "count", bins),
        }
        if self.fwhm:
            profiles = binary_table(
                "PSF",
                Energy=(1e3 * _EDGES, "MeV"),
                Exposure=(_area(_EDGES) * self.exposure.mean(), "cm2 s"),
                Psf=(np.array([self._psf(gev).density for gev in _EDGES]), "sr-1"),
            )
            angles = binary_table("THETA", Theta=(np.degrees(self._psf(LOW_GEV).angles), "deg"))
            files["psf.fits"] = fits.HDUList([fits.PrimaryHDU(), profiles, angles])
        return {name: hdus.writeto for name, hdus in files.items()}

    def _cube(self, planes: Array, unit: str, energies: fits.BinTableHDU) -> fits.HDUList:
        header = header_of(geometry_cards(self.grid))
        if isinstance(self.grid, HealpixGeometry):
            names = [f"ENERGY{n + 1}" for n in range(len(planes))]
            return fits.HDUList([*healpix_hdus(planes, names, unit, header), energies])
        header.update(BUNIT=unit, CTYPE3="PLANE", CRPIX3=1.0, CRVAL3=1.0, CDELT3=1.0)
        header.remove("WCSAXES", ignore_missing=True)
        return fits.HDUList([fits.PrimaryHDU(planes.astype(np.float32), header), energies])
