"""`map --stokes`: Q, U and V beside a map of I."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import HealpixGeometry, MapGrid, same_pixels
from csi_imaging.data.labels import Image
from csi_imaging.data.psf import GaussianPsf, Psf
from csi_imaging.data.sky_map import SkyMap
from csi_imaging.data.stokes import STOKES, iau_sign
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import FieldPosterior, Posterior, Spectrum
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.instruments.spin_maps import SpinLikelihood, SpinTransform
from csi_imaging.instruments.stokes import StokesLikelihood
from csi_imaging.io.stokes_maps import read_stokes_maps
from csi_imaging.journal import note, warn
from csi_imaging.model.polarisation.sky import PolarisedSky
from csi_imaging.model.sky import Field, OwnPlanes
from csi_imaging.products.polarisation.images import DETECTED, polarisation_images
from csi_imaging.products.result import Result
from csi_imaging.spaces.sphere import SphereSpace
from csi_imaging.workflows.maps.grids import geometry_of, point_shape_on, solve_on, space_on
from csi_imaging.workflows.maps.inputs import Loader, framed, is_value
from csi_imaging.workflows.polarisation import with_polarisation
from csi_imaging.workflows.run import Run

POOR_FIT = 1.5
"""The reduced χ² above which the stated noise cannot be all there is."""
_POOLING = 2.0  # Pixels over which the samples' variances of Q and U are averaged on the sphere.
# At a mask's edge E and B can stand in for each other, and only the prior parts them. A solve sees that late.
_TIGHTER = 10.0
_CURE = "Give a cube with a STOKES axis, a HEALPix table with columns for I, Q and U, or --stokes I"


def _by_parameter(loader: Loader, given: Any, name: str) -> tuple[dict[str, SkyMap], str]:
    if isinstance(given, str | PathLike):
        maps, convention = read_stokes_maps(Path(given))
    else:
        stacked = isinstance(given, np.ndarray | Sequence) and len(given) in (3, 4) and np.ndim(given[0])
        planes = zip(STOKES, given, strict=False) if stacked else ()
        maps, convention = {stokes: loader.map(plane, f"{stokes} {name}") for stokes, plane in planes}, ""
    return {stokes: framed(each, loader.frame) for stokes, each in maps.items()}, convention


@dataclass(frozen=True)
class StokesMaps:
    maps: Mapping[str, SkyMap]
    noises: Mapping[str, Any]
    """As the option gives them, or maps."""
    convention: str

    @classmethod
    def of(cls, loader: Loader, data: Any, noise: Any, parameters: str) -> "StokesMaps":
        wanted, (maps, convention) = "I" + parameters, _by_parameter(loader, data, "data")
        if missing := [name for name in wanted if name not in maps]:
            raise InputError(f"The map holds no Stokes {', '.join(missing)}", _CURE)
        grid = maps["I"].grid
        if not all(
            same_pixels(maps[name].grid, grid) and maps[name].unit == maps["I"].unit for name in wanted
        ):
            raise InputError("The Stokes parameters differ in their pixels or units", "Give them alike")
        if not convention:
            convention = "COSMO" if isinstance(grid, HealpixGeometry) else "IAU"
            note(f"No POLCCONV is stated, so U is taken to have the usual sign of such maps: {convention}")
        noises = {} if noise is None or is_value(noise) else _by_parameter(loader, noise, "noise")[0]
        if "Q" in noises and (missing := [name for name in wanted if name not in noises]):
            raise InputError(f"--noise holds no Stokes {', '.join(missing)}", "Give one map, or one for each")
        own = {name: noises[name] if "Q" in noises else noise for name in wanted}
        return cls({name: maps[name] for name in wanted}, own, convention)


class PolarisedMap:
    """A flat, positive sky bounds its polarisation. Otherwise Q, U and V know nothing of I."""

    def __init__(
        self, grid: MapGrid, data: Mapping[str, MapLikelihood], psf: Psf | None, convention: str
    ) -> None:
        self.grid, self.data, self.psf, self.convention = grid, data, psf, convention
        self.parameters = "".join(data)[1:]
        self._sky: PolarisedSky | None = None
        self._fields: dict[str, FieldPosterior] = {}
        self._spectra: dict[str, Spectrum] = {}
        self._fits: dict[str, tuple[Array, float]] = {}
        """Each parameter through the beam, and the factor on its weights."""

    def solve(self, run: Run) -> Posterior:
        """Its fitted sky is Stokes I."""
        spherical, intensity = isinstance(self.grid, HealpixGeometry), self.data["I"]
        if run.settings.sky == "lognormal" and not spherical:
            return self._jointly(run)
        posterior = solve_on(run, self.grid, intensity, [intensity.beam])
        others = [self._spin(run)] if spherical else []
        others += [self._scalar(run, name) for name in self.parameters if name not in self._fields]
        return replace(posterior, converged=all(each.converged for each in (posterior, *others)))

    def _jointly(self, run: Run) -> Posterior:
        parts, self._sky = tuple(self.data.values()), PolarisedSky(self.parameters, "".join(self.data))
        joint = StokesLikelihood(
            parts, tuple(range(len(parts))), (1.0,) * len(parts), run.settings.learn_noise
        )
        space, shape = space_on(self.grid, parts[0]), point_shape_on(self.grid, [parts[0].beam])
        posterior = run.solve(space, joint, geometry_of(self.grid), shape, sky_model=self._sky)
        assert isinstance(posterior.likelihood, StokesLikelihood)
        for name, plane, factor in zip(
            self.data, posterior.fitted, posterior.likelihood.factors, strict=True
        ):
            self._fits[name] = parts[0].beam.apply(plane), posterior.weight_scale * factor
        return replace(posterior, fitted=posterior.fitted[0])

    def _scalar(self, run: Run, name: str) -> Posterior:
        note(f"Stokes {name}")
        data = self.data[name]
        found = run.for_signed_field(name).solve(space_on(self.grid, data), data, None, None)
        self._fields[name] = FieldPosterior(
            found.mean, found.std, found.mean, found.deviations, found.spectrum
        )
        self._fits[name], self._spectra[name] = (
            (data.beam.apply(found.fitted), found.weight_scale),
            found.spectrum,
        )
        return found

    def _spin(self, run: Run) -> Posterior:
        assert isinstance(self.grid, HealpixGeometry)
        note("Stokes Q and U, as E and B modes")
        space, (q, u) = SphereSpace(self.grid.nside), (self.data[name] for name in "QU")
        degrees, signs = np.arange(space.lmax + 1), np.array([[1.0], [-iau_sign(self.convention)]])
        if isinstance(self.psf, GaussianPsf):
            beam = np.exp(-(degrees * (degrees + 1) - 4).clip(0) * self.psf.sigma**2 / 2)
        else:  # The first coefficients are those of m = 0.
            beam = np.sqrt(np.broadcast_to(q.beam.power(space), space.wavenumber.shape)[: len(degrees)])
        blurred, sharp = (SpinTransform(space.nside, each) for each in (beam, np.ones(len(beam))))
        data = SpinLikelihood(
            signs * [q.data, u.data], np.array([q.weight, u.weight]), blurred, q.noise_scale_is_free
        )
        sky = OwnPlanes([Field("B", std=0.5)])
        own = run.for_signed_field("EB")
        own.settings = replace(own.settings, tolerance=own.settings.tolerance / _TIGHTER)
        found = own.solve(space, data, None, None, sky_model=sky)

        level, b_modes = data.level(), found.fields["B"]
        pairs = zip(found.deviations, level * b_modes.deviations, strict=True)
        deviations = np.array([signs * sharp.apply(np.array(pair, float)) for pair in pairs], np.float32)
        means, expected = signs * sharp.apply(found.fitted), signs * blurred.apply(found.fitted)
        b_spectrum = replace(b_modes.spectrum, power=level**2 * b_modes.spectrum.power)
        self._spectra |= {"E": _from_quadrupole(found.spectrum), "B": _from_quadrupole(b_spectrum)}
        for row, name in enumerate("QU"):
            std = _pooled_std(space, deviations[:, row], self.data[name].weight)
            self._fields[name] = FieldPosterior(
                means[row], std, means[row], deviations[:, row], self._spectra["E"]
            )
            self._fits[name] = expected[row], found.weight_scale
        return found

    def added_to(self, result: Result, factor: float) -> Result:
        """`factor` leads from the map's unit to the sky's."""
        if self._sky:
            result = with_polarisation(result, self._sky, point_shape_on(self.grid, [self.data["I"].beam]))
        else:
            result = self._with_own_fields(result)
        images, noise = dict(result.images), {}
        images["angle"] = replace(images["angle"], data=iau_sign(self.convention) * images["angle"].data)
        for name in self.parameters:
            data, (expected, scale) = self.data[name], self._fits[name]
            pulls = np.where(data.used, (data.data - expected) * np.sqrt(scale * data.weight), np.nan)
            images[f"{name}-residual"] = Image(
                pulls, "", f"Residual of Stokes {name} over noise", stokes=name
            )
            noise[name] = float(np.mean(scale * data.weight[data.used]) ** -0.5 / factor)
            if not data.noise_scale_is_free and np.nanmean(pulls**2) > POOR_FIT:
                warn("The polarisation's residual is larger than --noise says. Check that, and --beam.")
        cards = {
            **result.labels.cards,
            "POLCCONV": (self.convention, "the sign of Stokes U, as in the input"),
        }
        record = replace(result.record, details={**result.record.details, "stokes_noise": noise})
        return replace(result, images=images, labels=replace(result.labels, cards=cards), record=record)

    def _with_own_fields(self, result: Result) -> Result:
        fields, q, u = self._fields, self._fields["Q"], self._fields["U"]
        intensity = np.where(result.model > DETECTED * result.std, result.model, np.nan)
        shares = q.mean / intensity, u.mean / intensity
        errors = [
            np.hypot(own.std, share * result.std) / intensity
            for own, share in zip((q, u), shares, strict=True)
        ]
        fractions = *shares, errors[0], errors[1]
        images = polarisation_images(fields, result.unit.pixel, fractions, (q.mean, u.mean, q.std, u.std))
        posterior = replace(result.posterior, fields=fields)
        return replace(result, posterior=posterior, images={**result.images, **images}, spectra=self._spectra)


def _pooled_std(space: SphereSpace, deviations: Array, weight: Array) -> Array:
    """The samples', averaged in the logarithm over neighbours that are masked, or unmasked, alike."""
    count, pooled = len(deviations), np.zeros(space.shape)
    logs = np.log(np.mean(deviations.astype(float) ** 2, axis=0) + np.finfo(float).tiny)
    for alike in filter(np.any, (weight > 0, weight == 0)):
        mean, near = logs[alike].mean(), space.blur(alike.astype(float), _POOLING)
        pooled[alike] = (mean + space.blur(alike * (logs - mean), _POOLING) / near.clip(0.05))[alike]
    return np.exp((pooled + 1 / count + 1 / (3 * count**2)) / 2)  # The mean of ln(χ²/n) is that far below 0.


def _from_quadrupole(spectrum: Spectrum) -> Spectrum:
    """Without the bands that hold no mode of a spin-2 field."""
    kept = np.flatnonzero(spectrum.wavenumber > 1.5)
    return Spectrum(**{name: x[np.ix_(*[kept] * x.ndim)] for name, x in vars(spectrum).items()})
