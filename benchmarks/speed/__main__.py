"""Times csi-imaging beside WSClean and NIFTy.re, and prints the tables of docs/performance.md.

Cases that the folder lacks are simulated first. The entries of a part run in turn, as whole processes.
Each finished part replaces its own figures in the results file, so the parts can be run at different times.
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

from csi_imaging import InputError

BESIDE_WSCLEAN = ("nebula", "galaxy", "band", "gains", "polarised", "survey", "deep", "everything")
SLOW = ("deep", "everything", "band-gains")
GROUPS = {"wsclean": BESIDE_WSCLEAN, "scaling": ("memory", "survey-4096", "visibilities-band-gains")}


@dataclass(frozen=True)
class Entry:
    case: Case
    run: Callable[[Case, Path], imagers.Run]
    """Takes an empty scratch folder too."""
    once: bool = False
    """It takes minutes, and no close ratio depends on it."""


def parts_of(options: argparse.Namespace) -> dict[str, dict[str, Entry]]:
    """The first entry of a part is the one that the others are set against."""
    named = partial(Case.named, parent=options.cases.resolve(), shrink=options.shrink)

    def ours(case: str, once: bool = False, threads: int | None = options.threads, **more: bool) -> Entry:
        return Entry(named(case), partial(imagers.ours, threads=threads, **more), once)

    def clean(case: str, once: bool = False, **more: str) -> Entry:
        return Entry(named(case), partial(imagers.wsclean, threads=options.threads, **more), once)

    def nifty(case: str) -> Entry:
        return Entry(
            named(case), partial(imagers.nifty, python=options.nifty_python, cap=options.nifty_seconds)
        )

    def tenfold(case: str) -> dict[str, Entry]:
        return {
            case: ours(case, case in SLOW),
            "ten times the visibilities": ours(f"{case}-x10", case in SLOW),
        }

    return {
        **{
            case: {CLEAN: clean(case, case in SLOW), OURS: ours(case, case in SLOW)}
            for case in (*BESIDE_WSCLEAN, "large")
        },
        "memory": {"lognormal-2048": ours("lognormal-2048", once=True)},
        "survey-4096": {"survey-4096": ours("survey-4096", once=True)},
        "visibilities-band-gains": tenfold("band-gains"),
        "visibilities": tenfold("nebula"),
        "pixels": {case: ours(case) for case in ("lognormal", "lognormal-512")},
        **{
            f"threads-{case}": {"2 threads": ours(case, threads=2), "1 thread": ours(case, threads=1)}
            for case in ("galaxy", "large")
        },
        "all-sky": {"all-sky": ours("all-sky", once=True)},
        **{f"nifty-{case}": {OURS: ours(case), NIFTY: nifty(case)} for case in ("nebula", "photons")},
        "shares": {
            f"{case}, 1 thread": ours(case, once=True, probed=True, threads=1)
            for case in ("nebula", "galaxy", "photons")
        },
        "weightings": {
            f"{CLEAN} on {case}, {weighting}": clean(case, once=True, weighting=weighting)
            for case in ("nebula", "galaxy", "large")
            for weighting in imagers.WEIGHTINGS
        },
    }


def measured(name: str, entries: dict[str, Entry], repeats: int) -> dict[str, list[imagers.Run]]:
    for entry in entries.values():
        entry.case.prepare()
    runs: dict[str, list[imagers.Run]] = {label: [] for label in entries}
    for round_ in range(repeats):
        for label, entry in entries.items():
            if round_ == 0 or not entry.once:
                with tempfile.TemporaryDirectory() as scratch:
                    runs[label].append(entry.run(entry.case, Path(scratch)))
                print(f"{name}: {label}: {runs[label][-1]['seconds']:.2f} s", file=sys.stderr)
    return runs


def _warm_up() -> None:
    """So that no timed run compiles bytecode, or is the first to read a library from the disk."""
    with tempfile.TemporaryDirectory() as scratch:
        case = Case(Path(scratch, "case"), {"size": 32, "antennas": 10, "times": 10, "channels": 2})
        case.prepare()
        imagers.ours(case, Path(scratch), threads=1)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python benchmarks/speed", description=__doc__)
    parser.add_argument("cases", type=Path, help="the folder of cases")
    parser.add_argument("--parts", nargs="*", help="see benchmarks/README.md; none only prints the tables")
    parser.add_argument("--results", type=Path, help="by default speed.json, in the folder of cases")
    parser.add_argument("--plot", type=Path, help="by default beside the results")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, help="of csi-imaging and WSClean; by default all cores")
    parser.add_argument("--shrink", type=int, default=1, help="try it out on images this many times narrower")
    parser.add_argument("--nifty-python", default=sys.executable, help="an interpreter that has nifty[re]")
    parser.add_argument("--nifty-seconds", type=int, default=300, help="after which NIFTy.re is stopped")
    options = parser.parse_args()
    if min(options.repeats, options.shrink) < 1:
        parser.error("--repeats and --shrink must be 1 or more")
    known = list(parts_of(options))
    asked = known if options.parts is None else options.parts
    options.parts = [name for word in asked for name in GROUPS.get(word, [word])]
    if unknown := set(options.parts) - set(known):
        parser.error(f"no part is called {min(unknown)}: choose from {', '.join([*GROUPS, *known])}")
    stem = "speed" if options.shrink == 1 else f"speed-shrunk-{options.shrink}"
    options.results = options.results or options.cases / f"{stem}.json"
    options.plot = options.plot or options.results.with_suffix(".png")
    return options


def main() -> None:
    parts = parts_of(options := _options())
    stored = json.loads(options.results.read_text()) if options.results.exists() else {"parts": {}}
    failed = []
    if options.parts:
        options.results.parent.mkdir(parents=True, exist_ok=True)
        _warm_up()
        stored["machine"] = (
            f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
        )
    for name in options.parts:
        try:
            stored["parts"][name] = measured(name, parts[name], options.repeats)
        except (InputError, OSError, RuntimeError) as error:  # A missing peer must not cost the other parts.
            print(f"{name} FAILED: {error}", file=sys.stderr)
            failed.append(name)
        options.results.write_text(json.dumps(stored, indent=1))
    results = {name: stored["parts"][name] for name in parts if name in stored["parts"]}
    print(f"{stored.get('machine', 'Nothing is measured yet')}\n\n{tables.markdown(results)}")
    tables.plot(results, options.plot)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
