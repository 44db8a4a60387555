"""Completeness and flux errors of a radio catalogue, beside PyBDSF's on WSClean's image.

A case is a folder with obs.ms, truth.fits (the sky without its points), noise.txt (the image noise in Jy),
and points.txt (RA and Dec in degrees, and Jy).
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from markdown_table import print_table
from scipy.spatial import KDTree

from csi_imaging import image_visibilities

WSCLEAN = (
    "-weight natural -multiscale -niter 200000 -mgain 0.8 -auto-mask 3 -auto-threshold 0.5 -use-wgridder"
)
BDSF = """import bdsf
image = bdsf.process_image("clean-image.fits", thresh_pix=4.5, thresh_isl=3, ncores=1, quiet=True)
image.write_catalog(outfile="bdsf.fits", format="fits", catalog_type="gaul")
"""
BINS = ((5, 7), (7, 10), (7, np.inf))  # σ
FOUND, STRAY = 2.0, 3.0  # pixels


def grid_of(case: Path) -> tuple[WCS, int, float]:
    header = fits.getheader(case / "truth.fits")
    return WCS(header).celestial, header["NAXIS1"], 3600 * abs(header["CDELT2"])


def ours(case: Path) -> Table:
    _, size, scale = grid_of(case)
    return image_visibilities(case / "obs.ms", size=size, scale=f"{scale}arcsec", primary_beam="none").points


def pybdsf(case: Path, python: str) -> Table:
    """Its Gaussians. The peak is a point's flux."""
    _, size, scale = grid_of(case)
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(case / "obs.ms", f"{scratch}/obs.ms")  # It writes a model column.
        clean = f"wsclean -j 1 -name clean -size {size} {size} -scale {scale}asec {WSCLEAN} obs.ms"
        for command in (clean.split(), [python, "-c", BDSF]):
            subprocess.run(command, cwd=scratch, check=True, stdout=subprocess.DEVNULL)
        table = Table.read(f"{scratch}/bdsf.fits", unit_parse_strict="silent")
    table.rename_columns(["Peak_flux", "E_Peak_flux"], ["FLUX", "FLUX_ERR"])
    return table


def scores(case: Path, table: Table) -> list[str]:
    truth, noise = np.loadtxt(case / "points.txt"), float((case / "noise.txt").read_text())
    wcs, sigmas = grid_of(case)[0], truth[:, 2] / noise
    listed, true = (
        np.transpose(wcs.world_to_pixel_values(*x)) for x in ((table["RA"], table["DEC"]), truth.T[:2])
    )
    distance, nearest = KDTree(listed).query(true)
    found = [f"{np.mean(distance[(low < sigmas) & (sigmas < high)] < FOUND):.2f}" for low, high in BINS]
    pulls = ((table["FLUX"][nearest] - truth[:, 2]) / table["FLUX_ERR"][nearest])[
        (sigmas > 7) & (distance < FOUND)
    ]
    # A row on a resolved source is not false.
    beneath = fits.getdata(case / "truth.fits").squeeze()[tuple(np.rint(listed[:, ::-1]).astype(int).T)]
    stray = KDTree(true).query(listed)[0] > STRAY
    false = [f"{np.mean(each):.3f}" for each in (stray, stray & (beneath < noise / 100))]
    return [str(len(table)), *found, *false, f"{np.sqrt(np.mean(pulls**2)):.2f} ({np.mean(pulls):+.2f})"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--points", type=Path, help="score this NAME-points.fits, in place of a new run")
    parser.add_argument("--bdsf-python", default=sys.executable, help="an interpreter that has PyBDSF")
    given = parser.parse_args()
    tables = {
        "csi-imaging": Table.read(given.points) if given.points else ours(given.case),
        "WSClean and PyBDSF": pybdsf(given.case, given.bdsf_python),
    }
    columns = ["", "Rows", "5 to 7σ", "7 to 10σ", "Above 7σ", "Near no point", "On empty sky", "Pull (mean)"]
    print_table(columns, ([name, *scores(given.case, table)] for name, table in tables.items()))


if __name__ == "__main__":
    main()
