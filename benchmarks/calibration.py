"""Do the error bars hold the truth as often as they say? Prints the tables of docs/calibration.md."""

import argparse
import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from markdown_table import print_table
from mock_skies import INSTRUMENTS, Mock

from csi_imaging.arrays import Array
from csi_imaging.free.posterior import Posterior
from csi_imaging.model.points import PointSearch
from csi_imaging.settings import Settings
from csi_imaging.solver.loop import solve

SLOPES, LEVELS = (2.5, 3.5, 5.0), ("low", "high")
BRIGHT = 0.25  # the share of pixels, or of regions, that is called bright
RADII, REGIONS = (2.0, 4.0, 8.0), 8  # pixels; circles of each radius
WELL_MEASURED = 10.0, 0.25  # a band's measured modes, and their share of all its modes
POINTS, MATCH = 4, 1.5  # sources injected; pixels within which one counts as found
EXTRAS_EVERY = 2  # rounds between those that also inject points and try a second seed

Scores = dict[str, Array | float]


def solved(mock: Mock, seed: int) -> Posterior:
    return solve(mock.space, mock.likelihood, Settings(seed=seed, threads=1), points=PointSearch(mock.shape))


def split(name: str, values: Array, estimate: Array) -> Scores:
    """By the estimate: no posterior is calibrated on a selection made with the truth."""
    bright = estimate > np.quantile(estimate, 1 - BRIGHT)
    return {name: values, f"{name} bright": values[bright], f"{name} faint": values[~bright]}


def pixel_scores(mock: Mock, posterior: Posterior) -> Scores:
    """The 95% interval is that of the log-normal whose 68% interval is reported."""
    lower, upper = np.log(posterior.lower), np.log(posterior.upper)
    pull = abs(2 * np.log(mock.truth) - lower - upper) / (upper - lower)
    return split("68%", pull < 1, posterior.mean) | split("95%", pull < 1.96, posterior.mean)


def region_scores(mock: Mock, posterior: Posterior, rng: np.random.Generator) -> Scores:
    pixels = mock.shape.positions(np.arange(mock.truth.size))
    radii = np.repeat(RADII, REGIONS)
    circles = mock.shape.distances(rng.choice(pixels, len(radii)), pixels) <= radii[:, None]
    flux, error = np.transpose([posterior.total(circle.reshape(mock.truth.shape)) for circle in circles])
    total, total_error = posterior.total()
    pulls = (flux - circles @ mock.truth.ravel()) / error
    return split("Regions", pulls, flux / circles.sum(axis=1)) | {
        "Whole sky": (total - mock.truth.sum()) / total_error
    }


def band_scores(mock: Mock, posterior: Posterior) -> Scores:
    spectrum, (modes, share) = posterior.spectrum, WELL_MEASURED
    pulls = np.log(spectrum.power / mock.power(spectrum.wavenumber)) / np.sqrt(np.diag(spectrum.covariance))
    return {
        "Bands": pulls[spectrum.measured_modes > np.maximum(modes, share * spectrum.modes)],
        "All bands": pulls,
    }


def point_scores(mock: Mock, posterior: Posterior) -> Scores:
    points = posterior.points
    near = mock.shape.distances(mock.positions, points.positions) < MATCH
    true, found = np.nonzero(near)
    pulls = (points.flux[found] - mock.flux[true]) / points.flux_std[found]
    return {"Points": pulls, "Points found": near.any(axis=1), "Converged": posterior.converged}


def trial(instrument: str, slope: float, level: str, repeat: int, seed: int) -> Scores:
    """Each sky has its own solver seed, so that the samples' noise averages out over skies."""
    key = [seed, list(INSTRUMENTS).index(instrument), round(10 * slope), LEVELS.index(level), repeat]
    rng = np.random.default_rng(key)
    mock, (first, second) = INSTRUMENTS[instrument](rng, slope, level, 0), rng.integers(2**31, size=2)
    posterior = solved(mock, int(first))
    scores = (
        pixel_scores(mock, posterior) | region_scores(mock, posterior, rng) | band_scores(mock, posterior)
    )
    scores |= {"Converged": posterior.converged, "False points": len(posterior.points.flux)}
    if repeat % EXTRAS_EVERY == 0:
        scores["Map noise"] = np.log(solved(mock, int(second)).std / posterior.std) / np.sqrt(2)
        mock = INSTRUMENTS[instrument](rng, slope, level, POINTS)
        scores |= point_scores(mock, solved(mock, int(first)))
        scores["Converged"] = np.array([posterior.converged, scores["Converged"]])
    return scores


def percent(values: Array) -> str:
    return f"{100 * values.mean():.1f}"


def rms(values: Array) -> str:
    return f"{np.sqrt(np.mean(values**2)):.2f}"


def rms_and_mean(values: Array) -> str:
    return f"{rms(values)} ({values.mean():+.2f})"


def rms_percent(values: Array) -> str:
    return f"{100 * np.sqrt(np.mean(values**2)):.1f}%"


def count(values: Array) -> str:
    return f"{values.sum():.0f} of {len(values)}"


def in_skies(values: Array) -> str:
    return f"{values.sum():.0f} in {len(values)} skies"


TABLES: list[dict[str, Callable[[Array], str]]] = [
    {f"{width}{part}": percent for width in ("68%", "95%") for part in ("", " bright", " faint")},
    {"Regions": rms_and_mean, "Regions bright": rms, "Regions faint": rms, "Whole sky": rms}
    | dict.fromkeys(("Points", "Bands", "All bands"), rms_and_mean),
    {"Converged": count, "False points": in_skies, "Points found": count, "Map noise": rms_percent},
]


def cells(columns: dict[str, Callable[[Array], str]], skies: list[Scores]) -> Iterator[str]:
    yield str(len(skies))
    for name, statistic in columns.items():
        values = np.concatenate([np.ravel(scores.get(name, [])) for scores in skies])
        yield statistic(values) if len(values) else "none"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=60, help="for each instrument")
    parser.add_argument("--instruments", nargs="+", choices=INSTRUMENTS, default=list(INSTRUMENTS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--by-level", action="store_true", help="a row for each signal-to-noise level too")
    options, start = parser.parse_args(), time.process_time()
    kinds = list(itertools.product(SLOPES, LEVELS))
    groups: dict[tuple[str, str], list[Scores]] = defaultdict(list)
    for instrument, index in itertools.product(options.instruments, range(options.skies)):
        repeat, (slope, level) = index // len(kinds), kinds[index % len(kinds)]
        label = f"slope {slope:g}" + (f", {level}" if options.by_level else "")
        groups[instrument, label].append(trial(instrument, slope, level, repeat, options.seed))
    for columns in TABLES:
        rows = [[*labels, *cells(columns, skies)] for labels, skies in groups.items()]
        print_table(["Instrument", "Skies", "n", *columns], rows)
    print(f"{time.process_time() - start:.0f} CPU seconds")


if __name__ == "__main__":
    main()
