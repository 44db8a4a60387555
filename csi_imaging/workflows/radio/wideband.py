"""The spectral index in a radio run: a fit begins again if its residuals ask for more spectral terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Band, Image
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior, Progress
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.beams.pointings import across_band, aims_of
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.wideband.misfit import (
    asks_for_order,
    harmless_chi2,
    interpolation_chi2,
)
from csi_imaging.instruments.interferometer.wideband.nodes import FrequencyNodes, Passband
from csi_imaging.journal import note, warn
from csi_imaging.model.likelihood import Fit, JointLikelihood, Likelihood
from csi_imaging.model.planes import OnPlanes, PlaneChoice
from csi_imaging.model.points import Points, point_image
from csi_imaging.model.spectral_index import PowerLaw, spectral_factor
from csi_imaging.quantities import parse_quantity
from csi_imaging.spaces.flat import FlatSpace
from csi_imaging.spaces.points import BandLimitedPoints
from csi_imaging.workflows.radio.memory import check_memory, solver_bytes_a_pixel
from csi_imaging.workflows.radio.options import RadioOptions
from csi_imaging.workflows.radio.setup import Beams, beams_of
from csi_imaging.workflows.run import Run
from csi_imaging.workflows.spectral_index import index_mode

Outcome = TypeVar("Outcome")

_SYNCHROTRON = -0.7
# `Passband.leverage` of the index and the curvature under which a usual one is smaller than bandpass errors.
_NARROW = {1: 0.015, 2: 0.005}
# What the first nodes may miss, times the root of the data's number: 10σ in all, if each datum is at 3σ.
_FIRST_ERROR = 3.0
_MOST_NODES = 8
_SETTLED = 0.05  # A change of χ² in an iteration.
_PREDICTED = 4  # Frequencies that the model is written for.


@dataclass
class SpectralTerms(Exception):
    """Raised when the residuals ask for these."""

    order: int = 0
    """1 is the index, and 2 adds the curvature."""
    nodes: int = 1


@dataclass(frozen=True)
class Wideband:
    """The user's choices."""

    mode: str
    reference: float | None
    cube: bool
    beams: Beams

    @classmethod
    def of(cls, options: RadioOptions, cube: bool) -> "Wideband":
        mode, given = index_mode(options.get("spectral_index")), options.get("reference_frequency")
        reference = None if given is None else parse_quantity(given, "Hz", "--reference-frequency", "1.4GHz")
        if reference is not None and reference <= 0:
            raise InputError("--reference-frequency is not positive", "Write it like 1.4GHz")
        if cube and (mode == "on" or reference):
            raise InputError(
                "A cube's planes get no spectral index",
                "Leave out --channels-out, to fit one across the band",
            )
        if mode == "off" and reference:
            raise InputError("--reference-frequency needs a spectral index", "Leave out --spectral-index off")
        return cls("off" if cube else mode, reference, cube, beams_of(options))

    def fit(
        self, run: Run, array: Interferometer, band: Band, attempt: "Callable[[Run, SpectralSky], Outcome]"
    ) -> Outcome:
        sky = SpectralSky(self, array, band, SpectralTerms())
        if self.reference and not 1 / 10 < self.reference / band.frequency < 10:
            raise InputError(
                f"--reference-frequency is far from the data's {band.frequency / 1e9:.4g} GHz",
                "Give one within a factor of ten, with its unit",
            )
        if self.mode == "on":
            if not sky.passband.leverage(1):
                raise InputError(
                    "A spectral index needs several frequencies, and these data have one",
                    "Select more channels or windows, or leave out --spectral-index on",
                )
            sky = replace(sky, terms=sky.with_order(1))
        if stored := run.recalled("spectral-terms"):
            sky = replace(sky, terms=SpectralTerms(*stored["terms"].tolist()))
        while True:
            order, nodes = astuple(sky.terms)
            if order:
                note(sky.description)
            try:
                return attempt(run.again(f"order{order}-nodes{nodes}") if order else run, sky)
            except SpectralTerms as needed:
                sky = replace(sky, terms=SpectralTerms(needed.order, needed.nodes))
                run.remember("spectral-terms", {"terms": np.array(astuple(needed))})


