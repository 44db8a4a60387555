"""What the overview and the report show of a result. A further map or plot is added here."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from astropy.coordinates import SkyCoord

from csi_imaging.arrays import Array
from csi_imaging.data.geometry import FlatGeometry, Geometry, HealpixGeometry
from csi_imaging.data.labels import Plot, Series
from csi_imaging.products.findings import Reconstruction
from csi_imaging.products.pictures.maps import Map, binned
from csi_imaging.products.pictures.scales import (
    UNCERTAINTY,
    ColourScale,
    bright_scale,
    plain_scale,
    signed_scale,
)
from csi_imaging.products.polarisation.views import polarisation_maps, polarisation_spectra
from csi_imaging.quantities import format_angle
from csi_imaging.wording import count, position_decimals

DATA_IMAGES = ("dirty", "counts", "data")
_MOST_RINGS = 60  # More would hide the sky.


@dataclass(frozen=True)
class Views:
    title: str
    subtitle: str
    lead: Reconstruction
    """The result, or a cube's brightest plane."""
    maps: Mapping[str, Map | Plot]
    """Under "sky", "std", "significance" and the names of the instrument's images. A 1-D sky has plots."""
    spectrum: Plot
    plots: tuple[Plot, ...]

    @property
    def at_a_glance(self) -> list[str]:
        """The maps of the overview."""
        data = [name for name in DATA_IMAGES if name in self.maps][:1]
        last = next((name for name in ("polarisation", "alpha") if name in self.maps), "significance")
        return [name for name in (*data, "sky", "std", "residual", last) if name in self.maps]


def views_of(results: list[Reconstruction], name: str) -> Views:
    """A cube is shown by its mean over the planes."""
    lead = max(results, key=lambda result: abs(result.flux))
    is_curve = lead.model.ndim == 1 and lead.geometry is None
    return Views(
        title=lead.labels.source.strip() or name,
        subtitle=" · ".join(filter(None, _facts(results))),
        lead=lead,
        maps=_curves(lead) if is_curve else _maps(results, lead),
        spectrum=_spectrum(lead),
        plots=(*polarisation_spectra(lead), *_cube_plots(results), *lead.plots, *_convergence(lead)),
    )


