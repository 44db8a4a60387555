"""A polarised sky, and what leaky feeds make of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table

from csi_imaging.arrays import Array
from csi_imaging.data.directions import Direction
from csi_imaging.data.geometry import Geometry
from csi_imaging.data.labels import Labels
from csi_imaging.data.radio.mounts import TURNS, Mounts
from csi_imaging.data.radio.visibilities import LIGHT
from csi_imaging.errors import InputError
from csi_imaging.io.atomic import replacing
from csi_imaging.io.fits_images import write_image
from csi_imaging.simulate.antennas import Tracks
from csi_imaging.simulate.skies import gaussian_field

POLARISED_TRUTHS = tuple(f"truth-{name}.fits" for name in ("Q", "U", "V", "rm", "leakage"))
_SLOPE = 7.0  # Of the power spectra: polarisation is smoother than the brightness.
# The correlations, and each feed's share of the field towards north and east.
_FEEDS = {
    "circular": (("RR", "LL", "RL", "LR"), np.array([[1, 1j], [1, -1j]]) / 2**0.5),
    "linear": (("XX", "YY", "XY", "YX"), np.eye(2)),
}


@dataclass(frozen=True, eq=False)
class Polarised:
    """Of the pixels, or of the point sources, at the central frequency."""

    linear: Array
    """(Q + iU) / I."""
    circular: Array
    rm: Array

    def fractions(self, squared_wavelength: float = 0.0) -> Array:
        """I, Q, U and V over I, at this λ² from the central one."""
        linear = self.linear * np.exp(2j * self.rm * squared_wavelength)
        return np.array([np.ones(linear.shape), linear.real, linear.imag, self.circular])


@dataclass(frozen=True, kw_only=True)
class PolarisationOptions:
    polarised: float
    circular: float
    rm: float
    rm_spread: float
    leakage: float
    feeds: str

    def __post_init__(self) -> None:
        rules = {
            "polarised": (0 <= self.polarised <= 0.7, "a fraction from 0 to 0.7"),
            "circular": (abs(self.circular) <= 0.3, "a fraction from -0.3 to 0.3"),
            "rm": (abs(self.rm) <= 1e9, "a number of rad/m²"),
            "rm_spread": (0 <= self.rm_spread <= 1e9, "0 or a positive number of rad/m²"),
            "leakage": (0 <= self.leakage <= 0.2, "0 to 0.2"),
            "feeds": (self.feeds in _FEEDS, "circular or linear"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(
                    f"--{name.replace('_', '-')} cannot be {getattr(self, name)}", f"Give {wanted}"
                )

    def drawn(self, shape: tuple[int, ...], points: int, antennas: int, seed: int) -> "Polarisation":
        rng = np.random.default_rng([seed, 0x901])  # Stokes I and its noise stay those of the seed.
        fields = np.array([gaussian_field(shape, rng, slope=_SLOPE) for _ in range(4)])
        sky, sources = (self._from_normal(*each) for each in (fields, rng.standard_normal((4, points))))
        leakages = self.leakage / 2**0.5 * rng.standard_normal((antennas, 4)).view(complex)
        return Polarisation(sky, sources, leakages, self.feeds)

    def _from_normal(self, size: Array, angle: Array, circular: Array, rm: Array) -> Polarised:
        linear = np.minimum(self.polarised * np.exp(0.4 * size), 0.8) * np.exp(1j * angle)
        return Polarised(linear, self.circular * (1 + np.tanh(circular) / 2), self.rm + self.rm_spread * rm)


@dataclass(frozen=True, eq=False)
class Polarisation:
    sky: Polarised
    sources: Polarised
    leakages: Array
    """(antennas, hands)."""
    feeds: str

    @property
    def correlations(self) -> tuple[str, ...]:
        return _FEEDS[self.feeds][0]

    def fractions(self, frequency: float, central: float) -> list[tuple[Array, Array]]:
        """For each of I, Q, U and V: of the pixels, and of the sources."""
        offset = (LIGHT / frequency) ** 2 - (LIGHT / central) ** 2
        return list(zip(self.sky.fractions(offset), self.sources.fractions(offset), strict=True))

    def correlated(self, stokes: Array, tracks: Tracks, target: Direction) -> Array:
        """(rows, channels, correlations), as they are after a correction for the parallactic angle."""
        (i, q, u, v), feed = stokes, _FEEDS[self.feeds][1]
        mounts = Mounts(tracks.positions, np.tile(TURNS["ALT-AZ"], (len(tracks.positions), 1)))

        def jones(antennas: Array) -> Array:
            angle, ones = mounts.angles(target, tracks.times, antennas)[0], np.ones(len(antennas))
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            leak = np.array([[ones, self.leakages[antennas, 0]], [self.leakages[antennas, 1], ones]])
            seen = feed @ np.moveaxis(turn, -1, 0)
            return feed @ np.linalg.inv(seen) @ np.moveaxis(leak, -1, 0) @ seen

        brightness = np.array([[i + q, u + 1j * v], [u - 1j * v, i - q]])
        first, second = jones(tracks.first), jones(tracks.second).conj()
        matrices = np.einsum("rij,jkrc,rlk->rcil", first, brightness, second, optimize=True)
        return matrices[..., [0, 1, 0, 1], [0, 1, 1, 0]]

    def write_truths(
        self, folder: Path, sky: Array, geometry: Geometry, labels: Labels, antennas: list[str]
    ) -> None:
        *paths, rm, leakage = (folder / name for name in POLARISED_TRUTHS)
        for path, stokes, fraction in zip(paths, "QUV", self.sky.fractions()[1:], strict=True):
            write_image(path, sky * fraction, geometry, "Jy/pixel", labels, stokes)
        write_image(rm, self.sky.rm, geometry, "rad m-2", labels)
        columns = {
            "ANTENNA_NAME": np.repeat(antennas, 2),
            "HAND": np.tile(list(self.correlations[2]), len(antennas)),
            "REAL": self.leakages.real.ravel(),
            "IMAG": self.leakages.imag.ravel(),
        }
        with replacing(leakage) as fresh:
            Table(columns, meta={"EXTNAME": "LEAKAGE"}).write(fresh)
