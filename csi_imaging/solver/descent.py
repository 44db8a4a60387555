"""Newton's method on the free energy of the unknowns."""

from dataclasses import dataclass

from csi_imaging.arrays import Array
from csi_imaging.free.curvature import Curvature
from csi_imaging.free.free_energy import FreeEnergy, Location

HALVINGS = 20
# Shares of a step's energy that its solve may miss. A loose solve can stall on a false pedestal,
# so a tight one confirms it.
LOOSE, TIGHT = 0.03, 0.003
# Times the final tolerance: a step that ends a descent while the weights, or the spectrum, are yet to
# move. A rougher fit leaves peaks in the residual that pass for point sources.
ROUGH, NEAR = 100.0, 30.0


@dataclass(frozen=True)
class Descent:
    location: Location
    settled: bool
    applications: int


def descend(
    energy: FreeEnergy, here: Location, tolerance: float, rough: bool, steps: int, exact: bool
) -> Descent:
    """Inexact Newton steps, until one moves by less than `tolerance` squared standard deviations.

    Unless it is to be `exact`, it ends earlier: what it holds fixed is yet to move.
    """
    accuracy, applications = LOOSE if rough or steps > 1 else TIGHT, 0
    for _ in range(steps):
        curvature = energy.newton_curvature(here)
        force = energy.force(here, curvature)
        solution = curvature.solve(force, relative=accuracy, absolute=tolerance / 30)
        decrement, step = float(force @ solution.vector), curvature.layout.split(solution.vector)
        del force
        here, trials = _line_search(energy, curvature, here, step, decrement)
        applications += solution.applications + trials
        # Round-off or a kink can leave no lower point along a step that is short anyway.
        small = abs(decrement) < (NEAR if trials == HALVINGS else 1) * tolerance
        if small and accuracy == TIGHT:
            return Descent(here, True, applications)
        moving = any(block.is_moving(step[name]) for name, block in curvature.blocks.items())
        near = decrement < (ROUGH if rough else NEAR) * tolerance and not moving
        enough = (near or small) if rough else (near and trials == 1 and not (small or exact))
        if enough or (trials == HALVINGS and not small):
            break
        accuracy = TIGHT if small else LOOSE
        del curvature, solution, step  # before the next ones are made
    return Descent(here, False, applications)


def _line_search(
    energy: FreeEnergy, curvature: Curvature, here: Location, step: dict[str, Array], decrement: float
) -> tuple[Location, int]:
    """Backtrack along the blocks' paths to a sufficient decrease. A trial that is not finite is not taken."""
    paths = [block.path(step[name]) for name, block in curvature.blocks.items()]
    length, round_off = 1.0, 1e-12 * abs(here.value) + 1e-9
    for trials in range(1, HALVINGS):
        trial = energy.at(path(length) for path in paths)
        if trial.finite and trial.value <= here.value - 0.1 * length * max(decrement, 0) + round_off:
            return trial, trials
        del trial
        length /= 2
    return here, HALVINGS
