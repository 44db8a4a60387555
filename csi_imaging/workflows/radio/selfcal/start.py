"""What a fit with gains starts from, as the fit before it found."""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array, prefixed, unprefixed
from csi_imaging.data.radio.observation import Observation
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gains import start
from csi_imaging.instruments.interferometer.gains.calibrated import Sites, calibrated
from csi_imaging.instruments.interferometer.gains.joint import Held
from csi_imaging.instruments.interferometer.gains.lattice import Lattice, Sharing
from csi_imaging.instruments.interferometer.gains.likelihood import MOST_HELD, SelfCalibrated
from csi_imaging.instruments.interferometer.gains.solution import Gains
from csi_imaging.instruments.interferometer.gains.watch import GainsNeeded
from csi_imaging.instruments.interferometer.gridding import stated_weights
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.io.radio.observations import Input, open_source, survey_sources
from csi_imaging.wording import count

_SHARED = {Sharing.ALL: "", Sharing.WINDOW: ", for each window", Sharing.HAND: ", for each window and hand"}


@dataclass(frozen=True, eq=False)
class Start:
    raw: Observation
    """With the hands apart, if their gains differ."""
    gains: Gains
    sites: Sites
    referenced: bool
    earlier_scale: float = 0.0
    """The solver's weights in the fit that centred a source with no phase reference."""

    @classmethod
    def first(cls, array: Interferometer, need: GainsNeeded, inputs: list[Input], polarised: bool) -> "Start":
        # A gain for each hand would take up Q or V, and lose the phase between the hands.
        by_hand = array if polarised else replace(array, observation=_by_hand(array, inputs))
        finest = Sharing.WINDOW if polarised else Sharing.HAND
        sharing = min(start.sharing_of(by_hand, stated_weights, need), finest)
        array = by_hand if sharing == Sharing.HAND else array
        sites = start.sites_of(array, stated_weights)
        gains = start.first_gains(array, Lattice.of(array.observation, sharing), stated_weights, need)
        gains = replace(gains, scale_is_measured=bool(sites.longest))
        return cls(array.observation, gains, sites, need.sky is not None)

    def description(self, mode: str) -> str:
        lattice = self.gains.lattice
        cause = "The residuals show errors by antenna" if mode == "auto" else "As asked"
        return (
            f"{cause if self.referenced else 'The phases have no reference'}: self-calibrating the "
            f"{'phases' if mode == 'phase' else 'phases and amplitudes'} of {len(lattice.names)} antennas at "
            f"{count(len(lattice.times), 'time')}{_SHARED[lattice.sharing]}"
        )

    def calibrate(self, array: Interferometer) -> Interferometer:
        return calibrated(replace(array, observation=self.raw), self.gains, self.sites)

    def likelihood(self, plain: InterferometerLikelihood, amplitudes: bool) -> SelfCalibrated:
        """`plain` is that of the data as `calibrate` gives them."""
        raw, held = replace(plain.array, observation=self.raw), None
        if self.raw.survey.total.count <= MOST_HELD * (1 if self.referenced else 5):
            held = Held(raw, list(raw.each_batch(lambda batch: batch)), self.sites)
        return SelfCalibrated(
            raw, plain, self.gains, self.sites, amplitudes, self.referenced, self.earlier_scale, held
        )

    def to_arrays(self) -> dict[str, Array]:
        facts = (
            self.gains.lattice.sharing,
            self.sites.longest,
            self.sites.flux,
            self.referenced,
            self.earlier_scale,
        )
        return prefixed("gains.", self.gains.to_arrays()) | {"facts": np.array(facts, float)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], array: Interferometer, inputs: list[Input]) -> "Start":
        sharing, longest, flux, referenced, earlier_scale = arrays["facts"].tolist()
        raw = _by_hand(array, inputs) if sharing == Sharing.HAND else array.observation
        gains = Gains.from_arrays(Lattice.of(raw, Sharing(int(sharing))), unprefixed("gains.", arrays))
        return cls(raw, gains, Sites(longest, flux), bool(referenced), earlier_scale)


def _by_hand(array: Interferometer, inputs: list[Input]) -> Observation:
    """With each parallel hand as data of its own."""
    sources = [
        open_source(item, replace(source.selection, hand=hand), index)
        for index, (item, source) in enumerate(zip(inputs, array.observation.sources, strict=True))
        for hand in (0, 1)
    ]
    return survey_sources(sources, array.workers)
