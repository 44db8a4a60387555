"""The search's changes to the catalogue, as changes of the solver's state."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.free_energy import FreeEnergy, Location
from csi_imaging.free.state import State
from csi_imaging.free.unknowns import sources_of, with_points, with_unknowns
from csi_imaging.linalg.layout import joined
from csi_imaging.model.field_block import FIELDS
from csi_imaging.model.point_block import POINTS
from csi_imaging.search.detection import Edit, decided
from csi_imaging.search.evidence import Evidence


def searched(
    energy: FreeEnergy, curvature: Curvature, here: Location, state: State, ahead: float
) -> Edit | None:
    """None if the sources stay as they are. `state` is the one that the descent to `here` began in.

    The next descent will have `ahead` times the weights. A source must be taken before it, or the field
    swallows it.
    """
    search = curvature.model.search
    if search is None or not search.detect:
        return None
    sources = sources_of(curvature.model, with_unknowns(state, here.blocks))
    evidence = Evidence(energy, curvature, here, search.shape, sources, ahead)
    return decided(evidence, state.rejected, final=not state.annealing)


def significance(energy: FreeEnergy, curvature: Curvature, here: Location, state: State) -> Array:
    """Of each source of this state, in σ."""
    search = curvature.model.search
    if search is None or not len(state.point_flux):
        return np.zeros(0)
    evidence = Evidence(energy, curvature, here, search.shape, sources_of(curvature.model, state))
    return evidence.weighed(evidence.sources())[0].significance


def with_edit(curvature: Curvature, edit: Edit, state: State) -> State:
    """The probes keep what they hold of the sources that stay."""
    columns = curvature.model.space.dimensions + len(state.fields)
    added = np.zeros((len(edit.points) - len(edit.kept), columns))
    probes = [
        joined([blocks[FIELDS], blocks.get(POINTS, added)[edit.kept], added])
        for blocks in map(curvature.layout.split, state.probes)
    ]
    state = with_points(state.with_field(0, field=edit.field), edit.points)
    return replace(state, rejected=edit.rejected, probes=np.array(probes, np.float32))
