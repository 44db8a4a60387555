"""Gives every file in a folder to every command, the wrong ones included.

A traceback, an exit status other than 0, 2 or 3, a refusal that leaves a file behind, or a change to
the data is a fault, and makes the exit status 1.
"""

import argparse
import os
import signal
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from functools import partial
from pathlib import Path

from click.testing import CliRunner

from csi_imaging.cli import BAD_INPUT, NOT_CONVERGED, program

FIXTURES = Path(__file__).parents[1] / "data_fixtures"
BRIEFLY = "--max-iterations 1 --samples 2 --threads 1"
# FILE is the file under test, RESULT a finished result, and EVENTS and MAP are sound inputs.
COMMANDS = (
    "inspect FILE",
    f"radio FILE --size 32 {BRIEFLY}",
    "dirty FILE --size 32 --threads 1",
    f"photons FILE --size 32 {BRIEFLY}",
    f"map FILE {BRIEFLY}",
    "run FILE -C .",
    "measure FILE --circle 150,40,1deg",
    "compare FILE",
    "compare RESULT FILE -o a",
    "measure RESULT --region FILE",
    "simulate photons --image FILE --size 32",
)
OPTIONS = tuple(
    f"{command} --{flag} FILE {BRIEFLY}"
    for command, flags in (
        ("photons EVENTS --size 16", ("exposure", "psf", "background", "mask", "points")),
        ("map MAP", ("noise", "beam", "mask")),
        ("radio VIS --size 32", ("primary-beam", "single-dish")),
    )
    for flag in flags
)
SOUND = {"EVENTS": "events/events.fits", "MAP": "healpix/map.fits", "VIS": "uvfits/obs.uvfits"}


class OutOfTime(BaseException):
    """No handler of the program's must catch it."""


def _out_of_time(*_: object) -> None:
    raise OutOfTime


def inputs_in(folder: Path) -> Iterator[Path]:
    """Every file, but of a table only its folder, one of its files and one of its subtables."""
    for path in sorted(folder.iterdir()):
        if (path / "table.dat").exists():
            yield from (path, path / "table.dat", path / "ANTENNA")
        else:
            yield from inputs_in(path) if path.is_dir() else [path]


def outcome(words: list[str], seconds: int) -> tuple[str, str]:
    """How the command ends, and what is wrong with that."""
    signal.signal(signal.SIGALRM, _out_of_time)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        try:
            signal.alarm(seconds)
            status = CliRunner().invoke(program, words, catch_exceptions=False).exit_code
        except OutOfTime:
            return "still at work", ""
        except Exception:
            return "fault", traceback.format_exc(limit=-3)
        finally:
            signal.alarm(0)
        if status == BAD_INPUT:
            left = [path.name for path in Path().iterdir()]
            return ("fault", f"It was refused, and left {left}") if left else ("refused", "")
        return ("done", "") if status in (0, NOT_CONVERGED) else ("fault", f"Exit status {status}")


def _marks(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.name != "table.lock"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=os.environ.get("CSI_IMAGING_TEST_DATA"))
    parser.add_argument("--options", action="store_true", help="give each file to the options that take one")
    parser.add_argument("--seconds", type=int, default=10, help="after which a command is given up")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if not options.folder:
        parser.error("name a folder, or set CSI_IMAGING_TEST_DATA")
    folder = options.folder.resolve()
    files, before, tally = list(inputs_in(folder)), _marks(folder), Counter[str]()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(options.processes) as pool:
        names = {name: str(FIXTURES / path) for name, path in SOUND.items()} | {"RESULT": f"{scratch}/a"}
        first = [
            "photons",
            names["EVENTS"],
            "--exposure",
            "1e11cm2s",
            *BRIEFLY.split(),
            "-o",
            names["RESULT"],
        ]
        assert pool.submit(outcome, first, 0).result() == ("done", "")
        commands = [
            [(names | {"FILE": str(file)}).get(word, word) for word in line.split()]
            for file in files
            for line in (OPTIONS if options.options else COMMANDS)
        ]
        outcomes = pool.map(partial(outcome, seconds=options.seconds), commands)
        for words, (kind, fault) in zip(commands, outcomes, strict=True):
            tally[kind] += 1
            if kind in ("fault", "still at work"):
                print(f"{kind.capitalize()}: csi-imaging {' '.join(words)}\n{fault}".rstrip(), flush=True)
    changed = {path for path, _ in _marks(folder).items() ^ before.items()}
    counts = ", ".join(f"{tally[kind]} {kind}" for kind in ("done", "refused", "still at work"))
    print(f"{len(commands)} commands on {len(files)} files: {counts}, {tally['fault']} faults")
    sys.exit(f"Changed: {', '.join(map(str, changed))}" if changed else int(tally["fault"] > 0))


if __name__ == "__main__":
    main()
