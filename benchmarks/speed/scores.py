"""How near an imager came to the truth of a case. benchmarks/README.md defines the scores."""

import json
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from cases import Case, pixels_in
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from csi_imaging.arrays import Array

Scores = dict[str, float]

EMISSION, BRIGHT = 0.01, 0.05  # of the true peak
CLEAR, STRONG = 7, 50  # σ: of the sources that should be found, and of those whose index is judged
FOUND, STRAY = 2, 3  # pixels
SMOOTHINGS = np.arange(0, 6.1, 0.25)  # σ in pixels, of which WSClean's model gets the one nearest the truth


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _error(model: Array, truth: Array) -> float:
    return _rms(model - truth) / _rms(truth)


def of_sky(case: Case, model: Array, interval: tuple[Array, Array] | None = None) -> Scores:
    truth = case.truth
    scores = {"error": _error(model, truth), "flux": float(model.sum() / truth.sum())}
    if interval:
        held = (interval[0] <= truth) & (truth <= interval[1])
        emission = truth > EMISSION * truth.max()
        scores |= {"coverage": float(held.mean()), "bright_coverage": float(held[emission].mean())}
    return scores


def _index_error(case: Case, index: Array) -> float:
    """A blank pixel counts as an index of 0, so that blanking earns nothing."""
    truth = case.truth
    return _rms((np.nan_to_num(index) - case.image("truth-alpha"))[truth > BRIGHT * truth.max()])


def _linear_error(case: Case, q: Array, u: Array) -> float:
    return _error(np.array([q, u]), np.array([case.image("truth-Q"), case.image("truth-U")]))


def of_points(case: Case, rows: Array) -> Scores:
    """`rows` is the table of NAME-points.fits."""
    if not len(rows):
        return {"found": 0.0}
    truth, wcs = case.points, WCS(case.header).celestial
    sigmas = truth[:, 2] / float((case.folder / "noise.txt").read_text())
    listed = np.column_stack(wcs.world_to_pixel_values(rows["RA"], rows["DEC"]))
    true = np.column_stack(wcs.world_to_pixel_values(truth[:, 0], truth[:, 1]))
    distances, nearest = KDTree(listed).query(true)
    scores = {
        "found": float(np.mean(distances[sigmas > CLEAR] < FOUND)),
        "false": float(np.mean(KDTree(true).query(listed)[0] > STRAY)),
    }
    for score, name, column, least in (("flux_pulls", "FLUX", 2, CLEAR), ("index_pulls", "ALPHA", 3, STRONG)):
        judged = (distances < FOUND) & (sigmas > least)
        if name in rows.dtype.names and column < truth.shape[1] and judged.any():
            matched = rows[nearest[judged]]
            scores[score] = _rms((matched[name] - truth[judged, column]) / matched[f"{name}_ERR"])
    return scores


def of_ours(case: Case, name: Path) -> Scores:
    def image(part: str) -> Array:
        return pixels_in(Path(f"{name}-{part}.fits"))

    summary = json.loads(Path(f"{name}-summary.json").read_text())
    if case.has_sources:
        scores = of_sky(case, image("diffuse")) | of_points(case, fits.getdata(f"{name}-points.fits"))
    else:
        scores = of_sky(case, image("model"), (image("lower"), image("upper")))
    if case.visibilities.exists():
        total = case.truth.sum() + (case.points[:, 2].sum() if case.has_sources else 0)
        scores["total_pull"] = float((summary["flux"] - total) / summary["flux_std"])
        if summary["spectral_index"] and (case.folder / "truth-alpha.fits").exists():
            scores["index_error"] = _index_error(case, image("alpha"))
        if "q" in summary:
            scores["linear_error"] = _linear_error(case, image("Q-model"), image("U-model"))
    return scores


def of_wsclean(case: Case, name: Path) -> Scores:
    """Each error is the least of any smoothing. Without a catalogue, a field of sources gets no score."""
    if case.has_sources:
        return {}

    def smoothed(*images: Array) -> list[list[Array]]:
        return [[gaussian_filter(image, width) for image in images] for width in SMOOTHINGS]

    scores = {}
    if bands := sorted(name.parent.glob(f"{name.name}-0???-model.fits")):
        model, slope = _at_reference(bands, case.frequency)
        scores["index_error"] = min(
            _index_error(case, np.divide(rise, level, np.zeros(level.shape), where=level > 0))
            for level, rise in smoothed(model, slope)
        )
    elif Path(f"{name}-Q-model.fits").exists():
        model, q, u = (pixels_in(Path(f"{name}-{stokes}-model.fits")) for stokes in "IQU")
        scores["linear_error"] = min(_linear_error(case, *pair) for pair in smoothed(q, u))
    else:
        model = pixels_in(Path(f"{name}-model.fits"))
    return scores | min((of_sky(case, sky) for (sky,) in smoothed(model)), key=lambda each: each["error"])


def _at_reference(bands: list[Path], frequency: float) -> tuple[Array, Array]:
    """The sky at this frequency, and its derivative by ln ν, from a parabola through the bands' models."""
    planes = np.array([pixels_in(path) for path in bands])
    logs = np.log([fits.getval(path, "CRVAL3") / frequency for path in bands])
    level, slope, _ = np.polynomial.polynomial.polyfit(logs, planes.reshape(len(bands), -1), 2)
    return level.reshape(planes.shape[1:]), slope.reshape(planes.shape[1:])
