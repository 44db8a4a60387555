"""Times csi-imaging beside WSClean and NIFTy.re, and prints the tables of docs/performance.md.

The entries of a part run in turn, as whole processes. Each finished part replaces its own figures in
the results file, so the parts can be run at different times. `csi-imaging run cases.toml -C FOLDER`,
with the recipe beside this file, simulates a folder of cases.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import imagers
import tables
from cases import Case
from tables import CLEAN, NIFTY, OURS

# WSClean comes nearest the truth of the first two with it. The part `weightings` tries the others.
WEIGHTING = {"nebula": "briggs 0", "galaxy": "briggs 0", "large": "briggs 0"}


@dataclass(frozen=True)
class Entry:
    run: Callable[[Path], imagers.Run]
    """Takes an empty scratch folder."""
    once: bool = False
    """It takes minutes, and no close ratio hangs on it."""


def parts_of(folder: Path, nifty_python: str, nifty_seconds: int) -> dict[str, dict[str, Entry]]:
    """The first entry of a part is the one that the others are set against."""

    def ours(case: str, once: bool = False, **options: int) -> Entry:
        return Entry(partial(imagers.ours, Case(folder / case), **options), once)

    def clean(case: str, weighting: str, once: bool = False) -> Entry:
        return Entry(partial(imagers.wsclean, Case(folder / case), weighting=weighting), once)

    def nifty(case: str) -> Entry:
        return Entry(partial(imagers.nifty, Case(folder / case), python=nifty_python, cap=nifty_seconds))

    return {
        "help": {"--help": Entry(imagers.help_page)},
        **{case: {CLEAN: clean(case, weighting), OURS: ours(case)} for case, weighting in WEIGHTING.items()},
        **{f"nifty-{case}": {OURS: ours(case), NIFTY: nifty(case)} for case in ("nebula", "photons")},
        "visibilities": {"nebula": ours("nebula"), "ten times the visibilities": ours("nebula-x10")},
        "pixels": {"256²": ours("lognormal"), "512²": ours("lognormal-512")},
        **{
            f"threads-{case}": {"2 threads": ours(case, threads=2), "1 thread": ours(case, threads=1)}
            for case in ("galaxy", "large")
        },
        "memory": {"2048²": ours("lognormal-2048", once=True)},
        "all-sky": {"nside 256": ours("all-sky", once=True)},
        "shares": {
            f"{case}, 1 thread": ours(case, once=True, probed=True, threads=1)
            for case in ("nebula", "galaxy", "photons")
        },
        "weightings": {
            f"{CLEAN} on {case}, {weighting}": clean(case, weighting, once=True)
            for case in WEIGHTING
            for weighting in imagers.WEIGHTINGS
        },
    }


def measured(name: str, entries: dict[str, Entry], repeats: int) -> dict[str, list[imagers.Run]]:
    runs: dict[str, list[imagers.Run]] = {label: [] for label in entries}
    for round_ in range(repeats):
        for label, entry in entries.items():
            if round_ == 0 or not entry.once:
                with tempfile.TemporaryDirectory() as scratch:
                    runs[label].append(entry.run(Path(scratch)))
                print(f"{name}: {label}: {runs[label][-1]['seconds']:.2f} s", file=sys.stderr)
    return runs


def _warm_up() -> None:
    """So that no timed run compiles bytecode, or is the first to read a library from the disk."""
    with tempfile.TemporaryDirectory() as scratch:
        imagers.timed([sys.executable, "-m", "csi_imaging", "demo", "-o", Path(scratch, "a")], Path(scratch))


def main() -> None:
    names = list(parts_of(Path(), "", 0))
    parser = argparse.ArgumentParser(prog="python benchmarks/speed", description=__doc__)
    parser.add_argument("cases", type=Path, help="the folder of cases")
    parser.add_argument(
        "--parts", nargs="*", choices=names, default=names, help="none only prints the tables"
    )
    parser.add_argument("--results", type=Path, default=Path("speed.json"))
    parser.add_argument("--plot", type=Path, default=Path("speed.png"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--nifty-python", default=sys.executable, help="an interpreter that has nifty[re]")
    parser.add_argument("--nifty-seconds", type=int, default=300, help="after which NIFTy.re is stopped")
    options = parser.parse_args()

    parts = parts_of(options.cases.resolve(), options.nifty_python, options.nifty_seconds)
    stored = json.loads(options.results.read_text()) if options.results.exists() else {"parts": {}}
    failed = []
    if options.parts:
        _warm_up()
        stored["machine"] = (
            f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
        )
    for name in options.parts:
        try:
            stored["parts"][name] = measured(name, parts[name], options.repeats)
        except (OSError, RuntimeError) as error:  # A missing case or peer must not cost the other parts.
            print(f"{name} FAILED: {error}", file=sys.stderr)
            failed.append(name)
        options.results.write_text(json.dumps(stored, indent=1))
    results = {name: stored["parts"][name] for name in names if name in stored["parts"]}
    print(f"{stored.get('machine', 'Nothing is measured yet')}\n\n{tables.markdown(results)}")
    tables.plot(results, options.plot)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
