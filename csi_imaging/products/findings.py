"""What a run found, as the writers and the pictures read it. `result.py` adds the means to write it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from astropy.table import Table

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import Geometry, HealpixGeometry
from csi_imaging.data.labels import Image, Labels, Plot, SkyUnit
from csi_imaging.free.posterior import Posterior, Spectrum, flux_weighted
from csi_imaging.model.catalogue import CompactSources, PointSources
from csi_imaging.model.spectral_index import ALPHA
from csi_imaging.products.catalogue import catalogue, source_table
from csi_imaging.products.polarisation.estimates import POLARISED, of_region
from csi_imaging.wording import with_error


@dataclass(frozen=True, kw_only=True)
class Record:
    """How a result came about."""

    command: tuple[str, ...] = ()
    """The words after ``csi-imaging`` that make it again."""
    run_id: str = ""
    """A digest of the inputs and settings."""
    inputs: tuple[Path, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    """The instrument's own entries for the summary."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Images:
    """Images without a posterior."""

    geometry: Geometry | None
    """None for an array that is not on the sky."""
    labels: Labels = field(default_factory=Labels)
    images: Mapping[str, Image] = field(default_factory=dict)
    """The instrument's images, by the ending of their file names."""
    record: Record = field(default_factory=Record)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.record.warnings

    def __repr__(self) -> str:
        return f"<ImageSet: {', '.join(self.images)}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reconstruction(Images):
    """A sky with its errors. Images are indexed [y, x], or by HEALPix pixel in RING order."""

    posterior: Posterior
    unit: SkyUnit
    plots: tuple[Plot, ...] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    """The instrument's own, such as "gains", by the ending of their file names."""
    spectra: Mapping[str, Spectrum] = field(default_factory=dict)
    """The polarisation's power spectra: of Q, U and V, or of E and B."""
    observed: Array | None = None
    """True for the pixels that the data cover; None if all are. The sky in the others is the prior's
    guess: it counts towards no flux, and is blank in the files and pictures."""

    def blanked(self, image: Array) -> Array:
        """An image, or a stack of them, with NaN where the sky was not observed."""
        return image if self.observed is None else np.where(self.observed, image, np.nan)

    @property
    def model(self) -> Array:
        return self.posterior.mean

    @property
    def std(self) -> Array:
        return self.posterior.std

    @property
    def lower(self) -> Array:
        return self.posterior.lower

    @property
    def upper(self) -> Array:
        return self.posterior.upper

    @property
    def upper_limit(self) -> Array:
        return self.posterior.upper_limit

    @property
    def diffuse(self) -> Array:
        return self.posterior.diffuse

    @property
    def prior_held(self) -> Array:
        """The part of `model` that lies on scales which no datum sees."""
        held = self.posterior.prior_held
        return np.zeros(self.model.shape) if held is None else held

    @property
    def samples(self) -> Array:
        return self.posterior.samples

    @property
    def spectrum(self) -> Spectrum:
        return self.posterior.spectrum

    @property
    def converged(self) -> bool:
        return bool(self.posterior.converged)

    @cached_property
    def points(self) -> Table:
        """The point sources, brightest first."""
        return catalogue(self.posterior.points, self.geometry, self.unit)

    @cached_property
    def sources(self) -> Table:
        """All that is compact, be it a point or resolved, brightest first."""
        posterior, none = self.posterior, PointSources(*np.zeros((2, 0, 2)), *np.zeros((2, 0)))
        sources = posterior.sources or CompactSources.of(posterior.points or none, 1)
        return source_table(sources, self.geometry, self.unit)

    @property
    def _flux_weights(self) -> Array | float:
        areas = self.geometry.solid_angles() if self.unit.per_steradian and self.geometry else 1.0
        return areas * (1.0 if self.observed is None else self.observed)

    @cached_property
    def _total(self) -> tuple[float, float]:
        return self.posterior.total(self._flux_weights)

    @cached_property
    def total_index(self) -> tuple[float, float] | None:
        """The spectral index of `flux` and its error, if one was fitted."""
        if (index := self.posterior.fields.get(ALPHA)) is None:
            return None
        weights, posterior = self._flux_weights, self.posterior
        return flux_weighted(
            weights * posterior.mean, weights * posterior.deviations, index.mean, index.deviations
        )

    @cached_property
    def total_polarisation(self) -> dict[str, float]:
        """Of `flux`, as `measure` names them. Empty for I alone, and for a sphere: it has no one north."""
        posterior, weights = self.posterior, np.broadcast_to(self._flux_weights, self.model.shape)
        parts: dict[str, Any] = {name: each for name, each in posterior.fields.items() if name in POLARISED}
        planes = {
            name: (each.mean.reshape(1, -1), each.deviations.reshape(len(each.deviations), 1, -1))
            for name, each in (parts | {"I": posterior}).items()
        }
        cards = {name: value for name, (value, _) in self.labels.cards.items()}
        is_flat = not isinstance(self.geometry, HealpixGeometry)
        return (
            of_region(weights.ravel(), planes, cards)
            if parts and is_flat and math.isfinite(self.flux)
            else {}
        )

    @property
    def flux(self) -> float:
        """Of all observed pixels, in `unit.flux`."""
        return self._total[0]

    @property
    def prior_flux(self) -> float:
        """The part of `flux` that the prior holds, and not the data."""
        return float(np.sum(self.prior_held * self._flux_weights))

    @property
    def flux_std(self) -> float:
        return self._total[1]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Result: {self.model.shape}, {with_error(self.flux, self.flux_std, self.unit.flux)}, {state}>"
        )


@dataclass(frozen=True, eq=False)
class Planes:
    """One result a band, on one grid and evenly spaced in frequency. The last one's record is the cube's."""

    planes: tuple[Reconstruction, ...]

    @property
    def converged(self) -> bool:
        return all(plane.converged for plane in self.planes)


Findings: TypeAlias = Images | Planes


def planes_of(outcome: Findings) -> tuple[Images, ...]:
    return outcome.planes if isinstance(outcome, Planes) else (outcome,)


def with_data(results: list[Reconstruction]) -> list[Reconstruction]:
    """Without a cube's blank planes, which no data fell into."""
    return [result for result in results if math.isfinite(result.flux)] or results


def results_of(outcome: Findings) -> list[Reconstruction]:
    return [plane for plane in planes_of(outcome) if isinstance(plane, Reconstruction)]
