"""Gains as the writers of a calibrated copy ask for them."""

from typing import Protocol

from csi_imaging.arrays import Array


class Corrections(Protocol):
    def __call__(self, window: int, correlation: str, times: Array, antennas: Array) -> Array:
        """g g′* for these rows of one file, by which their values are to be divided. NaN if it is unknown."""
