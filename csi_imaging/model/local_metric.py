"""The likelihood's metric as the brightness and the further fields feel it, in the local approximation."""

import copy

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.metric import Metric, as_matrix
from csi_imaging.spaces.space import Space

_TINY = np.finfo(float).tiny


class LocalMetric:
    """M ≈ a F† r F a for a unit of brightness: `sensitivity` a, and `responses` r, a matrix over fields."""

    def __init__(self, space: Space, metric: Metric) -> None:
        self._metric = metric
        sensitivity, response, self.occam_share = metric.local(space)
        self.sensitivity = np.broadcast_to(sensitivity, space.shape)
        self.responses = np.broadcast_to(response, (1, 1, len(space.wavenumber)))

    @property
    def has_shot_noise(self) -> bool:
        return bool(np.min(self.occam_share) < 1)

    def projected(self, gradient: Array) -> Array:
        """A gradient by the sky that the likelihood takes, as one by the brightness."""
        return gradient

    def between(self, pixels: Array) -> Array | None:
        return self._metric.between(pixels)

    def couplings(self, columns: Array, pixels: Array) -> Array:
        """(sources, fields, fields): a², for sources at these flat indices with these factor columns."""
        return self.sensitivity.flat[pixels][:, None, None] ** 2


class LocalPlanesMetric(LocalMetric):
    """`columns` mix the planes differently in each pixel. r is the average over where the sky is bright."""

    def __init__(self, space: Space, metric: Metric, columns: Array, brightness: Array) -> None:
        self._metric, self._factors, (fields, planes) = metric, columns[0], columns.shape[:2]
        sensitivity, response, occam_share = metric.local(space)
        response = as_matrix(response, planes, len(space.wavenumber))
        self._by_plane, shares = (
            np.broadcast_to(x, self._factors.shape).reshape(planes, -1) for x in (sensitivity, occam_share)
        )
        self._overlap = response @ space.multiplicity
        self._overlap /= self._overlap.sum()
        seen = columns.reshape(fields, planes, -1) * self._by_plane
        information = seen[0] * (self._overlap @ seen[0])
        square = information.sum(axis=0).clip(0)
        self.sensitivity = np.sqrt(square).reshape(space.shape)
        share = np.sum(abs(information) * shares, axis=0) / (abs(information).sum(axis=0) + _TINY)
        self.occam_share = share.reshape(space.shape)

        weight = abs(brightness * self.sensitivity).ravel()
        rows = seen.reshape(fields * planes, -1) * np.sqrt(weight / (weight.sum() + _TINY) / (square + _TINY))
        moments = (rows @ rows.T).reshape(fields, planes, fields, planes)
        self.responses = np.tensordot(moments, response, ((1, 3), (0, 1)))
        for field in range(fields):
            np.maximum(self.responses[field, field], 0, out=self.responses[field, field])

    def with_columns(self, columns: Array) -> "LocalPlanesMetric":
        """For a nearby sky. The averages stay: they are dear, and hardly move."""
        nearby = copy.copy(self)
        nearby._factors = columns[0]
        return nearby

    def projected(self, gradient: Array) -> Array:
        return np.einsum("p...,p...->...", self._factors, gradient)

    def between(self, pixels: Array) -> Array | None:
        return self._metric.between_planes(pixels, self._factors.reshape(len(self._factors), -1)[:, pixels])

    def couplings(self, columns: Array, pixels: Array) -> Array:
        seen = columns * self._by_plane[:, pixels]
        return np.einsum("fpn,pq,gqn->nfg", seen, self._overlap, seen)
