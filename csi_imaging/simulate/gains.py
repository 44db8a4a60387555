"""Errors of the antennas' gains, which wander in time."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError

_PHASE_SECONDS, _AMPLITUDE_SECONDS = 600.0, 3600.0


@dataclass(frozen=True)
class GainErrors:
    phase: float
    """The rms, in degrees."""
    amplitude: float
    """The rms of its logarithm."""
    seed: int

    def __post_init__(self) -> None:
        if not (0 <= self.phase <= 1000 and 0 <= self.amplitude <= 1):
            raise InputError(
                "--gain-phase or --gain-amplitude is out of range", "Give 0 to 1000 degrees, and 0 to 1"
            )

    def at(self, moments: Array, antennas: int) -> Array:
        """(moments, antennas), for ascending times."""
        rng = np.random.default_rng([self.seed, 0x6A1])  # The sky and the noise stay those of the seed.
        amplitude, phase = (
            _wandering(moments / seconds, antennas, rng) for seconds in (_AMPLITUDE_SECONDS, _PHASE_SECONDS)
        )
        return np.exp(self.amplitude * amplitude + 1j * np.radians(self.phase) * phase)

    def of_rows(self, times: Array, first: Array, second: Array) -> Array:
        moments, slots = np.unique(times, return_inverse=True)
        gains = self.at(moments, 1 + max(first.max(), second.max()))
        return gains[slots, first] * gains[slots, second].conj()

    def table(self, times: Array, names: list[str]) -> Table:
        gains = self.at(moments := np.unique(times), len(names)).ravel()
        columns = {
            "TIME": moments.repeat(len(names)),
            "ANTENNA_NAME": np.tile(names, len(moments)),
            "AMPLITUDE": np.abs(gains),
            "PHASE": np.angle(gains, deg=True),
        }
        return Table(columns, units={"TIME": "s", "PHASE": "deg"}, meta={"EXTNAME": "GAINS"})


def _wandering(moments: Array, antennas: int, rng: np.random.Generator) -> Array:
    """Ornstein-Uhlenbeck processes of unit variance and time scale."""
    values = rng.standard_normal((len(moments), antennas))
    for slot, memory in enumerate(np.exp(-np.diff(moments)), start=1):
        values[slot] = memory * values[slot - 1] + np.sqrt(1 - memory**2) * values[slot]
    return values
