"""An observation as a correlator gives it, for the writers of Measurement Sets and UVFITS."""

from dataclasses import dataclass

from csi_imaging.arrays import Array
from csi_imaging.data.radio.visibilities import Field, Telescope


@dataclass(frozen=True, kw_only=True, eq=False)
class Correlated:
    """One spectral window. Antennas and fields count from 0; directions are ICRS."""

    telescope: Telescope
    positions: Array
    """(antennas, 3): metres from the Earth's centre."""
    fields: tuple[Field, ...]
    frequencies: Array
    channel_width: float
    interval: float
    times: Array
    """Of each row, in seconds since MJD 0."""
    first: Array
    second: Array
    field_ids: Array
    uvw: Array
    values: Array
    """(rows, channels, correlations)."""
    weight: float
    correlations: tuple[str, ...] = ("RR", "LL")
    """In the order of UVFITS: the parallel hands, then any cross hands."""

    @property
    def feeds(self) -> tuple[str, str]:
        return self.correlations[0][0], self.correlations[1][0]

    @property
    def antenna_names(self) -> list[str]:
        return [f"A{number:02d}" for number in range(len(self.positions))]
