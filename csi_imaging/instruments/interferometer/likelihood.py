"""H = ½ Σ w |d − R s|², without the visibilities in the loop.

About an anchor sky a, with δ = s − a and the residual image r = R† W (d − R a),

    χ²(s) = χ²(a) − 2 r·δ + δ·M δ.

For a coplanar array M is a convolution, this is exact, and the anchor stays at zero. With a w-term
the convolution only approximates M, so the anchor follows the sky: a major cycle.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import fft

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.fourier import ACCURACY, ROUGH_ACCURACY
from csi_imaging.instruments.interferometer.gridding import Residual, Spread, grid_data, packed, unpacked
from csi_imaging.instruments.interferometer.metric import InterferometerMetric
from csi_imaging.instruments.interferometer.prediction import Prediction
from csi_imaging.instruments.interferometer.reweighting import NoiseModel, Reweighting, looks_sound, reweigh
from csi_imaging.model.likelihood import Fit, Likelihood, Misfit
from csi_imaging.parallel.stacks import page_out

# The weights are judged once an iteration changes χ² by less than this share, and again only if χ²
# moves by more: each judgement is a pass over the data.
_SETTLED = 0.05
_MOST_REWEIGHTINGS = 4  # Samples near the outliers' threshold could change sides for ever.
# Both in χ² for each measured mode, where 1 is an error as large as the noise's: the w-term that is
# worth modelling, and that of the sky's move which is worth a major cycle.
_W_TERM_MATTERS = 1.0
_ANCHOR_IS_STALE = 0.5
_SMEARING_W_PHASE = 1.0  # Radians at the image's corner.
# In σ: what a major cycle's transforms may miss of the sky's visibilities, all of them together.
_TRANSFORM_ERROR = 0.3
# In weight · |V|² over its median. The short baselines of a resolved source stay well below this.
_ABSURD = 1e6
# The solver divides by χ², which rounding could take to zero for data without noise.
_CHI2_FLOOR = 1e-12


@dataclass
class _Log:
    """χ² at the last revision and at the last judgement of the weights. It only saves passes."""

    seen: float = np.nan
    judged: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class InterferometerLikelihood(Likelihood):
    array: Interferometer
    residual: Residual
    curvature: InterferometerMetric
    rough_flux: float
    noise_model: NoiseModel
    w_term: bool | None = None
    """None: only if it turns out to matter."""
    anchor: Array | None = None
    """None until the w-term is in use."""
    weights: Reweighting = field(default_factory=Reweighting)
    reweightings: int = 0
    _log: _Log = field(default_factory=_Log)
    _last: tuple[Array, float, Array] | None = field(default=None, init=False)
    """A sky with its energy and gradient. The solver asks for the same one several times in a row."""

    noise_scale_is_free = True

    @classmethod
    def of(
        cls,
        array: Interferometer,
        noise_model: NoiseModel | None = None,
        w_term: bool | None = None,
        gridded: tuple[Residual, Spread] | None = None,
    ) -> "InterferometerLikelihood":
        """Grids the data in one pass, unless that was done before."""
        residual, spread = gridded or grid_data(array)
        if not residual.chi2:
            raise all_zero()
        metric = InterferometerMetric(array, spread, residual.weights)
        return cls(
            array, residual, metric, _rough_flux(residual, metric.psf), noise_model or NoiseModel(), w_term
        )

    def screened(self) -> "InterferometerLikelihood":
        """Fit for a start. A w-term that smears sources away would hide the very sky that asks for it."""
        calm = self._without_absurd_values()
        if self.w_term is False or self.array.corner_w_phase < _SMEARING_W_PHASE:
            return calm
        sharp = calm.anchored_at(np.zeros(self.array.sky_shape))
        return replace(sharp, rough_flux=_rough_flux(sharp.residual, sharp.curvature.psf))

    def _without_absurd_values(self) -> "InterferometerLikelihood":
        """No sky explains them, and one of them would set the fit's start and its noise."""
        if not self.noise_model.outliers or self.array.observation.survey.wildest < _ABSURD:
            return self
        empty, only_outliers = np.zeros(self.array.sky_shape), NoiseModel(window_scales=False)
        weights = reweigh(self.array, self.weights, empty, False, only_outliers, _ABSURD / 20)
        if weights is self.weights:
            return self
        calm = self._regridded(weights, None, 1)
        return replace(calm, rough_flux=_rough_flux(calm.residual, calm.curvature.psf))

    def energy(self, sky: Array) -> tuple[float, Array]:
        last = self._last
        if last is None or last[0].dtype != sky.dtype or not np.array_equal(last[0], sky):
            change = sky if self.anchor is None else sky - self.anchor
            gradient = self.curvature.apply(change) - self.residual.image
            gradient.flags.writeable = False
            chi2 = float(self.residual.chi2 + np.vdot(change, gradient - self.residual.image))
            object.__setattr__(self, "_last", last := (sky.copy(), chi2 / 2, gradient))
        return last[1:]

    def metric(self, sky: Array) -> InterferometerMetric:
        page_out(*self.curvature.spread.psfs)  # Few of their values are needed, and seldom.
        return self.curvature

    def misfit(self, sky: Array) -> Misfit:
        return Misfit(max(2 * self.energy(sky)[0], _CHI2_FLOOR * self.residual.chi2), self.residual.count)

    def level(self) -> float:
        return self.rough_flux / math.prod(self.array.grid.shape)

    def unseen_share(self, sky: Array) -> float:
        """What the best of the shortest baselines misses of the brightest pointing's flux."""
        skies = [self.array.band_mean(pointing.seen(sky)) for pointing in self.array.pointings]
        index = int(np.argmax([seen.sum() for seen in skies]))
        seen = self.array.fourier(index).amplitudes(self.curvature.coverages[index].shortest, skies[index])
        return float(max(1 - seen.max() / skies[index].sum(), 0))

    def revised(self, fit: Fit) -> "InterferometerLikelihood":
        if self.needs_major_cycle(fit):
            return self.anchored_at(fit.sky)
        if (weights := self._better_weights(fit)) is not self.weights:
            return self._regridded(weights, None if self.anchor is None else fit.sky, self.reweightings + 1)
        return self

    def annealed(self, fit: Fit) -> "InterferometerLikelihood":
        """A w-term that is left out smears bright sources, and the field would learn to be rough from it."""
        return self.anchored_at(fit.sky) if self.needs_major_cycle(fit) else self

    def anchored_at(self, sky: Array) -> "InterferometerLikelihood":
        """A major cycle: exact at this sky, w-term included."""
        return self._regridded(self.weights, sky, self.reweightings)

    def for_data(self, array: Interferometer, anchor: Array | None) -> "InterferometerLikelihood":
        """For the same visibilities under other gains."""
        weights = replace(self.weights)  # As if they were new, since the gains change them.
        moved = replace(self, array=array)._regridded(weights, anchor, self.reweightings)
        return replace(moved, _log=replace(self._log))

    def for_values(self, array: Interferometer, anchor: Array | None) -> "InterferometerLikelihood":
        """For other values with the same weights."""
        return replace(self, array=array)._regridded(self.weights, anchor, self.reweightings)

    def for_like_weights(self, array: Interferometer, model: Prediction) -> "InterferometerLikelihood":
        """For other values, whose weights differ so little that the metric can stay.

        It is exact at the model's sky, and errs only by that difference times the sky's move from there.
        """
        self._forget_last()
        at_model, sky = grid_data(array, self.weights, model, spread=False)[0], model.sky
        image, chi2 = at_model.image, at_model.chi2
        if not model.w_term:  # The anchor stays at zero.
            seen = self.curvature.apply(sky)
            image, chi2 = image + seen, chi2 + float(np.vdot(sky, 2 * image + seen))
        residual, anchor = replace(self.residual, image=image, chi2=chi2), sky if model.w_term else None
        return replace(self, array=array, residual=residual, anchor=anchor, _log=replace(self._log))

    def needs_major_cycle(self, fit: Fit) -> bool:
        noise = max(fit.measured_modes, 1) / fit.weight_scale
        if self.anchor is not None:
            # The sidelobes of a change carry the w-term of where they fall, even if it lies in the middle.
            change, depth = fit.sky - self.anchor, self.array.grid.depth()
            reach = np.hypot(depth, np.sqrt(np.mean(depth**2)))
            allowed = _ANCHOR_IS_STALE * noise
            return self.chi2_of(change) > allowed and self.w_term_chi2(change, reach) > allowed
        if self.w_term is not None:
            return self.w_term
        return self.w_term_chi2(fit.sky) > _W_TERM_MATTERS * noise

    def w_term_chi2(self, sky: Array, depth: Array | None = None) -> float:
        """About what ignoring the w-term adds to χ²: Σ weight · |2π w · FT(sky · (n − 1))|².

        With w² taken as a fixed share of u² + v², the factor 2πw is a gradient of the image.
        """
        uu, vv, ww = self.array.observation.survey.moments
        depth = self.array.grid.depth() if depth is None else depth
        tilted = sky * (depth / self.array.grid.scale)
        size = float(np.abs(tilted).max()) or 1.0  # Single precision will do, without the sky's unit.
        tilted = np.divide(tilted, size, np.empty(sky.shape, np.float32))
        norms = (self.chi2_of(np.gradient(tilted, axis=axis)) for axis in (-2, -1))
        return float(ww / (uu + vv)) * size**2 * sum(norms)

    def chi2_of(self, change: Array) -> float:
        """Of a change of the sky's visibilities."""
        return float(np.vdot(change, self.curvature.apply(change)))

    def _better_weights(self, fit: Fit) -> Reweighting:
        if self.noise_model == NoiseModel(False, False) or self.reweightings >= _MOST_REWEIGHTINGS:
            return self.weights
        misfit, log = self.misfit(fit.sky), self._log
        settled, judged = (abs(earlier / misfit.chi2 - 1) < _SETTLED for earlier in (log.seen, log.judged))
        log.seen = misfit.chi2
        if judged or not settled:
            return self.weights
        log.judged = misfit.chi2
        leniency, w_term = max(1.0, misfit.count / misfit.chi2 / fit.weight_scale), self.anchor is not None
        if looks_sound(self.array, self.weights, fit.sky, w_term, misfit, leniency):
            return self.weights
        return reweigh(self.array, self.weights, fit.sky, w_term, self.noise_model, leniency)

    def _regridded(
        self, weights: Reweighting, anchor: Array | None, reweightings: int
    ) -> "InterferometerLikelihood":
        new = weights is not self.weights
        model = None if anchor is None else Prediction(self.array, anchor, True, self.accuracy_for(anchor))
        self._forget_last()
        residual, spread = grid_data(self.array, weights, model, spread=new)
        return replace(
            self,
            residual=residual,
            curvature=InterferometerMetric(self.array, spread, residual.weights) if new else self.curvature,
            anchor=anchor,
            weights=weights,
            reweightings=reweightings,
            _log=_Log() if new else replace(self._log),
        )

    def _forget_last(self) -> None:
        """Callers may keep a likelihood long after another has taken its place."""
        object.__setattr__(self, "_last", None)

    def accuracy_for(self, sky: Array) -> float:
        """That a transform of this sky needs."""
        misfit = self.misfit(sky)
        signal_to_noise = np.sqrt(max(self.chi2_of(sky) * misfit.count / misfit.chi2, 1))
        return float(np.clip(_TRANSFORM_ERROR / signal_to_noise, ACCURACY, ROUGH_ACCURACY))

    def gridded(self) -> dict[str, Array]:
        """The part of a `revision` that is left out as long as it follows from the data alone."""
        return packed(self.residual, self.curvature.spread)

    def revision(self) -> dict[str, Array]:
        scales = self.weights.scales
        arrays = {
            "scales": np.array(
                [scales[window] for window in self.array.observation.survey.windows if scales]
            ),
            "outliers": self.weights.outliers,
            "outlier_factors": self.weights.outlier_factors,
            "reweightings": np.array(self.reweightings),
            "log": np.array([self._log.seen, self._log.judged]),
        }
        if self.anchor is not None:
            arrays["anchor"] = self.anchor
        if self.anchor is not None or self.reweightings:
            arrays |= self.gridded()
        return arrays

    def restored(self, revision: dict[str, Array]) -> "InterferometerLikelihood":
        if "image" not in revision:
            return replace(self, _log=_Log(*revision["log"]))
        residual, spread = unpacked(revision)
        same = all(map(np.array_equal, spread.psfs, self.curvature.spread.psfs))
        scales = dict(zip(self.array.observation.survey.windows, revision["scales"], strict=False))
        return replace(
            self,
            residual=residual,
            curvature=self.curvature if same else InterferometerMetric(self.array, spread, residual.weights),
            anchor=revision.get("anchor"),
            weights=Reweighting(scales, revision["outliers"], revision["outlier_factors"]),
            reweightings=int(revision["reweightings"]),
            _log=_Log(*revision["log"]),
        )


def all_zero() -> InputError:
    return InputError("Every visibility is zero", "Choose the column that holds them with --data-column")


def _rough_flux(dirty: Residual, psf: Array) -> float:
    """The dirty image's highest peak under any taper that keeps 1% of the weight.

    Unlike a mean amplitude, it is not raised by the noise of single visibilities.
    """
    image, beam = fft.rfft2(dirty.image.reshape(-1, *psf.shape).sum(axis=0)), fft.rfft2(fft.ifftshift(psf))
    squares = fft.fftfreq(psf.shape[0])[:, None] ** 2 + fft.rfftfreq(psf.shape[1]) ** 2
    peaks = []
    for width in (0, *2.0 ** np.arange(np.log2(min(psf.shape) / 8))):
        taper = np.exp(-2 * (np.pi * width) ** 2 * squares)
        weight = fft.irfft2(beam * taper, psf.shape)[0, 0]
        if weight > 0.01 * dirty.weights.sum():
            peaks.append(np.abs(fft.irfft2(image * taper, psf.shape)).max() / weight)
    return float(max(peaks))
