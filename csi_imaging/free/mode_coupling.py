"""The power that the exponential beats into each band of a log-normal field's mean.

For a linear response, Σ |m|²/P has the expectation γ at the true spectrum. The exponential makes each
pair of modes p and q beat at p + q. To first order in the field's variance, the beats add to each mode

    P (1 − w)² (w ∗ w)  +  2 w (1 − w) (w ∗ D)  +  w² (D ∗ D) / 2P

for measured shares w, posterior variances D = P (1 − w) and a convolution ∗ over modes. The terms are the
beats of two measured modes, of one measured and one unmeasured, and of two unmeasured. Left uncounted,
they pass for power of the field, which makes more of them.
"""

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.field_block import LinearFields
from csi_imaging.spaces.bands import Bands

# Cosines of the angle between two modes that are equally likely, in one, two and three dimensions.
_EVEN = (np.arange(8) + 0.5) / 8
COSINES = {1: np.array([-1.0, 1.0]), 2: np.cos(np.pi * _EVEN), 3: 2 * _EVEN - 1}


def mode_coupling_bias(fields: LinearFields, measured: Array) -> Array:
    """The expected excess of Σ |m|²/P over γ in each band, as if the sky were locally uniform."""
    model = fields.model
    if not (model.brightness.positive and model.settings.corrections):
        return np.zeros(len(measured))
    space, bands, local = model.space, model.bands, fields.local()
    area, share, squared = local.ring_shares()
    power, response = (
        (bands.ring_sums(space.multiplicity * x) / bands.ring_modes)[:, None]
        for x in (fields.ladder.power, fields.ladder.response)
    )
    triangles = _triangles(bands, space.dimensions) / space.domain_size
    to_bands = (bands.hats * bands.ring_modes[:, None]).T / (bands.modes[:, None] + 1e-9)
    w, d = to_bands @ share, to_bands @ (power * (1 - share))
    ww, wd, dd = (bands.hats @ np.sum(triangles @ f * g, axis=1) for f, g in ((w, w), (w, d), (d, d)))
    # Shot noise grows with the sky, which undoes the exponential on the scales that the response passes.
    shot = 1 - np.average(np.broadcast_to(fields.metric.occam_share, space.shape), weights=local.mode_density)
    bent = 1 - shot * np.sqrt(response / (response.max() + 1e-300))
    excess = (
        bent**2 * power * (1 - 2 * share + squared) * ww
        + 2 * bent * (share - squared) * wd
        + squared * dd / (2 * power)
    )
    excess, linear = (bands.ring_modes * (x @ area) @ bands.hats for x in (excess, share))
    # The probes' γ is exact where the ladder's is rough, and the beats cannot exceed it.
    return model.settings.temperature * measured * excess / (linear + excess + 1e-300)


def _triangles(bands: Bands, dimensions: int) -> Array:
    """[k, p, q]: the pairs of modes in bands p and q that add up to one mode in band k.

    Pairs are counted by their longer wave, over which a steep spectrum varies most.
    """
    k, p, cosine = np.ix_(bands.wavenumber, bands.wavenumber, COSINES[dimensions])
    place = np.log((k**2 + p**2 - 2 * k * p * cosine) / bands.wavenumber[0] ** 2 + 1e-30) / (
        2 * bands.spacing
    )
    index = np.arange(len(bands))
    shares = np.maximum(1 - abs(place[..., None] - index), 0).mean(axis=2)
    ordered = shares * bands.modes[:, None] * np.heaviside(index - index[:, None], 0.5)
    return ordered + ordered.transpose(0, 2, 1)
