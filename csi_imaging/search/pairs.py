"""Two point sources that are closer than the beam: a peak that is resolved along one axis alone."""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.points import Points, interpolated, sampled
from csi_imaging.search.evidence import Evidence


def as_pairs(evidence: Evidence, positions: Array) -> tuple[Array, Points]:
    """Which of these peaks of the field may be pairs, and where a fit of their members would start."""
    shape, beam, point = evidence.shape, evidence.beam, evidence.point_image
    image, noise = evidence.data_image(), 1 / (evidence.sensitivity * np.sqrt(point.max()) + 1e-300)
    flux, sharpness = _peaks(evidence, image / point.max(), positions)
    own = _peaks(evidence, point, shape.positions(np.atleast_1d(point.argmax())))[1][0]
    # A peak is blunter than a point by the second moments of its flux.
    moments, axes = np.linalg.eigh(np.linalg.inv(own) @ (own - sharpness) @ np.linalg.inv(own))
    error = 2 * beam**2 * sampled(shape, positions, noise) / flux
    thin = (abs(moments[:, 0]) + 2 * error < moments[:, 1] / 4) & (moments[:, 1] < 2 * beam**2)
    reach = np.sqrt(moments[thin, 1:]) * axes[thin, :, 1]
    halves = flux[thin] / 2 * np.exp(moments[thin, 1] / beam**2 / 2)
    members = np.vstack([shape.moved(positions[thin], sign * reach) for sign in (1, -1)])
    return thin, Points(members, np.tile(halves, 2))


def _peaks(evidence: Evidence, image: Array, positions: Array) -> tuple[Array, Array]:
    """Their heights, and minus the second derivatives of the image's logarithm."""
    shape, step = evidence.shape, max(evidence.beam / 2, 1)
    values = [
        interpolated(
            shape, shape.moved(positions, np.broadcast_to(step * (at - 1), (len(positions), 2))), image
        )
        for at in np.indices((3, 3)).reshape(2, -1).T
    ]
    logs = np.log(np.reshape(values, (3, 3, -1)).clip(1e-100))
    same, first, second = np.array([[0, 1, 0], [-1 / 2, 0, 1 / 2], [1, -2, 1]])
    bends = [
        np.einsum("y,x,yxn->n", *pair, logs) for pair in ((second, same), (first, first), (same, second))
    ]
    return np.exp(logs[1, 1]), -np.transpose(bends)[:, [[0, 1], [1, 2]]] / step**2
