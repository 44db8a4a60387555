"""What the solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.catalogue import CompactSources
from csi_imaging.model.catalogue import PointSources as PointSources
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.parallel.stacks import streamed
from csi_imaging.spaces.space import Space


@dataclass(frozen=True)
class Progress:
    """One iteration, for a display or a convergence plot."""

    iteration: int
    change: float
    """The run has converged once this stays under `Settings.tolerance` at the data's full weight."""
    weight_scale: float
    annealing: bool
    """The data do not have their full weight yet."""
    reduced_chi2: float
    measured_modes: float
    total: float
    """The sum over the sky's pixels."""
    points: int
    applications: int
    """Of the likelihood's energy or metric, so far."""


@dataclass(frozen=True)
class Spectrum:
    """The power spectrum of the Gaussian field, one entry a band."""

    wavenumber: Array
    power: Array
    """Independent of pixel size and padding."""
    covariance: Array
    """Of ln(power), counting only what the data measured."""
    raw_covariance: Array
    """Of ln(power), as the free energy gives it: too narrow."""
    modes: Array
    """Counted over the sky, without its padding."""
    measured_modes: Array


@dataclass(frozen=True)
class FieldPosterior:
    """A further field. In a pixel with a point source it is the mean of both, weighted by their fluxes."""

    mean: Array
    std: Array
    diffuse: Array
    """`mean` without the point sources."""
    deviations: Array
    """The samples' departures from the mean. They go with the brightness's of the same index."""
    spectrum: Spectrum


@dataclass(frozen=True)
class Posterior:
    """The sky and its errors. Images have the space's shape and include the point sources."""

    mean: Array
    std: Array
    lower: Array
    upper: Array
    """`lower` and `upper` are the 16th and 84th percentiles. An upper limit is never under `std`."""
    diffuse: Array
    """`mean` without the point sources."""
    fitted: Array
    """As the likelihood saw it, with any planes. A source between pixels may need negative weights there."""
    upper_limit: Array
    """True where the data cannot tell a positive sky from zero."""
    samples: Array
    deviations: Array
    """The samples' departures from the mean, linearised. Errors of sums come from these."""
    spectrum: Spectrum
    points: PointSources | None
    """Those that are listed. None if none were sought."""
    likelihood: Likelihood
    """As last revised."""
    weight_scale: float
    """The factor found for the likelihood's weights: stated noise variance over true."""
    converged: bool
    history: tuple[Progress, ...]
    fields: Mapping[str, FieldPosterior] = field(default_factory=dict)
    """The sky model's, by name."""
    space: Space | None = None
    resolution: float = 1.0
    """The standard deviation, in pixels, of a Gaussian that is like the data's image of a point."""
    prior_held: Array | None = None
    """The part of `mean` that lies on scales which no datum sees. None if there is none."""
    fitted_points: PointSources | None = None
    """`points`, and those too faint to list. The images hold them all."""
    sources: CompactSources | None = None
    """All that is compact, whichever part of the model holds it."""

    def total(self, weights: Array | float = 1.0) -> tuple[float, float]:
        """The weighted sum of the sky's pixels and its error, with their correlations."""
        sums = np.array([np.sum(each * weights, dtype=float) for each in streamed(self.deviations)])
        return float(np.sum(self.mean * weights)), float(np.sqrt(np.mean(sums**2)))


def flux_weighted(
    flux: Array, flux_deviations: Array, values: Array, deviations: Array
) -> tuple[float, float]:
    """A field's mean over some pixels, weighted by their fluxes, and its error with all correlations.

    For a spectral index, that is the index of the summed flux.
    """
    mean = float(np.sum(flux * values) / flux.sum())
    changes = [
        np.sum(a * (values - mean) + flux * b) for a, b in zip(flux_deviations, deviations, strict=True)
    ]
    return mean, float(np.sqrt(np.mean(np.square(changes))) / abs(flux.sum()))
