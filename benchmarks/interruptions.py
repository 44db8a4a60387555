"""Kills a run at random moments, resumes it, and sets the result and the time against an unbroken run's.

Give the run's words after `--`, without -o. The exit status is 1 if a resumed run fails or ends elsewhere.
"""

import argparse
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

TOLERANCE = 1e-3
STOPPED_AT = 0.6  # of an unbroken run's time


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


def difference(folder: Path, unbroken: Path) -> float:
    """The larger of the sky's and its error's, relative. Infinite if the folders list other files."""

    def pixels(path: Path) -> np.ndarray:
        data = fits.getdata(path)
        return np.nan_to_num(np.array(data.field(0) if data.dtype.names else data, float))

    if sorted(os.listdir(folder)) != sorted(os.listdir(unbroken)):  # noqa: PTH208
        return np.inf
    pairs = [(pixels(folder / name), pixels(unbroken / name)) for name in ("a-model.fits", "a-std.fits")]
    return max(np.linalg.norm(found - expected) / np.linalg.norm(expected) for found, expected in pairs)


def kills(runner: Runner, unbroken: Path, moments: np.ndarray) -> float:
    worst, kinds = 0.0, Counter[str]()
    for moment in moments:
        runner.stop(folder := runner.folder(), moment, signal.SIGKILL)
        _, printed = runner.finish(folder)
        phrases = {"Resuming after": "went on from an iteration", "left alone": "were finished"}
        kinds[next((kind for phrase, kind in phrases.items() if phrase in printed), "solved afresh")] += 1
        worst = max(worst, difference(folder, unbroken))
    tally = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    print(f"{len(moments)} kills: {tally}. Largest difference from the unbroken run: {worst:.2g}")
    return worst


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
    parser.add_argument("words", nargs="+", help="such as: radio obs.ms --size 256")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3, help="of the timed resumes")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch:
        runner = Runner(options.words, Path(scratch))
        runner.finish(unbroken := runner.folder())  # It also warms the caches.
        whole, _ = runner.finish(runner.folder())
        print(f"An unbroken run takes {whole:.2f} s")
        worst = kills(runner, unbroken, np.random.default_rng(options.seed).uniform(0, whole, options.kills))
        resume_times(runner, options.repeats)
    sys.exit(int(not worst <= TOLERANCE))


if __name__ == "__main__":
    main()
