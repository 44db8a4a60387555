"""The ladder's covariance as an operator: that of a uniform sky on each rung, joined by smooth weights."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.ladder import Ladder

RUNG = 3.5  # e-folds of amplitude between rungs: each rung costs two transforms
BLUR = 1.0  # pixels: rough weights spoil the preconditioner
EDGE = 0.35  # the blur of a rung's edge, over the distance between its measured modes
UNMEASURED = 1.0  # the gain on the top rung under which short waves are left to the prior
STALE = 1.0  # e-folds by which a pixel's amplitude may move before the rungs are built anew


class Preconditioner:
    """Only the waves that some rung measures need transforms, so those run on a coarse grid."""

    def __init__(self, ladder: Ladder, ceiling: float = np.inf) -> None:
        fine, log_amplitude = ladder.space, ladder.log_amplitude
        top = max(min(log_amplitude.max(), ceiling), ladder.floor + 0.1)
        padded = fine.domain_size > log_amplitude.size
        bottom = min(max(ladder.floor, log_amplitude.min() - RUNG * padded), top - 0.1)
        levels, rung = np.linspace(bottom, top, int((top - bottom) / RUNG) + 2, retstep=True)
        reach = fine.wavenumber.max(where=ladder.gain > UNMEASURED * np.exp(-2 * top), initial=0)
        self.coarse = coarse = fine.coarse(reach)
        self.space, self._power = coarse.space, ladder.power.astype(np.float32)
        power, unit_gain = coarse.select(ladder.power), coarse.select(ladder.gain)

        self._bottom, self._rise = float(bottom), _rise(ladder, bottom)
        height = fine.extend(np.minimum(self._rise / float(rung), len(levels) - 1), fade=True)
        self.height = self.space.blur(coarse.shrink(height), BLUR).clip(0, len(levels) - 1)
        gains = [np.exp(2 * level) * unit_gain for level in levels]
        roots = [np.sqrt(power / (1 + gain)) for gain in gains]
        # The weights sum to 1, so the top rung can act everywhere, with no transform. The others add to it.
        self._top = roots[-1].astype(np.float32)
        self._rungs, above = [], self._reached(len(levels) - 1, gains[-1])
        for i in reversed(range(len(levels) - 1)):
            reached = np.maximum(self._reached(i, gains[i]), above) if i else np.ones_like(above)
            self._rungs.append((reached - above, (roots[i] - roots[-1]).astype(np.float32)))
            above = reached

    def _reached(self, rung: int, gain: Array) -> Array:
        """1 where the sky is as bright as this rung, 0 where it is a rung fainter.

        The fainter rung's modes are smooth on the smallest scale that this one measures. A sharper
        edge would cut them, at a cost in prior energy that the preconditioner knows nothing of.
        """
        space = self.space
        density = max(float(space.multiplicity @ (gain > 1)), 1) / space.domain_size
        blurred = space.blur((self.height - rung + 1).clip(0, 1), EDGE / density ** (1 / space.dimensions))
        return 1 - (1 - blurred.clip(0, 1)) ** 2

    def suits(self, ladder: Ladder) -> bool:
        """For a ladder of the same spectrum."""
        return bool(abs(_rise(ladder, self._bottom) - self._rise).max() < STALE)

    @cached_property
    def measured(self) -> Array:
        """For each pixel of the domain: 1 where the data matter, 0 where they do not."""
        return self.coarse.enlarge(self.height.clip(0, 1)).clip(0, 1)

    def __call__(self, residual: Array) -> Array:
        """B†B on the long waves, with B = Σ √variance(k) F weight(x) over the rungs."""
        space, long = self.space, self.coarse.select(residual)
        pixels = space.synthesise(long)
        half = _total(_scaled(space.analyse(weight * pixels), root) for weight, root in self._rungs)
        half += self._top * long
        spread = _total(_scaled(space.synthesise(root * half), weight) for weight, root in self._rungs)
        return self.coarse.insert(space.analyse(spread) + self._top * half, self._power * residual)


def _rise(ladder: Ladder, bottom: float) -> Array:
    return np.maximum(ladder.log_amplitude.astype(np.float32) - float(bottom), 0)


def _scaled(fresh: Array, factors: Array) -> Array:
    fresh *= factors
    return fresh


def _total(fresh: Iterator[Array]) -> Array:
    total = next(fresh)
    for term in fresh:
        total += term
    return total
