"""Numbers as people read them, worded once for the terminal, the pictures and the report."""

import math
import re
from collections.abc import Mapping
from typing import Any

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def raised(exponent: int | str) -> str:
    return str(exponent).translate(_RAISED)


def typeset(text: str) -> str:
    """Exponents as they are printed, in "(8.7 ± 0.3)e-9 cm-2 s-1"."""
    text = re.sub(r"(?<=\))e(-?\d+)", lambda match: f"×10{raised(match[1])}", text)
    return re.sub(r"(?<=[a-zA-Z])(?<!\de)-?\d\b", lambda match: raised(match[0]), text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def position_decimals(pixel: float) -> int:
    """How many decimals of a degree place a point within 1/40 of a pixel of so many degrees."""
    needed = math.ceil(math.log10(20 / pixel)) if 0 < pixel < math.inf else 0
    return min(max(needed, 6), 13)  # A double holds no more of 360.


def with_error(value: float | None, error: float | None, unit: str = "") -> str:
    """Rounded to the error's second digit, as in "3.474 ± 0.012 Jy" or "(8.66 ± 0.31)e-9"."""
    if value is None or error is None or not (math.isfinite(value) and 0 < error < math.inf):
        return f"{math.nan if value is None else value:.4g} {unit}".rstrip()
    exponent = math.floor(math.log10(max(abs(value), error)))
    shift = 0 if -3 <= exponent <= 5 else exponent
    decimals = min(max(1 - math.floor(math.log10(error)) + shift, 0), 9)
    pair = f"{value / 10.0**shift:.{decimals}f} ± {error / 10.0**shift:.{decimals}f}"
    return f"{f'({pair})e{shift}' if shift else pair} {unit}".rstrip()


def share_held(prior_flux: float | None, flux: float | None) -> str:
    """Empty if the data hold all of it."""
    share = min(prior_flux / flux, 1) if prior_flux and flux else 0
    return f"the data hold {1 - share:.0%}, and the prior {share:.0%}" if share >= 0.005 else ""


def polarisation_rows(figures: Mapping[str, Any], flux_unit: str) -> list[tuple[str, str]]:
    """Of a summary or a measurement, as far as it has them."""
    known = {name: (f"Stokes {name.upper()}", flux_unit) for name in "quv"}
    known |= {"fraction": ("Linear fraction", ""), "angle": ("Electric vector", "deg")}
    known |= {"rm": ("Rotation measure", "rad/m²")}
    return [
        (label, with_error(figures[name], figures[f"{name}_std"], unit))
        for name, (label, unit) in known.items()
        if figures.get(name) is not None
    ]


def figure_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The headline figures of a result's summary, each with its label."""
    flux = with_error(summary["flux"], summary["flux_std"], summary["flux_unit"])
    rows = [("Mean flux" if "planes" in summary else "Flux", flux)]
    if held := share_held(summary.get("prior_flux"), summary["flux"]):
        rows.append(("Of that flux", held))
    if summary.get("energy_flux") is not None:
        energy = (summary[f"energy_flux{end}"] for end in ("", "_std", "_unit"))
        rows.append(("Energy flux", with_error(*energy)))
    if summary.get("alpha") is not None:
        rows.append(("Spectral index", with_error(summary["alpha"], summary["alpha_std"])))
    rows += polarisation_rows(summary, summary["flux_unit"])
    if isinstance(summary["reduced_chi2"], int | float):
        rows.append(("Reduced χ²", f"{summary['reduced_chi2']:.4g}"))
    if isinstance(summary["noise_scale"], int | float) and summary["noise_scale"] != 1:
        rows.append(("Noise variance", f"{summary['noise_scale']:.4g} × stated"))
    rows.append(("Point sources", f"{summary['point_sources']:,}"))
    if extended := summary.get("extended_sources"):
        rows.append(("Extended sources", f"{extended:,}"))
    if (peak := summary.get("peak_significance")) is not None:
        share = summary["detected_share"]
        area = f"{share:.{0 if share > 0.1 else 1 if share > 0.001 else 3}%} of the image is above 3σ"
        rows.append(
            (
                "Detected",
                f"{peak:,.{0 if peak > 10 else 1}f}σ at the peak; {area}" if share else "nothing above 3σ",
            )
        )
    return rows