@dataclass(frozen=True)
class SpectralSky:
    """The sky's spectrum as one fit models it."""

    choices: Wideband
    array: Interferometer
    """Without nodes."""
    data_band: Band
    terms: SpectralTerms

    @cached_property
    def passband(self) -> Passband:
        return Passband.of(self.array.observation.survey)

    @property
    def band(self) -> Band:
        """That the images are labelled with."""
        reference = self.choices.reference if self.terms.order else None
        return replace(self.data_band, frequency=reference) if reference else self.data_band

    @property
    def description(self) -> str:
        asked = self.choices.mode == "on" and self.terms.order == 1
        cause = "As asked" if asked else "The sky changes across the band"
        return (
            f"{cause}: fitting a spectral index{' and its curvature' * (self.terms.order > 1)}, "
            f"with the sky at {self.terms.nodes} frequencies. "
            f"The model is at {self.band.frequency / 1e9:.5g} GHz"
        )

    def array_with_nodes(self, run: Run) -> Interferometer:
        array, count = self.array, self.terms.nodes
        if not self.terms.order:
            return array
        memory = solver_bytes_a_pixel(run.settings.samples, run.threads, 1, self.terms.order, count)
        check_memory(array.grid.shape, memory, announce=True, cure="give --spectral-index off")
        return self.array_at(self.passband.nodes(count))

    def array_at(self, nodes: FrequencyNodes) -> Interferometer:
        """Without an index the sky is seen through the band's mean beam, at any node."""
        array, pointings = self.array, self.array.pointings
        if not self.terms.order:
            pointings = tuple(
                p if p.beam is None else replace(p, beam=np.broadcast_to(p.beam, (len(nodes), *p.shape)))
                for p in pointings
            )
        elif array.has_beam:
            pattern_of = self.choices.beams(aims := aims_of(array.observation.survey))
            pointings = tuple(
                across_band(array.grid, p, aims, pattern_of, nodes.frequencies) for p in pointings
            )
        return replace(array, nodes=nodes, pointings=pointings)

    def with_order(self, order: int) -> SpectralTerms:
        error = _FIRST_ERROR / math.sqrt(self.array.observation.survey.total.count)
        nodes = max(order + 1, self.terms.nodes)
        # At half power, a primary beam steepens the spectrum by 1.4.
        index = 1 + 1.4 * any(p.beam is not None and p.beam.min() < 1 / 2 for p in self.array.pointings)
        while nodes < _MOST_NODES and self.passband.interpolation_error(nodes, index) > error:
            nodes += 1
        return SpectralTerms(order, nodes)

    def model_for(
        self, data: Likelihood, at_reference: Sequence[Likelihood]
    ) -> tuple[Likelihood, PowerLaw | None]:
        """With data on the sky at the reference frequency, which then is a plane behind the nodes."""
        parts, law = [data, *at_reference], None
        if self.terms.order:
            nodes, extra = self.passband.nodes(self.terms.nodes), np.zeros(int(bool(at_reference)))
            offsets = np.r_[np.log(nodes.frequencies / self.band.frequency), extra]
            law = PowerLaw(offsets, np.r_[nodes.weights, extra], _SYNCHROTRON, self.terms.order > 1)
        if law and at_reference:
            own, last = (PlaneChoice(index, len(offsets)) for index in (slice(-1), -1))
            parts = [OnPlanes(data, own), *(OnPlanes(each, last) for each in at_reference)]
        return JointLikelihood(parts) if at_reference else data, law

    def at_nodes(self, planes: Array) -> Array:
        return planes[: self.terms.nodes] if self.terms.order else planes

    def watch(self, data: InterferometerLikelihood, fit: Fit, history: Sequence[Progress]) -> None:
        """Raises `SpectralTerms`. A strong index shows while the weights still anneal."""
        if self.choices.mode == "off":
            return
        fit, order, settled = (
            replace(fit, sky=self.at_nodes(fit.sky)),
            self.terms.order,
            newly_settled(history),
        )
        early = not order and history[-1].annealing
        # First, since what too few nodes miss would pass for curvature.
        may_refine = settled and order and self.terms.nodes < _MOST_NODES
        if may_refine and fit.weight_scale * interpolation_chi2(data, fit.sky) > harmless_chi2(fit):
            raise SpectralTerms(order, self.terms.nodes + 1)
        if (settled or early) and self._asks_for_more(data, fit, thorough=settled):
            raise self.with_order(order + 1)

    def _asks_for_more(self, data: InterferometerLikelihood, fit: Fit, thorough: bool) -> bool:
        order, grid = self.terms.order + 1, data.array.grid
        if order not in _NARROW or self.passband.leverage(order) < _NARROW[order]:
            return False
        space = FlatSpace(grid.shape, padding=1) if thorough else None
        # A w-term that is not modelled yet grows with frequency, and could pass for a spectrum.
        w_terms = [True] if data.anchor is not None else [False, True]
        return all(asks_for_order(data, fit, order, space, w_term) for w_term in w_terms)

    def check(self, data: InterferometerLikelihood, posterior: Posterior) -> None:
        """Says what a finished fit without an index has left out."""
        if self.terms.order:
            return
        if self.choices.reference:
            note("No spectral index was needed, so --reference-frequency has no effect")
        fit = Fit(posterior.fitted, posterior.weight_scale, posterior.history[-1].measured_modes)
        if self.choices.mode == "off" and self._asks_for_more(data, fit, thorough=True):
            cure = "Give more --channels-out, or none" if self.choices.cube else "Give --spectral-index auto"
            warn(
                "The sky changes across the band, and no spectral index was fitted: the image and its flux "
                f"are biased by more than their errors say. {cure}."
            )

    def at(self, posterior: Posterior, frequency: float) -> Array:
        """The sky, with its point sources interpolated exactly."""
        if not self.terms.order:
            return posterior.fitted
        offset, points = math.log(frequency / self.band.frequency), posterior.fitted_points
        sky = posterior.diffuse * spectral_factor(
            {name: f.diffuse for name, f in posterior.fields.items()}, offset
        )
        if points is None or not len(points.flux):
            return sky
        sources = Points(points.positions, points.flux * spectral_factor(points.values, offset))
        return sky + point_image(BandLimitedPoints(sky.shape), sources, sky.shape)

    def models_to_predict(self, posterior: Posterior) -> dict[str, Image]:
        """For equal groups of channels, as WSClean's -channels-out forms them."""
        if not self.terms.order:
            return {}
        channels = np.unique(np.concatenate([w.frequencies for w in self.array.observation.survey.windows]))
        count, images = min(_PREDICTED, len(channels)), {}
        for i, group in enumerate(np.split(channels, np.arange(1, count) * len(channels) // count)):
            band = replace(self.band, frequency=(group[0] + group[-1]) / 2, width=self.band.width / count)
            title = "Sky with band-limited point sources, in a part of the band"
            images[f"predict-{i:04}-model"] = Image(
                self.at(posterior, band.frequency), "Jy/pixel", title, on_show=False, band=band
            )
        return images


def newly_settled(history: Sequence[Progress]) -> bool:
    """Whether χ² has just come to rest, and at another value than when it last did."""
    judged, now = math.nan, False
    for before, step in pairwise(history):
        resting, same = (abs(x / step.reduced_chi2 - 1) < _SETTLED for x in (before.reduced_chi2, judged))
        if now := resting and not same and not step.annealing:
            judged = step.reduced_chi2
    return now
