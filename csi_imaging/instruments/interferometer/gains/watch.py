"""The fit without gains, which ends as soon as its residuals call for them."""

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.instruments.interferometer.gains.diagnosis import antenna_excess
from csi_imaging.instruments.interferometer.gains.lattice import Lattice, Sharing
from csi_imaging.instruments.interferometer.gains.reference import first_model
from csi_imaging.instruments.interferometer.gains.sums import Sums, share_of
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.model.likelihood import Fit

if TYPE_CHECKING:
    from csi_imaging.instruments.interferometer.gains.solution import Gains

# The residuals are judged once an iteration changes χ² by less than this share, and again if it moves more.
_SETTLED = 0.05
_EXCERPT, _EXCERPT_SHARE, _LARGEST_EXCERPT = 100_000, 0.05, 1_000_000


@dataclass
class GainsNeeded(Exception):
    sky: Array | None
    """For the first gains. None if the phases do not tell where the source is."""
    w_term: bool
    measured_modes: float
    weight_scale: float
    """From χ²."""


@dataclass
class OffCentre(Exception):
    """A fit with no phase reference has found its source, and can begin again from gains that centre it."""

    gains: "Gains"
    weight_scale: float


@dataclass(frozen=True, eq=False, repr=False)
class WatchedLikelihood(InterferometerLikelihood):
    """`revised` raises `GainsNeeded`."""

    demanded: bool = False
    """Whatever the residuals show."""
    _chi2: Array = field(default_factory=lambda: np.full(2, np.nan))
    """At the last revision, and when the residuals were last judged."""

    @classmethod
    def over(cls, plain: InterferometerLikelihood, demanded: bool) -> "WatchedLikelihood":
        return cls(**{f.name: getattr(plain, f.name) for f in fields(plain) if f.init}, demanded=demanded)

    def revised(self, fit: Fit) -> InterferometerLikelihood:
        chi2 = self.misfit(fit.sky).chi2
        settled, judged = np.abs(self._chi2 / chi2 - 1) < _SETTLED
        self._chi2[0] = chi2
        if settled and not judged and (self.anchor is not None or not self.needs_major_cycle(fit)):
            self._chi2[1], w_term = chi2, self.anchor is not None
            shown = self._shows_gains(fit)
            model = first_model(self.array, fit.sky, w_term, shown)
            if shown or self.demanded or model is None:
                raise GainsNeeded(model, w_term, fit.measured_modes, self.residual.count / chi2)
        return super().revised(fit)

    def _shows_gains(self, fit: Fit) -> bool:
        """If they add more to χ² than the sky has measured modes, they rival the noise in the image."""
        array, misfit = self.array, self.misfit(fit.sky)
        whole = misfit.count // 2
        size = int(np.clip(_EXCERPT_SHARE * whole, _EXCERPT, _LARGEST_EXCERPT))
        chunks = list(array.observation.excerpt(size))
        lattice, shares, taken = Lattice.of(array.observation, Sharing.ALL, chunks), [], 0
        for batch in array.batches_of(chunks):
            samples, model = batch.samples, array.predict(batch, fit.sky, self.anchor is not None, 1e-5)
            weights = self.weights.of_excerpt(samples, model, whole) * (misfit.count / misfit.chi2)
            shares.append(share_of(lattice.cells_of(samples), samples, weights, model))
            taken += len(samples)
        sums = Sums.of(lattice, shares)
        excess = antenna_excess((sums.product - sums.power)[None], sums.power[None])
        return excess * whole > fit.measured_modes * taken

    def revision(self) -> dict[str, Array]:
        return super().revision() | {"watched": self._chi2.copy()}

    def restored(self, revision: dict[str, Array]) -> InterferometerLikelihood:
        watched = replace(self, _chi2=revision.get("watched", self._chi2).copy())
        return InterferometerLikelihood.restored(watched, revision)
