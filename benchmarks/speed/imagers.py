"""One run of each imager on a case, as a whole process, with its scores."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scores
from astropy.io import fits
from cases import PSF_PIXELS, Case, pixels_in
from scipy.ndimage import gaussian_filter

from csi_imaging.arrays import Array

Run = dict[str, Any]

HERE = Path(__file__).parent
WSCLEAN = "-multiscale -niter 200000 -mgain 0.8 -auto-mask 3 -auto-threshold 0.5 -use-wgridder"
WEIGHTINGS = ("natural", "briggs 0", "uniform")
# Each program uses the cores as it would for a user, and Python keeps its bytecode.
_UNSET = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONDONTWRITEBYTECODE")


def timed(command: Sequence[object], scratch: Path, cap: int = 0, **environment: str) -> Run:
    """`cap` is in seconds. A run that reaches it has not failed; one that ends with status 3 neither."""
    words, report, log = [str(word) for word in command], scratch / "stopwatch.json", scratch / "log.txt"
    inherited = {name: value for name, value in os.environ.items() if name not in _UNSET}
    with log.open("w") as file:
        watched = [sys.executable, "-S", HERE / "stopwatch.py", report, str(cap), *words]
        subprocess.run(watched, stdout=file, stderr=file, env=inherited | environment, check=True)
    run = json.loads(report.read_text())
    if run["status"] not in (0, 3) and not 0 < cap <= run["seconds"]:
        raise RuntimeError(f"{' '.join(words)} ended with status {run['status']}:\n{log.read_text()[-2000:]}")
    return run


def ours(case: Case, scratch: Path, threads: int | None = None, probed: bool = False) -> Run:
    """With errors and all FITS files. Only a probed run, which says where its time goes, draws pictures."""
    name, shares = scratch / "ours", scratch / "shares.json"
    program = [HERE / "probe.py", shares] if probed else ["-m", "csi_imaging"]
    flags = [*(["--threads", threads] if threads else []), *([] if probed else ["--no-plots"])]
    run = timed([sys.executable, *program, *case.words(), "-o", name, *flags], scratch)
    run |= scores.of_ours(case, name) | {"pixels": case.truth.size}
    return run | ({"spent": json.loads(shares.read_text())} if probed else {})


def wsclean(case: Case, scratch: Path, weighting: str = "briggs 0", threads: int | None = None) -> Run:
    copy = shutil.copytree(case.visibilities, scratch / "obs.ms")  # It writes a model column.
    size, name = len(case.truth), scratch / "clean"
    grid = ["-size", size, size, "-scale", case.scale, "-weight", *weighting.split()]
    flags = [*(["-j", threads] if threads else []), *WSCLEAN.split(), *case.wsclean.split()]
    command = ["wsclean", *grid, *flags, "-name", name, copy]
    run = timed(command, scratch, OPENBLAS_NUM_THREADS="1")  # It refuses to start otherwise.
    return run | scores.of_wsclean(case, name)


def nifty(case: Case, scratch: Path, python: str, cap: int) -> Run:
    """Its time and scores are those of its best iteration. Its data are read and binned for it, untimed."""
    data = _visibilities(case) if case.visibilities.exists() else _counts(case)
    np.savez(scratch / "data.npz", level=case.truth.mean(), shape=case.truth.shape, **data)
    began = time.time()
    run = timed([python, HERE / "nifty_re.py", scratch], scratch, cap)
    curve = []
    for path in sorted(scratch.glob("iteration-*.npz")):
        with np.load(path) as sky:
            reached = scores.of_sky(case, sky["mean"], tuple(sky["interval"]))
            curve.append({"seconds": sky["time"] - began} | reached)
    if not curve:
        raise RuntimeError(f"NIFTy.re finished no iteration in {cap} s: raise --nifty-seconds")
    return run | min(curve, key=lambda step: step["error"]) | {"curve": curve, "cap": cap}


def _visibilities(case: Case) -> dict[str, Array | float]:
    """Stokes I of one unflagged window of two parallel hands."""
    from casacore import tables

    with tables.table(str(case.visibilities), ack=False) as table:
        uvw, values, weights = (table.getcol(name) for name in ("UVW", "DATA", "WEIGHT"))
    weights = np.broadcast_to(weights.sum(axis=1, keepdims=True), values.shape[:2])
    return {
        "uvw": uvw,
        "frequencies": case.channels,
        "values": values.mean(axis=2),
        "weights": weights,
        "pixel": np.radians(case.pixel),
    }


def _counts(case: Case) -> dict[str, Array]:
    from astropy.wcs import WCS

    events, size = fits.getdata(case.folder / "events.fits", "EVENTS"), len(case.truth)
    x, y = WCS(fits.getheader(case.folder / "truth.fits")).world_to_pixel_values(events["RA"], events["DEC"])
    if (case.folder / "psf.fits").exists():
        psf = pixels_in(case.folder / "psf.fits")
    else:
        psf = gaussian_filter(np.pad([[1.0]], 3 * PSF_PIXELS), PSF_PIXELS / np.sqrt(8 * np.log(2)))
    return {
        "counts": np.histogram2d(y, x, 2 * [np.arange(size + 1) - 0.5])[0].astype(int),
        "exposure": pixels_in(case.folder / "exposure.fits") * np.radians(case.pixel) ** 2,
        "background": pixels_in(case.folder / "background.fits"),
        "psf": psf,
    }
