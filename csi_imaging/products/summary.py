"""NAME-summary.json: a result's figures and provenance, for scripts."""

import math
import platform
import shlex
import sys
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from csi_imaging import __version__
from csi_imaging.model.spectral_index import ALPHA
from csi_imaging.products.destination import FORMAT_VERSION
from csi_imaging.products.findings import Findings, Planes, Reconstruction, planes_of, results_of

_LIBRARIES = ("numpy", "scipy", "astropy", "ducc0", "healpy", "casacore")


def plain(value: Any) -> Any:
    """As strict JSON can hold it: NaN becomes null, and infinities text."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, np.generic) or type(value) is np.ndarray:
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, int | float | str) else str(value)


def _detections(result: Reconstruction) -> dict[str, float]:
    if "significance" not in result.images:
        return {}
    sizes = np.abs(result.images["significance"].data)[... if result.observed is None else result.observed]
    return {"peak_significance": sizes.max(), "detected_share": np.mean(sizes > 3)}


def _figures(result: Reconstruction) -> dict[str, Any]:
    history = result.posterior.history
    return {
        "converged": result.converged,
        "iterations": history[-1].iteration if history else 0,
        "flux": result.flux,
        "flux_std": result.flux_std,
        "flux_unit": result.unit.flux,
        "prior_flux": result.prior_flux,
        **_detections(result),
        "reduced_chi2": history[-1].reduced_chi2 if history else None,
        "noise_scale": 1 / result.posterior.weight_scale,
        "point_sources": len(result.points),
        "extended_sources": int(result.sources["EXTENDED"].sum()),
        "spectral_index": ALPHA in result.posterior.fields,
        **dict(zip(("alpha", "alpha_std"), result.total_index or (), strict=False)),
        **result.total_polarisation,
        "upper_limit_share": np.nanmean(result.blanked(result.upper_limit)),
    }


def _cube_figures(results: list[Reconstruction]) -> dict[str, Any]:
    """The flux is the mean over the planes with data, whose errors are independent."""
    planes: list[dict[str, Any]] = [
        {"frequency": result.labels.band and result.labels.band.frequency}
        | _figures(result)
        | dict(result.record.details)
        for result in results
    ]

    filled = [plane for plane in planes if math.isfinite(plane["flux"])] or planes

    def mean(key: str) -> float:
        return float(np.mean([math.nan if plane[key] is None else plane[key] for plane in filled]))

    return {
        "converged": all(plane["converged"] for plane in planes),
        "iterations": sum(plane["iterations"] for plane in planes),
        "flux_std": math.hypot(*(plane["flux_std"] for plane in filled)) / len(filled),
        "flux_unit": results[0].unit.flux,
        "spectral_index": any(plane["spectral_index"] for plane in planes),
        "point_sources": max(plane["point_sources"] for plane in planes),
        **{
            key: mean(key)
            for key in ("flux", "prior_flux", "reduced_chi2", "noise_scale", "upper_limit_share")
        },
        **{key: max(plane[key] for plane in filled) for key in _detections(results[0])},
        "planes": planes,
    }


def _versions() -> dict[str, str]:
    loaded = {
        name: getattr(sys.modules[name], "__version__", "") for name in _LIBRARIES if name in sys.modules
    }
    return {"csi-imaging": __version__, "python": platform.python_version(), **loaded}


def summarise(outcome: Findings) -> dict[str, Any]:
    last, results = planes_of(outcome)[-1], results_of(outcome)
    record = last.record
    if isinstance(outcome, Planes):
        figures, history = _cube_figures(results), []
    else:
        figures = {**(_figures(results[0]) if results else {}), **record.details}
        history = [asdict(step) for result in results for step in result.posterior.history]
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "source": last.labels.source,
            **figures,
            "seconds": round(record.seconds, 3),
            "warnings": record.warnings,
            "notes": record.notes,
            "command": shlex.join(["csi-imaging", *record.command]),
            "inputs": record.inputs,
            "settings": record.settings,
            "versions": _versions(),
            "run_id": record.run_id,
            "history": history,
        }
    )
