"""C = Σ cᵢ aᵢ†, the covariance of the field with the log spectrum, along the leading eigenvectors of Θ′."""

from dataclasses import dataclass

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.linalg.conjugate_gradient import conjugate_gradient
from csi_imaging.model.field_block import FIELDS

ACCURACY = 1e-4


@dataclass(frozen=True)
class CrossCovariance:
    eigenvalues: Array
    """λᵢ, largest first."""
    eigenvectors: Array
    """aᵢ, as rows."""
    fields: Array
    """The coefficients of cᵢ, as rows."""
    shift: Array
    """Σ P_k C_k: each mode's covariance with its own ln P. The prior pulls the field there, not to zero."""
    applications: int

    @classmethod
    def of(
        cls, curvature: Curvature, index: int, mean: Array, covariance: Array, count: int
    ) -> "CrossCovariance":
        """Where the force on C vanishes: (Φ⁻¹ + A) cᵢ = λᵢ Φ⁻¹ aᵢ (m − Σ aⱼ cⱼ), mode by mode.

        In terms of cᵢ / √λᵢ that is one positive definite system.
        """
        values, vectors = np.linalg.eigh(covariance)
        values, vectors = values[::-1][:count], vectors.T[::-1][:count]
        vectors = vectors * np.sign(vectors.sum(axis=1, keepdims=True) + 1e-300)
        bands, layout, roots = curvature.model.bands, curvature.layout, np.sqrt(values)[:, None]

        def whole(coefficients: Array) -> Array:
            """The other unknowns have no part in this spectrum, but they follow a change of the field."""
            vector = layout.vector()
            layout.split(vector)[FIELDS][index] = coefficients
            return vector

        spreads = np.array([whole(bands.spread(bands.hats @ each, 0)) for each in roots * vectors])
        pulls = (spreads * whole(curvature.fields.prior_precision[index])).astype(np.float32)

        def apply(stacked: Array) -> Array:
            rows = stacked.reshape(spreads.shape)
            shift = np.sum(spreads * rows, axis=0, dtype=np.float32)
            return (np.array([curvature.apply(row) for row in rows]) + pulls * shift).ravel()

        def precondition(stacked: Array) -> Array:
            return np.concatenate([curvature.precondition(row) for row in stacked.reshape(spreads.shape)])

        source = (pulls * whole(mean)).ravel()
        solution = conjugate_gradient(apply, source, precondition, relative=ACCURACY)
        scaled = solution.vector.reshape(spreads.shape)
        own = np.array(
            [layout.split(row)[FIELDS][index] for row in (np.sum(spreads * scaled, axis=0), *roots * scaled)]
        )
        return cls(values, vectors, own[1:], own[0], len(values) * solution.applications)

    def field_power(self, mean: Array) -> Array:
        """|m − C_k|² and the diagonal of C Θ⁻¹ C†: what stands for |m|² in the force on t."""
        return (mean - self.shift) ** 2 + (1 / self.eigenvalues) @ self.fields**2

    def response(self, spectral_step: Array) -> Array:
        """C Θ⁻¹ δt: how the field's mean follows the spectrum."""
        return (self.eigenvectors @ spectral_step / self.eigenvalues) @ self.fields
