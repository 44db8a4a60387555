"""The method's settings."""

import math
from dataclasses import dataclass
from typing import Literal

from csi_imaging.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One set of defaults serves all data. docs/method.md explains each field."""

    sky: Literal["lognormal", "normal"] = "lognormal"
    seed: int = 0
    samples: int = 16
    threads: int | None = None
    """None: all that the process may use. The result does not depend on it."""
    smoothness: float = 1.0
    """σ: the typical change of the spectrum's slope per e-fold in k. 0 is a power law; inf is free."""
    alpha: float = 1.0
    """α of the inverse-gamma prior on each band's power. 1 is agnostic."""
    q: float = 0.0
    """The scale of that prior, in the unit of the reported power."""
    guards: bool = True
    """Hold the spectrum to what skies are like, where the data say little."""
    learn_noise: bool = True
    tolerance: float = 0.005
    max_iterations: int = 100

    def __post_init__(self) -> None:
        rules = {
            "sky": (self.sky in ("lognormal", "normal"), "lognormal or normal"),
            "seed": (self.seed >= 0, "a whole number, 0 or more"),
            "samples": (self.samples >= 2, "2 or more"),
            "threads": (self.threads is None or self.threads >= 1, "1 or more"),
            "smoothness": (self.smoothness >= 0, "0, a positive number or inf"),
            "alpha": (math.isfinite(self.alpha), "a finite number, such as 1"),
            "q": (0 <= self.q < math.inf, "0 or a positive number"),
            "tolerance": (0 < self.tolerance < 1, "a number between 0 and 1, such as 0.005"),
            "max_iterations": (self.max_iterations >= 1, "1 or more"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"The setting {name} cannot be {getattr(self, name)!r}", f"Give {wanted}")
