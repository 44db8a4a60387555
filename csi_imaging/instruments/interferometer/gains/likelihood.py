"""The likelihood of the sky with the gains unknown.

Few data are held, and the gains are marginalised at each step (`joint`). Many are streamed: gains and sky
are fitted in turn, and the gains' uncertainty enters the final samples (`errors`).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array, prefixed, unprefixed
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.gains.calibrated import Sites, calibrated
from csi_imaging.instruments.interferometer.gains.errors import (
    Coupling,
    Covariance,
    coupled_images,
    further_step,
    gauge_images,
)
from csi_imaging.instruments.interferometer.gains.joint import Held, Joint
from csi_imaging.instruments.interferometer.gains.lattice import Lattice
from csi_imaging.instruments.interferometer.gains.reference import aligned_phases, shift_to_middle
from csi_imaging.instruments.interferometer.gains.solution import Gains
from csi_imaging.instruments.interferometer.gains.sums import AMPLITUDE, PHASE, Share, Sums, share_of
from csi_imaging.instruments.interferometer.gains.watch import OffCentre
from csi_imaging.instruments.interferometer.gridding import Weights
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.prediction import Prediction
from csi_imaging.model.likelihood import Fit, Likelihood, Misfit
from csi_imaging.model.metric import Metric

MOST_HELD = 40_000  # Visibilities. Five times as many if they have no phase reference.
_AT_REST = 0.02  # χ² for each measured mode of the sky: a move of the gains that is not worth making.
_LIKE_WEIGHTS = 0.02  # The rms change of the calibrated weights up to which their PSF is not made anew.
_TEMPERED = 0.3  # In ln of the weights' scale.
_SHAPED = 10  # Measured modes. With fewer, the sky is still the uniform start.
_PHASED = 0.03  # Radians that the phases may still move when the amplitudes are freed.
_MOST_LEARNINGS = 15  # The priors lie on a grid, and could swing between two of its points for ever.


def streamed_sums(
    array: Interferometer, lattice: Lattice, weigh: Weights, sites: Sites, sky: Prediction
) -> Sums:
    """One pass over the uncalibrated data."""

    def share(batch: Batch) -> Share:
        model = sites.model(batch.samples, sky(batch))
        return share_of(lattice.cells_of(batch.samples), batch.samples, weigh(batch), model)

    return Sums.of(lattice, array.each_batch(share))


def _weighted_covariance(fit: Fit) -> Covariance | None:
    covariance = fit.covariance
    return covariance and (lambda image: fit.weight_scale * covariance(image))


@dataclass(frozen=True, eq=False, repr=False)
class SelfCalibrated(Likelihood):
    raw: Interferometer
    plain: InterferometerLikelihood
    """Of the data as `gains` calibrate them."""
    gains: Gains
    sites: Sites
    amplitudes: bool
    """They are to be fitted, once the phases have settled."""
    referenced: bool
    earlier_scale: float
    """The solver's weights in the fit that centred the source. Zero if there was none."""
    held: Held | None
    sky: Array | None = None
    """The one that the gains were last fitted to. Until there is one, they are taken for known."""
    offset: float = 0.0
    """χ² less that of `plain`, whose data the coherence has scaled."""
    learnings: int = 0
    tempering: float = 1.0
    """The solver's weights over those that χ² asks for."""
    gridded_factors: Array | None = None
    """The gains' factors on the weights when `plain`'s metric was made. None if they are the present ones."""

    noise_scale_is_free = True

    @property
    def blind(self) -> bool:
        """The first gains came from no sky, and `revised` may raise `OffCentre`."""
        return not self.referenced and not self.earlier_scale

    @property
    def provisional(self) -> bool:
        """The residuals still hold errors that the gains will take up."""
        return self.sky is None or self._awaits(self.gains)

    @cached_property
    def joint(self) -> Joint | None:
        if self.held is None or self.sky is None:
            return None
        weights = np.concatenate([self.plain.weights(batch) for batch in self.held.batches])
        return Joint(
            self.held, weights, self.gains.tempered(self.tempering), self.sky, self.plain.anchor is not None
        )

    @cached_property
    def _metric(self) -> Metric:
        return self.plain.curvature if self.joint is None else self.joint.metric(self.plain.curvature)

    def energy(self, sky: Array) -> tuple[float, Array]:
        return self.plain.energy(sky) if self.joint is None else self.joint.at(sky)[2:]

    def metric(self, sky: Array) -> Metric:
        return self._metric

    def misfit(self, sky: Array) -> Misfit:
        plain = self.plain.misfit(sky)
        chi2 = plain.chi2 + self.offset
        if self.joint is not None:
            sums, gains = self.joint.at(sky)[:2]
            chi2 = float(np.sum(gains.floor_factors * sums.chi2(gains.baselines))) / 2
        return Misfit(max(chi2, 1e-12 * self.plain.residual.chi2), plain.count - round(self.gains.measured))

    def level(self) -> float:
        return self.plain.level()

    def unseen_share(self, sky: Array) -> float:
        return self.plain.unseen_share(sky)

    def prediction(self, sky: Array, w_term: bool) -> Prediction:
        return Prediction(self.raw, sky, w_term, self.plain.accuracy_for(sky)).kept()

    def sums(self, model: Prediction) -> Sums:
        return streamed_sums(self.raw, self.gains.lattice, self.plain.weights, self.sites, model)

    def _refitted(self, model: Prediction) -> tuple[Sums, Gains]:
        if self.joint is not None and self.joint.w_term == model.w_term:
            sums = self.joint.at(model.sky)[0]
        else:
            sums = self.sums(model)
        return sums, self.gains.fitted(sums, self.gains.gauges(sums))

    def annealed(self, fit: Fit) -> Likelihood:
        """A crude sky would only spoil gains that came from a better one."""
        crude = fit.measured_modes < _SHAPED if self.blind else fit.weight_scale < self.earlier_scale / 6
        if self.sky is None and (self.referenced or crude):
            return self
        sums, gains = self._refitted(model := self.prediction(fit.sky, self.plain.anchor is not None))
        return self._with(
            gains.with_noise(sums, bool(self.learnings), not self._awaits(gains)), sums, fit, model
        )

    def revised(self, fit: Fit) -> Likelihood:
        w_term = self.plain.anchor is not None or self.plain.needs_major_cycle(fit)
        sums, gains = self._refitted(model := self.prediction(fit.sky, w_term))
        waiting = self._awaits(gains)
        learning = self.learnings < _MOST_LEARNINGS
        # Freed any earlier, they would take up the coherence that the phases have yet to restore.
        if waiting and (not learning or gains.distance(self.gains, sums) < _PHASED**2 * sums.power.sum()):
            gains = gains.with_amplitudes()
            gains = gains.fitted(sums, gains.gauges(sums))
        gains = gains.with_noise(sums, thorough=True, floored=not self._awaits(gains))
        if learning:
            gains = gains.unwrapped(sums).with_learned_priors(sums, self.referenced)
        gains = gains.fitted(sums, gains.gauges(sums))
        for sign in replace(self, gains=gains).centred:
            gains = gains.centred(sums, sign)

        moved = fit.weight_scale * gains.distance(self.gains, sums) / max(fit.measured_modes, 1)
        following = self
        stale = abs(np.log(self._tempering(fit, gains) / self.tempering)) > _TEMPERED
        if waiting or self.sky is None or moved > _AT_REST or stale:
            if self.held is None and not waiting:
                gains = self._ahead(gains, sums, fit, model)
            following = replace(self._with(gains, sums, fit, model), learnings=self.learnings + 1)
        if self.blind and not waiting and (following is self or self.learnings >= _MOST_LEARNINGS):
            self._demand_centre(gains, fit, w_term)
        plain = following.plain.revised(fit)
        if plain.curvature is not following.plain.curvature:
            following = replace(following, gridded_factors=None)
        return following if plain is following.plain else replace(following, plain=plain)

    def _demand_centre(self, gains: Gains, fit: Fit, w_term: bool) -> None:
        if (shift := shift_to_middle(self.raw, fit.sky)).any():
            sums = self.sums(self.prediction(np.roll(fit.sky, shift, axis=(-2, -1)), w_term))
            phases = aligned_phases(gains.floor_factors * np.abs(gains.baselines) * sums.product)
            raise OffCentre(gains.moved_to(PHASE, phases), fit.weight_scale)

    def _awaits(self, gains: Gains) -> bool:
        """Whether the amplitudes are yet to be freed."""
        return self.amplitudes and AMPLITUDE not in gains.terms

    def _ahead(self, gains: Gains, sums: Sums, fit: Fit, model: Prediction) -> Gains:
        """Where gains and sky would meet. Fitted in turn, they would creep there."""
        if (covariance := _weighted_covariance(fit)) is None:
            return gains
        array = calibrated(self.raw, gains, self.sites)
        coupling = Coupling(array, self.plain.weights, gains, sums, model.without_w_term())
        return gains.stepped(further_step(coupling, covariance, gains.step_from(self.gains)))

    def _with(self, gains: Gains, sums: Sums, fit: Fit, model: Prediction) -> "SelfCalibrated":
        sky, array = fit.sky, calibrated(self.raw, gains, self.sites)
        gridded = self.gains.weight_factors if self.gridded_factors is None else self.gridded_factors
        change = np.vdot(sums.power, np.log(gains.weight_factors / gridded) ** 2)
        if like := self.held is None and change < _LIKE_WEIGHTS**2 * sums.power.sum():
            plain = self.plain.for_like_weights(array, model)
        else:
            plain = self.plain.for_data(array, sky if model.w_term else None)
        chi2 = float(np.sum(gains.floor_factors * sums.chi2(gains.baselines))) / 2
        return replace(
            self,
            plain=plain,
            gains=gains,
            sky=sky,
            offset=chi2 - plain.misfit(sky).chi2,
            tempering=self._tempering(fit, gains),
            gridded_factors=gridded if like else None,
        )

    def _tempering(self, fit: Fit, gains: Gains) -> float:
        return min(fit.weight_scale / gains.weight_scale, 1.0) if self.held else 1.0

    def coupling(self, sky: Array) -> Coupling:
        model = self.prediction(sky, False)
        return Coupling(self.plain.array, self.plain.weights, self.gains, self.sums(model), model)

    def error_modes(self, fit: Fit) -> list[Array]:
        coupling, modes = self.coupling(fit.sky), []
        if self.centred:  # These errors do not grow as the solver's weights fall.
            modes += list(
                gauge_images(coupling, self.centred) * (fit.weight_scale / self.gains.weight_scale) ** 0.5
            )
        if self.joint is None and (covariance := _weighted_covariance(fit)):
            modes += list(coupled_images(coupling, covariance))
        return modes

    @property
    def centred(self) -> list[int]:
        """The terms whose mean is that of the input."""
        return [sign for sign in self.gains.pinned if self.referenced or sign != PHASE]

    def revision(self) -> dict[str, Array]:
        arrays = prefixed("gains.", self.gains.to_arrays()) | prefixed("plain.", self.plain.revision())
        arrays |= {"offset": np.array(self.offset), "learnings": np.array(self.learnings)}
        arrays["tempering"] = np.array(self.tempering)
        if self.gridded_factors is not None:
            arrays |= prefixed("plain.", self.plain.gridded()) | {"gridded_factors": self.gridded_factors}
        return arrays if self.sky is None else arrays | {"sky": self.sky}

    def restored(self, revision: dict[str, Array]) -> Likelihood:
        gains = Gains.from_arrays(self.gains.lattice, unprefixed("gains.", revision))
        array, stored = calibrated(self.raw, gains, self.sites), unprefixed("plain.", revision)
        plain = replace(self.plain, array=array).restored(stored)
        return replace(
            self,
            plain=plain if "image" in stored else plain.for_data(array, None),
            gains=gains,
            sky=revision.get("sky"),
            gridded_factors=revision.get("gridded_factors"),
            offset=float(revision["offset"]),
            tempering=float(revision["tempering"]),
            learnings=int(revision["learnings"]),
        )