def grid_facts(geometry: Geometry | None, shape: tuple[int, ...]) -> list[str]:
    if isinstance(geometry, HealpixGeometry):
        return [f"HEALPix nside {geometry.nside}"]
    size = " × ".join(map(str, shape[::-1]))
    if not isinstance(geometry, FlatGeometry):
        return [f"{size} pixels"]
    wcs = geometry.wcs
    centre = wcs.pixel_to_world_values(shape[1] // 2, shape[0] // 2)
    decimals = position_decimals(np.degrees(min(geometry.spacing)))
    place = f"{centre[wcs.wcs.lng]:.{decimals}f}°, {centre[wcs.wcs.lat]:+.{decimals}f}°".replace("-", "−")
    pixel = re.sub(r"(?<=\d)(?=[a-z]+$)", " ", format_angle(geometry.spacing[1]))
    system = "Galactic" if geometry.frame.name == "galactic" else geometry.frame.name.upper()
    return [f"{size} pixels of {pixel}", f"central pixel at {place} ({system})"]


def _facts(results: list[Reconstruction]) -> list[str]:
    first, bands = results[0], [result.labels.band for result in results if result.labels.band]
    return [
        " ".join(dict.fromkeys([first.labels.telescope, first.labels.instrument])).strip(),
        f"{np.mean([band.frequency for band in bands]) / 1e9:.5g} GHz" if bands else "",
        f"mean of {len(results)} planes" if len(results) > 1 else "",
        *grid_facts(first.geometry, first.model.shape),
    ]


def _maps(results: list[Reconstruction], lead: Reconstruction) -> dict[str, Map]:
    def mean(part: Callable[[Reconstruction], Array]) -> Array:
        return binned(sum(part(result) / len(results) for result in results), lead.geometry)  # type: ignore[arg-type]

    sky, unit = mean(lambda result: result.blanked(result.model)), lead.unit.pixel
    std = np.sqrt(mean(lambda result: np.square(result.blanked(result.std), dtype=float)) / len(results))
    significance = mean(_significance) * len(results) ** 0.5
    limits = ~(np.abs(significance) > 3)
    if lead.record.settings.get("sky") == "normal":
        scales = [plain_scale(sky), plain_scale(std, UNCERTAINTY), signed_scale(significance)]
    else:
        # Point sources would leave no colours for the rest.
        diffuse = bright_scale(mean(lambda result: result.blanked(result.diffuse)), detected=~limits)
        scales = [diffuse, bright_scale(_without_peaks(std, sky > diffuse.high), UNCERTAINTY)]
        scales.append(ColourScale(0, max(np.nanmax(significance), 5), UNCERTAINTY, knee=5))
    rings, marked = _rings(lead)
    greyed = "grey: under 3σ" if limits.any() else ""
    maps = {
        "sky": Map("Sky", sky, unit, scales[0], marked or "posterior mean", rings=rings),
        "std": Map("Uncertainty", std, unit, scales[1], "1σ"),
        "significance": Map(
            "Significance",
            significance,
            "σ, at the instrument's resolution",
            scales[2],
            greyed,
            opacity=~limits,
        ),
    }
    for name, image in lead.images.items():
        if not image.on_show or name in maps:
            continue
        picture = mean(lambda result: result.images[name].data)  # noqa: B023 (called at once)
        beam = lead.labels.beam if image.unit == "Jy/beam" else None
        title = image.title[:1].upper() + image.title[1:]
        maps[name] = Map(title, picture, image.unit, _scale_for(name, picture), beam=beam)
        if f"{name}-std" in lead.images and name in lead.posterior.fields:
            maps[name] = _faded(maps[name], binned(lead.images[f"{name}-std"].data, lead.geometry))
    return maps | polarisation_maps(lead, maps["sky"], maps.get("image"))


def _significance(result: Reconstruction) -> Array:
    if "significance" in result.images:
        return result.blanked(result.images["significance"].data)
    return result.blanked(
        np.divide(result.model, result.std, np.zeros(result.model.shape), where=result.std > 0)
    )


def _faded(plain: Map, std: Array) -> Map:
    """A field whose colours span its well-measured values, and fade as its error nears that range."""
    if not np.isfinite(std).any():
        return replace(plain, remark="not measured in any pixel")
    firm = std <= np.nanmedian(std)
    low, high = np.quantile(plain.values[firm], [0.01, 0.99])
    middle, reach = (low + high) / 2, max(0.6 * (high - low), 3 * np.nanmedian(std))
    scale = ColourScale(middle - reach, middle + reach, "Spectral")
    opacity = np.nan_to_num(1 / (1 + (2 * std / reach) ** 2))
    return replace(plain, scale=scale, opacity=opacity, remark="fading to grey where uncertain")


def _without_peaks(values: Array, peaks: Array) -> Array:
    return np.where(peaks, np.nan, values)


def _scale_for(name: str, picture: Array) -> ColourScale:
    if name.endswith("residual"):
        return signed_scale(picture)
    return plain_scale(picture) if name in ("dirty", "data") else bright_scale(picture)


def _rings(result: Reconstruction) -> tuple[SkyCoord | None, str]:
    points = result.points[:_MOST_RINGS]
    if not len(points) or result.geometry is None:
        return None, ""
    places = SkyCoord(*(np.asarray(points[name]) for name in points.colnames[:2]), unit="deg")
    which = "brightest " if len(result.points) > _MOST_RINGS else ""
    return places, f"rings: {count(len(points), f'{which}point source')}"


def _curves(result: Reconstruction) -> dict[str, Plot]:
    x = np.arange(len(result.model))
    plots = {"sky": Plot("Sky", "Pixel", result.unit.pixel, (Series("", x, result.model, result.std, True),))}
    plots["std"] = Plot("Uncertainty", "Pixel", result.unit.pixel, (Series("", x, result.std, line=True),))
    for name, image in result.images.items():
        plots[name] = Plot(image.title, "Pixel", image.unit, (Series("", x, image.data),))
    return plots


def _spectrum(result: Reconstruction) -> Plot:
    spectrum, geometry = result.spectrum, result.geometry
    k, power = spectrum.wavenumber, spectrum.power
    measured = spectrum.measured_modes >= 1
    series = (
        Series("posterior, ±1σ", k, power, power * np.sqrt(np.diag(spectrum.covariance)), line=True),
        Series("bands that the data measure", k[measured], power[measured]),
    )
    field = "sky" if result.record.settings.get("sky") == "normal" else "ln(sky)"
    x_label = "Multipole ℓ" if isinstance(geometry, HealpixGeometry) else "Wavenumber"
    x_label += " (cycles per radian)" if isinstance(geometry, FlatGeometry) else ""
    return Plot(f"Power spectrum of {field}", x_label, "Power", series, log_x=True, log_y=True)


def _cube_plots(results: list[Reconstruction]) -> list[Plot]:
    rows = [(r.labels.band.frequency / 1e9, r.flux, r.flux_std) for r in results if r.labels.band]
    if len(rows) < 2:
        return []
    series = Series("", *np.transpose(rows))
    return [Plot("Flux of each plane", "Frequency (GHz)", f"Flux ({results[0].unit.flux})", (series,))]


def _convergence(result: Reconstruction) -> list[Plot]:
    history = result.posterior.history
    steps = np.array([step.iteration for step in history])
    series = [Series("change", steps, np.array([step.change for step in history]), line=True)]
    if tolerance := result.record.settings.get("tolerance"):
        series.append(Series("tolerance", steps, np.full(len(steps), tolerance), line=True))
    fit = Series("", steps, np.array([step.reduced_chi2 for step in history]), line=True)
    return [
        Plot("Convergence", "Iteration", "Change in one iteration", tuple(series), log_y=True),
        Plot("Fit to the data", "Iteration", "Reduced χ²", (fit,), log_y=True),
    ]
