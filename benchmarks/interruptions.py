"""Kills a run at random moments, resumes it, and sets the result and the time against an unbroken run's.

Give the run's words after `--`, without -o. With --every-part they are only further flags, for a simulated
observation. The exit status is 1 if a run fails or ends elsewhere.
"""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from csi_imaging import simulate_radio

TOLERANCE = 1e-3
STOPPED_AT = 0.6  # of an unbroken run's time
EVERY_PART = {
    **{"format": "uvfits", "seed": 1, "band": 0.5, "channels": 4, "index": -0.7, "index_spread": 0.3},
    **{"points": 4, "gain_phase": 10, "gain_amplitude": 0.05, "polarised": 0.15},
}


@dataclass(frozen=True)
class Runner:
    words: list[str]
    scratch: Path

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def _start(self, folder: Path) -> subprocess.Popen[str]:
        command = [sys.executable, "-m", "csi_imaging", *self.words, "-o", str(folder / "a"), "--resume"]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    def finish(self, folder: Path) -> tuple[float, str]:
        """The time that it took, and what it printed."""
        began, process = time.perf_counter(), self._start(folder)
        printed, _ = process.communicate()
        if process.returncode:
            sys.exit(f"A run ended with status {process.returncode}:\n{printed}")
        return time.perf_counter() - began, printed

    def stop(self, folder: Path, seconds: float, number: signal.Signals) -> None:
        process = self._start(folder)
        try:
            process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            process.send_signal(number)
            process.communicate()


def every_part(folder: Path, size: int) -> list[str]:
    """Simulates an observation that needs every part, and gives the words that image it."""
    observation, *_ = simulate_radio(folder, size=size, **EVERY_PART)
    return ["radio", str(observation), "--size", str(size), "--scale", "0.5arcsec", "--stokes", "IQU"]


def parts_left_off(folder: Path) -> list[str]:
    summary = json.loads((folder / "a-summary.json").read_text())
    return [part for part in ("spectral_index", "point_sources", "selfcal", "q") if not summary.get(part)]


def _arrays(path: Path) -> list[np.ndarray]:
    """A FITS file's images, and its tables' columns of real numbers."""
    with fits.open(path, memmap=False) as hdus:
        found = [hdu.data for hdu in hdus if hdu.data is not None]
        parts = [
            part for data in found for part in (map(data.field, data.names) if data.dtype.names else [data])
        ]
    return [np.nan_to_num(part.astype(float)) for part in parts if part.dtype.kind == "f"]


def difference(folder: Path, unbroken: Path) -> float:
    """The largest of any image or column, relative. Infinite if the files or their shapes differ."""
    if sorted(os.listdir(folder)) != sorted(os.listdir(unbroken)):  # noqa: PTH208
        return np.inf
    worst = 0.0
    for path in unbroken.glob("*.fits"):
        found, expected = _arrays(folder / path.name), _arrays(path)
        if [each.shape for each in found] != [each.shape for each in expected]:
            return np.inf
        for ours, theirs in zip(found, expected, strict=True):
            worst = max(worst, np.linalg.norm(ours - theirs) / (np.linalg.norm(theirs) or 1))
    return worst


def kills(runner: Runner, unbroken: Path, moments: np.ndarray) -> float:
    differences, kinds = [], Counter[str]()
    for moment in moments:
        runner.stop(folder := runner.folder(), moment, signal.SIGKILL)
        _, printed = runner.finish(folder)
        phrases = {"Resuming after": "went on from an iteration", "left alone": "were finished"}
        kinds[next((kind for phrase, kind in phrases.items() if phrase in printed), "solved afresh")] += 1
        differences.append(difference(folder, unbroken))
    worst, alike = max(differences, default=0.0), sum(each <= TOLERANCE for each in differences)
    tally = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    print(
        f"{alike} of {len(moments)} kills gave the unbroken result: {tally}. Largest difference: {worst:.2g}"
    )
    return worst


def on_a_cluster(runner: Runner, unbroken: Path) -> float:
    spread = Runner([*runner.words, "--scheduler", "local"], runner.scratch)
    spread.finish(folder := spread.folder())
    print(f"On a local cluster the result differs by {(found := difference(folder, unbroken)):.2g}")
    return found


def resume_times(runner: Runner, repeats: int) -> None:
    shares: dict[signal.Signals, list[float]] = {signal.SIGKILL: [], signal.SIGTERM: []}
    for _ in range(repeats):
        whole, _ = runner.finish(runner.folder())
        for number, found in shares.items():
            runner.stop(folder := runner.folder(), STOPPED_AT * whole, number)
            found.append(runner.finish(folder)[0] / whole)
    for number, found in shares.items() if repeats else ():
        print(
            f"{number.name} at {STOPPED_AT:.0%}: resuming takes {statistics.median(found):.0%} of a whole run"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="such as: radio obs.ms --size 256")
    parser.add_argument(
        "--every-part", type=int, metavar="SIZE", help="simulate index, sources, gains and polarisation"
    )
    parser.add_argument("--cluster", action="store_true", help="compare a run on a local cluster too")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3, help="of the timed resumes")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (options.words or options.every_part):
        parser.error("give a run's words, or --every-part")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch:
        words = every_part(Path(scratch, "data"), options.every_part) if options.every_part else []
        runner = Runner([*words, *options.words], Path(scratch))
        runner.finish(unbroken := runner.folder())  # It also warms the caches.
        if options.every_part and (missing := parts_left_off(unbroken)):
            sys.exit(f"The run did not fit: {', '.join(missing)}")
        whole, _ = runner.finish(runner.folder())
        print(f"An unbroken run takes {whole:.2f} s")
        worst = kills(runner, unbroken, np.random.default_rng(options.seed).uniform(0, whole, options.kills))
        if options.cluster:
            worst = max(worst, on_a_cluster(runner, unbroken))
        resume_times(runner, options.repeats)
    sys.exit(int(not worst <= TOLERANCE))


if __name__ == "__main__":
    main()
