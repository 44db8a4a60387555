"""The same rows as an observation of Stokes I, read as Q, U or V."""

import copy
from dataclasses import replace

from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.planes import ShiftedSource
from csi_imaging.data.radio.visibilities import VisibilitySource
from csi_imaging.data.stokes import factors_for
from csi_imaging.errors import InputError
from csi_imaging.io.radio.ms.reader import MeasurementSet
from csi_imaging.io.radio.observations import describe_dropped, survey_sources
from csi_imaging.io.radio.uvfits.reader import UvfitsFile
from csi_imaging.parallel.workers import Workers

_CURE = "Give --stokes I, or export the data with all four correlations"


def read_stokes(intensity: Observation, stokes: str, workers: Workers) -> Observation:
    """It has the weights and flags of its own correlations. Its sources and parts are numbered alike."""
    observation = survey_sources([_as_stokes(source, stokes) for source in intensity.sources], workers)
    if not observation.survey.total.count:
        dropped = describe_dropped(observation.survey.dropped) or "the selected rows lack its correlations"
        raise InputError(f"The data hold no usable Stokes {stokes} ({dropped})", _CURE)
    return observation


def _as_stokes(source: VisibilitySource, stokes: str) -> VisibilitySource:
    if isinstance(source, ShiftedSource):
        return replace(source, source=_as_stokes(source.source, stokes))
    if not isinstance(source, MeasurementSet | UvfitsFile):
        raise InputError("Arrays of visibilities hold Stokes I alone", "Give a Measurement Set or UVFITS")
    if isinstance(source, MeasurementSet):
        setups = [names for _, names in source.descriptions.values()]
        if source.is_raw_askap:
            raise InputError(
                f"{source.name} has ASKAP's correlations, whose X and Y are turned against the sky",
                "Convert them with the fixms package, or give --stokes I",
            )
    else:
        setups = [source.correlations]
    if not any(all(factors_for(each, names) for each in ("Q", "U", stokes)) for names in setups):
        held = ", ".join(dict.fromkeys(name for names in setups for name in names))
        raise InputError(
            f"{source.name} holds only {held}, and polarisation needs the cross hands too "
            "(RL and LR, or XY and YX)",
            _CURE,
        )
    other = copy.copy(source)
    other.selection = replace(source.selection, stokes=stokes, lone_hands=False)
    return other
