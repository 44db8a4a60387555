"""The method's settings."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from csi_imaging.errors import InputError

PerBand: TypeAlias = float | Sequence[float]
"""One number for all bands, or n numbers for n equal parts of the range of ln k, largest scales first."""
PER_BAND = ("smoothness", "alpha", "q")


def per_band(value: PerBand, bands: int) -> list[float]:
    """A value for each band. None is interpolated, so 0 and inf keep their meaning."""
    values = _listed(value)
    if len(values) > bands:
        raise InputError(
            f"{len(values)} values were given for a spectrum of {bands} bands", f"Give {bands} at most"
        )
    return [values[(2 * band + 1) * len(values) // (2 * bands)] for band in range(bands)]


def _listed(value: PerBand) -> list[float]:
    return list(value) if isinstance(value, Iterable) else [value]


def _each(value: PerBand, holds: Callable[[float], bool]) -> bool:
    return bool(_listed(value)) and all(map(holds, _listed(value)))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The method's settings, for `solve`. One set of defaults serves all data.

    The imaging functions take each as a keyword. The manual's page on the method explains them.

    Parameters
    ----------
    sky : {'lognormal', 'normal'}, optional
        A positive sky, or one of either sign. Default: lognormal.

    Examples
    --------
    >>> from csi_imaging import Settings
    >>> Settings(sky="normal", smoothness=[1, 0.5]).smoothness
    (1.0, 0.5)
    """

    sky: Literal["lognormal", "normal"] = "lognormal"
    seed: int = 0
    samples: int = 16
    threads: int | None = None
    """None: all that the process may use. The result does not depend on it."""
    smoothness: PerBand = 1.0
    """σ: the typical change of the spectrum's slope per e-fold in k. 0 is a power law; inf is free."""
    alpha: PerBand = 1.0
    """α of the inverse-gamma prior on each band's power. 1 is agnostic."""
    q: PerBand = 0.0
    """The scale of that prior, in the unit of the reported power."""
    guards: bool = True
    """Hold the spectrum to what skies are like, where the data say little."""
    learn_noise: bool = True
    tolerance: float = 0.005
    max_iterations: int = 100
    temperature: float = 1.0
    """The factor on all posterior covariances. 0 gives the maximum of the posterior."""
    j_term: bool = False
    """Count the exponential's own curvature ĵ in the final errors of a log-normal sky."""
    epsilon: float = 0.0
    """ε: how far the errors of a log-normal sky's pixels are taken to move together within the beam."""
    cross_modes: int = 0
    """Eigenvectors of Θ′ along which C, the covariance of field and spectrum, enters the forces."""
    probes: int = 0
    """Random vectors for the paper's probing of D̂ and Tr(P D). 0 uses the ladder and two samples."""
    scheme: Literal["alternating", "joint", "critical"] = "alternating"
    corrections: bool = True
    """False leaves the paper's own forces: no Occam term, and the temperature acts on the spectrum too."""

    def __post_init__(self) -> None:
        for name in PER_BAND:
            if isinstance(value := getattr(self, name), Iterable):
                object.__setattr__(self, name, _numbers(name, value))
        rules = {
            "sky": (self.sky in ("lognormal", "normal"), "lognormal or normal"),
            "seed": (self.seed >= 0, "a whole number, 0 or more"),
            "samples": (self.samples >= 2, "2 or more"),
            "threads": (self.threads is None or self.threads >= 1, "1 or more"),
            "smoothness": (_each(self.smoothness, lambda x: x >= 0), "0, a positive number or inf"),
            "alpha": (_each(self.alpha, math.isfinite), "a finite number, such as 1"),
            "q": (_each(self.q, lambda x: 0 <= x < math.inf), "0 or a positive number"),
            "tolerance": (0 < self.tolerance < 1, "a number between 0 and 1, such as 0.005"),
            "max_iterations": (self.max_iterations >= 1, "1 or more"),
            "temperature": (0 <= self.temperature < math.inf, "0 or a positive number, such as 1"),
            "epsilon": (0 <= self.epsilon <= 1, "a number from 0 to 1"),
            "cross_modes": (_is_count(self.cross_modes), "a whole number, 0 or more"),
            "probes": (_is_count(self.probes), "a whole number, 0 or more"),
            "scheme": (self.scheme in ("alternating", "joint", "critical"), "alternating, joint or critical"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"The setting {name} cannot be {getattr(self, name)!r}", f"Give {wanted}")
        self._refuse_idle()

    def _refuse_idle(self) -> None:
        """A setting that could do nothing is a misunderstanding."""
        for name in ("epsilon", "j_term"):
            if getattr(self, name) and self.sky == "normal":
                raise InputError(
                    f"The setting {name} has no meaning for a normal sky",
                    "Leave it out, or give --sky lognormal",
                )
        if self.cross_modes and (self.scheme == "critical" or self.temperature == 0):
            raise InputError(
                "The setting cross_modes needs an uncertain spectrum",
                "Leave it out with --scheme critical and with --temperature 0",
            )


def _is_count(value: object) -> bool:
    return isinstance(value, int | np.integer) and bool(value >= 0)


def _numbers(name: str, given: Any) -> float | tuple[float, ...]:
    """Hashable, and alike for a list, an array and the command line's text."""
    try:
        numbers = tuple(map(float, given.split(",") if isinstance(given, str) else np.atleast_1d(given)))
    except (TypeError, ValueError):
        raise InputError(
            f"The setting {name} cannot be {given!r}", "Give one number, or several as in 1,1,0.5"
        ) from None
    return numbers[0] if len(numbers) == 1 else numbers


def threads_of(settings: Settings) -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return settings.threads or usable
