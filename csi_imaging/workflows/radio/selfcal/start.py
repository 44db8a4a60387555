"""The likelihood with gains, from what the fit without them found."""

from dataclasses import replace

from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gains import start
from csi_imaging.instruments.interferometer.gains.calibrated import calibrated
from csi_imaging.instruments.interferometer.gains.joint import Held
from csi_imaging.instruments.interferometer.gains.lattice import Lattice, Sharing
from csi_imaging.instruments.interferometer.gains.likelihood import MOST_HELD, SelfCalibrated
from csi_imaging.instruments.interferometer.gains.watch import GainsNeeded
from csi_imaging.instruments.interferometer.gridding import stated_weights
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.io.radio.observations import Input, open_source, survey_sources
from csi_imaging.journal import note
from csi_imaging.wording import count
from csi_imaging.workflows.radio.options import RadioOptions

_SHARED = {Sharing.ALL: "", Sharing.WINDOW: ", for each window", Sharing.HAND: ", for each window and hand"}


def self_calibrated(
    plain: InterferometerLikelihood, need: GainsNeeded, inputs: list[Input], options: RadioOptions
) -> SelfCalibrated:
    array, by_hand = plain.array, _by_hand(plain.array, inputs)
    sharing = start.sharing_of(by_hand, stated_weights, need)
    array = by_hand if sharing == Sharing.HAND else array
    lattice = Lattice.of(array.observation, sharing)
    sites = start.sites_of(array, stated_weights)
    gains = start.first_gains(array, lattice, stated_weights, need)
    gains = replace(gains, scale_is_measured=bool(sites.longest))
    amplitudes = options.get("selfcal") != "phase"
    cause = (
        "As asked" if options.get("selfcal") in ("phase", "full") else "The residuals show errors by antenna"
    )
    note(
        f"{cause if need.referenced else 'The phases have no reference'}: self-calibrating the "
        f"{'phases and amplitudes' if amplitudes else 'phases'} of {len(lattice.names)} antennas at "
        f"{count(len(lattice.times), 'time')}{_SHARED[sharing]}"
    )
    plain = InterferometerLikelihood.of(calibrated(array, gains, sites), plain.noise_model, plain.w_term)
    few = array.observation.survey.total.count <= MOST_HELD
    held = Held(array, list(array.each_batch(lambda batch: batch)), sites) if few else None
    return SelfCalibrated(array, plain.screened(), gains, sites, amplitudes, need.referenced, held)


def _by_hand(array: Interferometer, inputs: list[Input]) -> Interferometer:
    """With each parallel hand as data of its own."""
    sources = [
        open_source(item, replace(source.selection, hand=hand), index)
        for index, (item, source) in enumerate(zip(inputs, array.observation.sources, strict=True))
        for hand in (0, 1)
    ]
    return replace(array, observation=survey_sources(sources, array.workers))
