"""Round numbers along an axis, and how they are written."""

import math
from typing import NamedTuple

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.wording import raised


class Axis(NamedTuple):
    title: str
    ticks: list[tuple[float, str]]
    """Each tick's place, as a share of the axis's length, and its label."""

    def unlabelled(self) -> "Axis":
        return Axis("", [(share, "") for share, _ in self.ticks])


def power_of_ten(exponent: int) -> str:
    return f"10{raised(exponent)}"


def _is_short(value: float) -> bool:
    return value == 0 or 1e-3 <= abs(value) < 1e5


def numbers(values: Array) -> list[str]:
    """All written the same way."""
    plain = all(map(_is_short, values))
    return [number(value, plain) for value in values]


def number(value: float, plain: bool = True) -> str:
    if value == 0 or (plain and _is_short(value)):
        return f"{value + 0.0:.9g}".replace("-", "−")
    mantissa, exponent = f"{value:.7e}".split("e")
    factor = f"{float(mantissa):.8g}×".replace("-", "−")
    return {"1×": "", "−1×": "−"}.get(factor, factor) + power_of_ten(int(exponent))


def linear_ticks(low: float, high: float, most: int = 6) -> Array:
    least = (high - low) / most
    if not 0 < least < math.inf:
        return np.empty(0)
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least * (1 - 1e-9))
    return step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)


def log_ticks(low: float, high: float, most: int = 7) -> Array:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    stride = max(1, math.ceil(math.log10(high / low) / most))
    decades = 10.0 ** np.arange(first - first % stride, last + 1, stride)
    for factors in ([1, 2, 5], [1, 3], [1]):
        values = np.outer(decades, factors).ravel()
        values = values[(values >= low) & (values <= high)]
        if len(values) <= most and (stride == 1 or factors == [1]):
            break
    return values if len(values) > 1 else linear_ticks(low, high, most=4)


def common_exponent(largest: float) -> int:
    """The power of ten to take out of an axis's labels, so that they stay short."""
    return 0 if largest == 0 or 0.05 <= largest < 1e4 else 3 * math.floor(math.log10(largest) / 3)


def scaled_title(title: str, exponent: int) -> str:
    return f"{power_of_ten(exponent)} {title}".rstrip() if exponent else title
