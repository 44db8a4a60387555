"""Thousands of sources in one image of counts: whether the run converges, and the search's share of it."""

import argparse
import time
from typing import Any
from unittest import mock

import numpy as np
from markdown_table import print_table
from scipy.spatial import KDTree

from csi_imaging import image_photons
from csi_imaging.search.edits import searched

PSF_SIGMA, BACKGROUND, FAINTEST = 1.5, 0.5, 40.0  # pixels, counts a pixel, counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2048)
    parser.add_argument("--sources", type=int, default=5000)
    given, rng, seconds = parser.parse_args(), np.random.default_rng(0), []
    places = rng.uniform(5, given.size - 6, (given.sources, 2))
    flux = FAINTEST * rng.uniform(1e-3, 1, given.sources) ** (-1 / 1.5)
    photons = rng.normal(np.repeat(places, rng.poisson(flux), axis=0), PSF_SIGMA)
    counts = np.histogram2d(*photons.T, 2 * [np.arange(given.size + 1) - 0.5])[0]
    counts += rng.poisson(BACKGROUND, counts.shape)

    def timed(*arguments: Any) -> Any:
        began, edit = time.thread_time(), searched(*arguments)
        seconds.append(time.thread_time() - began)
        return edit

    with mock.patch("csi_imaging.solver.iteration.searched", timed):
        result = image_photons(counts, psf=f"{2.3548 * PSF_SIGMA}pix", threads=1, progress=print)
    points, total = result.posterior.sources, time.process_time()
    assert points is not None
    distance, nearest = KDTree(points.positions).query(places)
    pulls = ((points.flux[nearest] - flux) / points.flux_std[nearest])[distance < 2]
    row = {
        "Converged": f"{result.converged}, in {len(seconds)}",
        "Found": f"{np.mean(distance < 2):.3f}",
        "As points": f"{len(result.points) / len(flux):.3f}",
        "False": f"{np.mean(KDTree(places).query(points.positions)[0] > 3):.4f}",
        "Pull": f"{np.sqrt(np.mean(pulls**2)):.2f}",
        "CPU seconds": f"{total:.0f}",
        "Search": f"{sum(seconds) / total:.0%}",
    }
    print_table(list(row), [list(row.values())])


if __name__ == "__main__":
    main()
