"""The ladder's covariance as an operator: that of a uniform sky on each rung, joined by smooth weights."""

from functools import cached_property

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.linalg.ladder import Ladder
from csi_imaging.linalg.layout import stacked
from csi_imaging.linalg.small_matrices import times

RUNG = 2.7  # e-folds of amplitude between rungs: each rung costs two transforms
PADDING = 5.0  # e-folds under the faintest pixel, to which the rungs go on for the unseen margin
BLUR = 1.0  # pixels: rough weights spoil the preconditioner
EDGE = 0.3  # the blur of a rung's edge, over the distance between its measured modes
UNMEASURED = 1.0  # the gain on the top rung under which short waves are left to the prior
STALE = 1.0  # e-folds by which a pixel's amplitude may move before the rungs are built anew


class LadderPreconditioner:
    """Only the waves that some rung measures need transforms, so those run on a coarse grid."""

    def __init__(self, ladder: Ladder, ceiling: float = np.inf) -> None:
        fine, log_amplitude = ladder.space, ladder.log_amplitude
        top = max(min(log_amplitude.max(), ceiling), ladder.floor + 0.1)
        padded = fine.domain_size > log_amplitude.size
        bottom = min(max(ladder.floor, log_amplitude.min() - PADDING * padded), top - 0.1)
        levels, rung = np.linspace(bottom, top, int((top - bottom) / RUNG) + 2, retstep=True)
        reach = fine.wavenumber.max(where=ladder.gain > UNMEASURED * np.exp(-2 * top), initial=0)
        self.coarse = coarse = fine.coarse(reach)
        self.space, self._power = coarse.space, ladder.powers.astype(np.float32)
        unit_gains, parts, power = (
            np.apply_along_axis(coarse.select, -1, x) for x in (*ladder.mixtures, ladder.powers)
        )
        unmixing = parts.swapaxes(0, 1) * np.sqrt(power)

        self._bottom, self._rise = float(bottom), _rise(ladder, bottom)
        height = fine.extend(np.minimum(self._rise / float(rung), len(levels) - 1), fade=True)
        self.height = self.space.blur(coarse.shrink(height), BLUR).clip(0, len(levels) - 1)
        gains = [np.exp(2 * level) * unit_gains for level in levels]
        roots = [unmixing / np.sqrt(1 + gain)[:, None] for gain in gains]
        if len(power) > 1:
            for root, stds in zip(roots, _constant_roots(ladder, levels), strict=True):
                root[..., self.space.wavenumber == 0] = np.diag(stds)[..., None]
        # The weights sum to 1, so the top rung can act everywhere, with no transform. The others add to it.
        self._top = roots[-1].astype(np.float32)
        own_gains = np.einsum("fmk,mk->fk", parts**2, unit_gains)

        def reached_by(rung: int) -> Array:
            rows = enumerate(np.exp(2 * levels[rung]) * own_gains)
            return np.array([self._reached(rung, gain, further=i > 0) for i, gain in rows])

        self._rungs, above = [], reached_by(len(levels) - 1)
        for i in reversed(range(len(levels) - 1)):
            reached = np.maximum(reached_by(i), above) if i else np.ones_like(above)
            self._rungs.append((reached - above, (roots[i] - roots[-1]).astype(np.float32)))
            above = reached

    def _reached(self, rung: int, gain: Array, further: bool) -> Array:
        """1 where the sky is as bright as this rung, 0 where it is a rung fainter.

        The fainter rung's modes are smooth on the smallest scale that this one measures. A sharper
        edge would cut them, at a cost in prior energy that the preconditioner knows nothing of.
        """
        space = self.space
        density = max(float(space.multiplicity.sum(where=gain > 1, dtype=float)), 1) / space.domain_size
        height, width = (self.height - rung + 1).clip(0), EDGE / density ** (1 / space.dimensions)
        if further:
            # Its modes are far wider than the sky's peaks, and feel the mean of the amplitude's square. Left
            # to a fainter rung, each such peak would give an eigenvalue of hundreds.
            squares = space.blur(np.exp(2 * RUNG * height.clip(max=2)), width)
            height, width = np.log(squares.clip(1)) / (2 * RUNG), 2 * width
        return 1 - (1 - space.blur(height, width).clip(0, 1)) ** 2

    def suits(self, ladder: Ladder) -> bool:
        """For a ladder of the same spectrum."""
        return bool(abs(_rise(ladder, self._bottom) - self._rise).max() < STALE)

    @cached_property
    def measured(self) -> Array:
        """For each pixel of the domain: 1 where the data matter, 0 where they do not."""
        return self.coarse.enlarge(self.height.clip(0, 1)).clip(0, 1)

    def __call__(self, residuals: Array) -> Array:
        """B†B on the long waves, with B = Σ √variance(k) F weight(x) over the rungs. A row for each field."""
        space, long = self.space, stacked(map(self.coarse.select, residuals))
        pixels = [space.synthesise(row) for row in long]
        half = times(self._top, long)
        for weights, root in self._rungs:
            half += times(
                root, stacked(space.analyse(w * row) for w, row in zip(weights, pixels, strict=True))
            )
        for row in pixels:
            row.fill(0)
        for weights, root in self._rungs:
            for total, weight, row in zip(pixels, weights, times(root.swapaxes(0, 1), half), strict=True):
                term = space.synthesise(row)
                term *= weight
                total += term
        steps = self._power * residuals
        for step, spread, direct in zip(steps, pixels, times(self._top.swapaxes(0, 1), half), strict=True):
            self.coarse.insert(space.analyse(spread) + direct, step)
        return steps


def _constant_roots(ladder: Ladder, levels: Array) -> Array:
    """(rungs, fields): the standard deviations of the constant modes.

    A further field's is the same on all rungs, since the bright sky measures it for the faint. Its wide prior
    would otherwise leak from the faint rungs into the bright sky, and leave an eigenvalue of thousands.
    """
    space, constant = ladder.space, np.argmin(ladder.space.wavenumber)
    own = np.einsum("ffk->fk", ladder.responses)
    precisions = own @ space.analyse(space.embed(np.exp(ladder.log_amplitude))) ** 2 / space.domain_size
    precisions = np.tile(precisions, (len(levels), 1))
    precisions[:, 0] = np.exp(2 * levels) * own[0, constant]
    return (precisions + 1 / ladder.powers[:, constant]) ** -0.5


def _rise(ladder: Ladder, bottom: float) -> Array:
    return np.maximum(ladder.log_amplitude.astype(np.float32) - float(bottom), 0)
