"""What a workflow returns."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from astropy.table import Table

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import Geometry
from csi_imaging.data.labels import Image, Labels, Plot, SkyUnit
from csi_imaging.free.posterior import Posterior, Spectrum
from csi_imaging.products.catalogue import catalogue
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


class Writable:
    @property
    def summary(self) -> dict[str, Any]:
        """What NAME-summary.json holds."""
        from csi_imaging.products.summary import summarise

        return summarise(self)

    def write(self, name: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Writes NAME-model.fits and its fellows, all or none, and returns their paths."""
        from csi_imaging.products.outputs import write

        return write(self, os.fspath(name), overwrite)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ImageSet(Writable):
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
class Result(ImageSet):
    """A sky with its errors. Images are indexed [y, x], or by HEALPix pixel in RING order."""

    posterior: Posterior
    unit: SkyUnit
    plots: tuple[Plot, ...] = ()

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
    def _total(self) -> tuple[float, float]:
        if self.unit.per_steradian and self.geometry is not None:
            return self.posterior.total(self.geometry.solid_angles())
        return self.posterior.total()

    @property
    def flux(self) -> float:
        """Of the whole image, in `unit.flux`."""
        return self._total[0]

    @property
    def flux_std(self) -> float:
        return self._total[1]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Result: {self.model.shape}, {with_error(self.flux, self.flux_std, self.unit.flux)}, {state}>"
        )


@dataclass(frozen=True, eq=False)
class Cube(Writable):
    """One result a band, on one grid and evenly spaced in frequency. The last one's record is the cube's."""

    planes: tuple[Result, ...]

    @property
    def converged(self) -> bool:
        return all(plane.converged for plane in self.planes)


def planes_of(outcome: Writable) -> tuple[ImageSet, ...]:
    if isinstance(outcome, Cube):
        return outcome.planes
    assert isinstance(outcome, ImageSet)
    return (outcome,)


def with_data(results: list[Result]) -> list[Result]:
    """Without a cube's blank planes, which no data fell into."""
    return [result for result in results if math.isfinite(result.flux)] or results


def results_of(outcome: Writable) -> list[Result]:
    return [plane for plane in planes_of(outcome) if isinstance(plane, Result)]
