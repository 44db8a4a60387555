"""The total flux's error, from a solve for the sum itself: it has none of the samples' noise."""

from collections.abc import Sequence

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.model.field_block import FIELDS


class TotalFlux:
    """For the sum a†x, z = D a is how the unknowns follow it, and a†z is its variance."""

    def __init__(self, curvature: Curvature, gradient: Array, response: Array) -> None:
        self.curvature, self.gradient, self.response = curvature, gradient, response
        self.change = self.response / max(float(gradient @ self.response), np.finfo(float).tiny)
        """Of the unknowns, with a unit of the sum."""

    def variance(self, means: Array, shifts: Sequence[Array | None]) -> float:
        """What very many samples would give, but for error modes. Arguments as for `draw_residuals`."""
        curvature, bands, fields = self.curvature, self.curvature.model.bands, self.curvature.fields
        seen = curvature.weighted_change(self.response)
        variance = float(np.vdot(seen, curvature.metric.apply(seen)))
        blocks = curvature.layout.split(self.response)
        variance += sum(
            np.sum(blocks[n] ** 2 * block.prior_precision) for n, block in curvature.blocks.items()
        )
        for row, precision, mean, drawn in zip(
            blocks[FIELDS], fields.prior_precision, means, shifts, strict=True
        ):
            if drawn is not None:
                by_ring = drawn @ bands.hats.T
                variance += np.expm1(by_ring).mean(axis=0) @ bands.ring_sums(row**2 * precision)
                variance += np.mean((by_ring @ bands.ring_sums(row * precision * mean)) ** 2)
        return float(variance)

    def instrument_std(self, error_modes: Sequence[Array]) -> float:
        """Such as that of the flux scale. It does not make the total yield more to a force."""
        seen = self.curvature.weighted_change(self.response)
        return float(np.linalg.norm([np.vdot(seen, mode) for mode in error_modes]))
