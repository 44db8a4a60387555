"""From the solver's unknowns to the sky that is reported, which a sky model may define otherwise."""

from dataclasses import replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.model.field_block import FIELDS, FieldBlock
from csi_imaging.model.model import Model
from csi_imaging.model.point_block import POINTS
from csi_imaging.model.points import Points
from csi_imaging.model.sky import named
from csi_imaging.parallel.stacks import streamed


class ReportedSky:
    def __init__(self, fields: FieldBlock, points: Points) -> None:
        self.model = model = fields.model
        factor, slopes = _conversion(model, fields.values, fields.diffuse.shape)
        self.diffuse = fields.diffuse * factor
        self.slope = model.brightness.slope(self.diffuse)
        first = model.brightness.slope(fields.diffuse) * factor
        self.levers = np.array([first, *(slopes * self.diffuse)]) / self.slope
        """The derivatives of its field by each of the solver's."""
        factor, self._point_levers = _conversion(model, points.values, points.flux.shape)
        self.points = replace(points, flux=points.flux * factor)

    def convert(self, residuals: Array, steps: Array) -> None:
        """In place: the brightness's among (fields, samples, pixels...), and the sources' fluxes."""
        if self.model.further:
            for sample in streamed(residuals.swapaxes(0, 1)):
                sample[0] = np.einsum("f...,f...->...", self.levers, sample)
            steps[..., 0] += np.einsum(
                "fn,snf->sn", self._point_levers, steps[..., -len(self.model.further) :]
            )

    @property
    def point_gradients(self) -> Array:
        """Of each source's ln flux, by its own unknowns."""
        count = len(self.points)
        return np.c_[np.ones(count), np.zeros((count, self.model.space.dimensions)), self._point_levers.T]

    def total_gradient(self, curvature: Curvature) -> Array:
        """Of the sum over the pixels that any datum sees."""
        space, gradient = self.model.space, curvature.layout.vector()
        blocks, seen = curvature.layout.split(gradient), curvature.fields.sensitivity > 0
        blocks[FIELDS][:] = [space.analyse(space.embed(seen * self.slope * lever)) for lever in self.levers]
        if POINTS in blocks:
            blocks[POINTS][:] = self.points.flux[:, None] * self.point_gradients
        return gradient


def _conversion(model: Model, values: Array, shape: tuple[int, ...]) -> tuple[Array | float, Array]:
    """The reported sky over the brightness, and its logarithm's derivative by each further field."""
    pair = None if model.sky is None or not values.size else model.sky.reported(named(model.sky, values))
    if pair is None:
        return 1.0, np.zeros((len(model.further), *shape))
    return np.exp(pair[0]), np.array([np.broadcast_to(pair[1][each.name], shape) for each in model.further])
