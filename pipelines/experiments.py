"""What the scripts of the paper's three experiments share: its settings, the comparison, and plots."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from csi_imaging import FlatSpace, Likelihood, Settings, solve
from csi_imaging.arrays import Array
from csi_imaging.free.posterior import Posterior

# α = 1, q = 0, σ = 1, T = 1, ε = 0 and C = 0 are the defaults already.
PAPER = Settings(guards=False, corrections=False, scheme="joint", samples=100, max_iterations=5000, threads=1)
SOLVERS = {
    "joint": {},
    "alternating": {"scheme": "alternating"},
    "critical": {"scheme": "critical"},
    "joint, C": {"cross_modes": 2},
    "defaults": {"scheme": "alternating", "guards": True, "corrections": True},
}
TIGHT = 2e-4  # the tolerance at which fixed points are compared
TRUTH, FIT, DATA = "black", "#0072b2", "#d55e00"


@dataclass(frozen=True)
class Experiment:
    """A periodic field in unit pixels, and data on it."""

    space: FlatSpace
    likelihood: Likelihood
    settings: Settings
    power: Callable[[Array], Array]
    field: Array
    data: Array
    """As a picture shows them."""

    def solved(self, **changes: object) -> Posterior:
        return solve(self.space, self.likelihood, replace(self.settings, **changes))

    def field_of(self, posterior: Posterior) -> tuple[Array, Array]:
        """m and √D̂."""
        ends = posterior.lower, posterior.upper
        lower, upper = np.log(ends) if self.settings.sky == "lognormal" else ends
        return (upper + lower) / 2, (upper - lower) / 2


def drawn(
    space: FlatSpace, rng: np.random.Generator, *, knee: float, slope: float, spread: float
) -> tuple[Array, Callable[[Array], Array]]:
    """A field of this expected rms, and its spectrum: flat up to `knee` cycles, and a power law beyond."""

    def shape(wavenumber: Array) -> Array:
        return (1 + (wavenumber * space.shape[0] / knee) ** 2) ** (slope / 2)

    norm = spread**2 * space.domain_size / (space.multiplicity @ shape(space.wavenumber))
    field = space.synthesise(np.sqrt(norm * shape(space.wavenumber)) * space.white(rng))
    return field, lambda wavenumber: norm * shape(wavenumber)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _scores(experiment: Experiment, posterior: Posterior) -> list[float]:
    mean, std = experiment.field_of(posterior)
    spectrum, error = posterior.spectrum, mean - experiment.field
    offsets, filled = np.log(spectrum.power / experiment.power(spectrum.wavenumber)), spectrum.modes >= 1
    pulls = (offsets / np.sqrt(np.diag(each)) for each in (spectrum.raw_covariance, spectrum.covariance))
    return [
        len(posterior.history),
        posterior.history[-1].applications,
        _rms(error),
        np.mean(abs(error) < std),
        *(_rms(each[filled]) for each in pulls),
        posterior.converged,
    ]


def print_comparison(experiments: list[Experiment]) -> None:
    print("| Solver | Converged | Iterations | Applications | Error | Within 1σ | Pull, Θ | Pull, Θ′ |")
    print("|---" * 8 + "|")
    for name, changes in SOLVERS.items():
        scores = np.array([_scores(each, each.solved(**changes)) for each in experiments])
        iterations, applications, error, covered, raw, corrected, converged = scores.T
        print(
            f"| {name} | {converged.sum():.0f} of {len(scores)} "
            f"| {np.median(iterations):.0f} ({iterations.min():.0f} to {iterations.max():.0f}) "
            f"| {np.median(applications):.0f} | {_rms(error):.4f} | {covered.mean():.0%} "
            f"| {_rms(raw):.2f} | {_rms(corrected):.2f} |",
            flush=True,
        )


def print_distance(experiment: Experiment) -> None:
    """Between the two schemes' fixed points, in standard deviations."""
    joint, ours = (experiment.solved(scheme=name, tolerance=TIGHT) for name in ("joint", "alternating"))
    sky = (joint.mean - ours.mean) / ours.std
    spectrum = np.log(joint.spectrum.power / ours.spectrum.power) / np.sqrt(np.diag(ours.spectrum.covariance))
    print("\n| Both converged | Iterations, joint | alternating | Sky, rms | Sky, largest | Band, largest |")
    print("|---" * 6 + "|")
    print(
        f"| {'yes' if joint.converged and ours.converged else 'no'} | {len(joint.history)} "
        f"| {len(ours.history)} | {_rms(sky):.4f} | {abs(sky).max():.4f} | {abs(spectrum).max():.4f} |"
    )


def plot_errors(axes: Axes, experiment: Experiment, posterior: Posterior) -> None:
    mean, std = experiment.field_of(posterior)
    axes.fill_between(range(len(std)), -std, std, color=FIT, alpha=0.25, lw=0, label="± √D̂")
    axes.plot(experiment.field - mean, color=TRUTH, lw=0.7, label="φ − m")
    axes.set(title="Error", xlabel="pixel")


def plot_spectrum(axes: Axes, experiment: Experiment, posterior: Posterior) -> None:
    spectrum = posterior.spectrum
    cycles, power = spectrum.wavenumber * len(experiment.field), spectrum.power
    for label, covariance, alpha in (("Θ′", spectrum.covariance, 0.2), ("Θ", spectrum.raw_covariance, 0.5)):
        factor = np.exp(np.sqrt(np.diag(covariance)))
        axes.fill_between(cycles, power / factor, power * factor, color=FIT, alpha=alpha, lw=0, label=label)
    axes.loglog(cycles, power, color=FIT, lw=1, label="found")
    axes.loglog(cycles, experiment.power(spectrum.wavenumber), "--", color=TRUTH, lw=1, label="true")
    axes.set(title="Power spectrum", xlabel="cycles across the field")


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", framealpha=0.8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:  # a palette makes the file a third of the size
        small = image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def main(
    name: str, make: Callable[[int, int], Experiment], draw: Callable[[Experiment], Figure], size: int
) -> None:
    """`make` takes the size and a seed."""
    parser = argparse.ArgumentParser(description=f"Draws {name}.png and compares the solvers.")
    parser.add_argument("--size", type=int, default=size, help="pixels along a side (default %(default)s)")
    parser.add_argument("--skies", type=int, default=1, help="to average the comparison over (default 1)")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "out", help="for the figure")
    parser.add_argument("--figure-only", action="store_true", help="skip the comparison")
    parser.add_argument("--max-iterations", type=int, default=PAPER.max_iterations, help="of each solver")
    parser.add_argument("--samples", type=int, default=PAPER.samples, help="of each posterior")
    arguments = parser.parse_args()
    if arguments.size < 16 or arguments.samples < 2 or min(arguments.skies, arguments.max_iterations) < 1:
        parser.error("give at least 16 pixels, two samples, one sky and one iteration")
    experiments = [make(arguments.size, seed) for seed in range(arguments.skies)]
    limit = {"max_iterations": arguments.max_iterations, "samples": arguments.samples}
    experiments = [replace(each, settings=replace(each.settings, **limit)) for each in experiments]
    _save(draw(experiments[0]), arguments.folder / f"{name}.png")
    if not arguments.figure_only:
        print_comparison(experiments)
        print_distance(experiments[0])
