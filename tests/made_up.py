"""Results put together by hand, whose every number is known without the solver."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.wcs import WCS
from click.testing import CliRunner

from csi_imaging.cli import program
from csi_imaging.data.geometry import FlatGeometry
from csi_imaging.data.labels import JY_PER_PIXEL, Band, Beam, Image, Labels, SkyUnit
from csi_imaging.free.posterior import Posterior, Progress, Spectrum
from csi_imaging.products.findings import Record
from csi_imaging.products.result import Result

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "data_fixtures"
ARCSEC = np.radians(1 / 3600)
INTENSITY = SkyUnit("cm-2 s-1 sr-1", "cm-2 s-1", per_steradian=True)
RADIO = Labels(source="M 0", band=Band(1.4e9, 1e7, "LSRK"), beam=Beam(5 * ARCSEC, 3 * ARCSEC, 0.5))


def flat(shape=(48, 64), scale=1 / 3600, centre=(150, 40), axes=("RA---SIN", "DEC--SIN")):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = axes, centre, (-scale, scale)
    wcs.wcs.crpix = shape[1] // 2 + 1, shape[0] // 2 + 1
    wcs.wcs.set()
    return FlatGeometry(wcs, shape)


def result(geometry, sky=None, unit=JY_PER_PIXEL, labels=None, converged=True, points=None, images=None):
    """Its errors are 10% of the sky, and fully correlated: any sum is uncertain by 10% too."""
    sky = 1 + np.random.default_rng(0).random(geometry.shape) if sky is None else sky
    deviations = np.array([0.1 * sky, -0.1 * sky])
    k = np.array([1.0, 2, 4, 8])
    posterior = Posterior(
        mean=sky,
        std=0.1 * sky,
        lower=0.9 * sky,
        upper=1.1 * sky,
        diffuse=sky,
        fitted=sky,
        upper_limit=sky < 1e-6,
        samples=sky + deviations,
        deviations=deviations,
        spectrum=Spectrum(k, k**-3, np.eye(4) / 25, np.eye(4) / 100, 10 * k, 1 / k),
        points=points,
        likelihood=None,
        weight_scale=0.25,
        converged=converged,
        history=(Progress(1, 0.001, 0.25, False, 4.0, 10.0, 1.0, 0, 9),),
    )
    images = images or {"residual": Image(sky - sky.mean(), "Jy/beam", "residual")}
    record = Record(command=("radio", "a.ms"), run_id="0123")
    return Result(
        posterior=posterior,
        geometry=geometry,
        unit=unit,
        labels=labels or Labels(),
        images=images,
        record=record,
    )


def cli(*words):
    """The command line within this process. A traceback fails the test."""
    return CliRunner().invoke(program, [str(word) for word in words], catch_exceptions=False)


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def browsed(page, reader, folder):
    """The page once a browser has run it, with a reader's script at its end."""
    (folder / "read.html").write_text(page.replace("</body>", reader), encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={folder / 'profile'}"]
    flags += [
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [
        tool("chromium"),
        *flags,
        "--virtual-time-budget=1700",
        "--dump-dom",
        (folder / "read.html").as_uri(),
    ]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout


def assert_valid_fits(folder):
    paths = sorted(folder.glob("*.fits"))
    report = subprocess.run([tool("fitsverify"), "-q", *paths], capture_output=True, text=True).stdout
    assert report.count("verification OK") == len(paths) > 0, report


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
