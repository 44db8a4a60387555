"""A surcharge on flux that no datum sees.

An unseen pedestal lowers the field's contrast, and so gains about what its Occam term costs.
Calibration errors can then raise it at will.
"""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.state import State
from csi_imaging.model.likelihood import Likelihood

LOOSE = 0.03  # relative error of the total flux
# The unseen shares of the flux between which the surcharge sets in, and its full size over the mean
# Occam penalty. A flux that the data pin needs less: there it would mostly be a bias.
IF_LOOSE = (0.05, 0.2), (0.0, 0.6)
IF_PINNED = (0.45, 0.6), (0.0, 0.3)


def flux_error(likelihood: Likelihood, curvature: Curvature, sky: Array, state: State) -> float:
    """Relative, for this spectrum. It is found once, when the surcharge first needs it at the full weight."""
    charged = curvature.model.brightness.positive and curvature.model.settings.corrections
    if (
        state.flux_error
        or state.annealing
        or not (charged and state.history and likelihood.unseen_share(sky))
    ):
        return state.flux_error
    summing = curvature.total_gradient() / sky.sum()
    solution = curvature.solve(summing, relative=0.01)
    return float(np.sqrt(max(float(summing @ solution.vector), 0)))


def surcharge(unseen_share: float, flux_error: float) -> float:
    return float(np.interp(unseen_share, *(IF_LOOSE if flux_error > LOOSE else IF_PINNED)))
