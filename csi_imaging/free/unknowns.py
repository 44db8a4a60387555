"""Between a state and the blocks of unknowns that it holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from csi_imaging.free.state import State
from csi_imaging.linalg.layout import stacked
from csi_imaging.model.block import Block
from csi_imaging.model.field_block import FIELDS, FieldBlock, FieldPrior
from csi_imaging.model.model import Model
from csi_imaging.model.occam import OccamTerm
from csi_imaging.model.point_block import POINTS, PointBlock, Population
from csi_imaging.model.points import Points


def sources_of(model: Model, state: State) -> tuple[Population, Points]:
    given = 0 if model.search is None or model.search.given is None else len(model.search.given)
    population = Population(*state.population) if state.population.size else Population.guessed(model.further)
    return population, Points(state.point_positions, state.point_flux, given, state.point_values)


def blocks_of(model: Model, state: State) -> list[Block]:
    """The unknowns of this state, under its priors. A part that is empty has no block."""
    fields = stacked(each.field for each in state.fields)
    shifts = [state.half_variance, *np.zeros_like(fields[1:])]
    centres = stacked(
        shift + each.cross_shift if len(each.cross_shift) else shift
        for shift, each in zip(shifts, state.fields, strict=True)
    )
    powers = stacked(model.power(index, each.log_power) for index, each in enumerate(state.fields))
    blocks: list[Block] = [FieldBlock(model, FieldPrior(powers, centres, OccamTerm(state.occam)), fields)]
    if model.search is not None and len(state.point_flux):
        blocks.append(PointBlock(model, model.search.shape, *sources_of(model, state)))
    return blocks


def with_unknowns(state: State, blocks: Mapping[str, Any]) -> State:
    """The inverse of `blocks_of`."""
    state = replace(state, occam=blocks[FIELDS].occam)
    for index, row in enumerate(blocks[FIELDS].coefficients):
        state = state.with_field(index, field=row)
    return with_points(state, blocks[POINTS].points) if POINTS in blocks else state


def with_points(state: State, points: Points) -> State:
    return replace(
        state, point_positions=points.positions, point_flux=points.flux, point_values=points.values
    )
