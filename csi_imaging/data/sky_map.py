"""An image, a HEALPix map, or a cube of either, as plain data."""

from dataclasses import dataclass, field

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import MapGrid
from csi_imaging.data.labels import Labels
from csi_imaging.data.photons.energy import EnergyAxis
from csi_imaging.data.photons.intervals import Intervals


@dataclass(frozen=True, kw_only=True, eq=False)
class SkyMap:
    name: str
    """For messages."""
    planes: Array
    """[energy, ...the grid's shape]; one plane if there are no energies. NaN is blank."""
    grid: MapGrid
    unit: str = ""
    energies: EnergyAxis | None = None
    labels: Labels = field(default_factory=Labels)
    live_time: float | None = None
    good_times: Intervals | None = None
    other_columns: tuple[str, ...] = ()
    """Of a HEALPix table, which were left out."""
    parts: tuple[str, ...] = ()
    """The names of the file's other images: a gammapy data set holds its responses there."""
