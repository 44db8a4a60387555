"""The measurements as the Markdown tables and the plot of docs/performance.md."""

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from imagers import Run

Part = Mapping[str, Sequence[Run]]
"""The runs of each entry."""

OURS, CLEAN, NIFTY = "csi-imaging", "WSClean", "NIFTy.re"
NEARLY = 1.05  # times NIFTy.re's best error
_COLOURS = {OURS: "#2563a8", CLEAN: "#e0672b", NIFTY: "#2f9e77"}
_PANELS_A_ROW = 4
_IMAGE_SCORES = {
    "Error": ("error", ".3f"),
    "Flux": ("flux", ".3f"),
    "Total's pull": ("total_pull", "+.1f"),
    "Coverage": ("bright_coverage", ".0%"),
    "Index error": ("index_error", ".3f"),
    "Linear error": ("linear_error", ".3f"),
}
_SOURCE_SCORES = {
    "Found": ("found", ".1%"),
    "False": ("false", ".1%"),
    "Flux pulls": ("flux_pulls", ".2f"),
    "Index pulls": ("index_pulls", ".2f"),
}


def median(runs: Sequence[Mapping[str, Any]], key: str) -> float | None:
    values = [run[key] for run in runs if key in run]
    return statistics.median(values) if values else None


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *lines]) if lines else ""


def _label(entry: str, runs: Sequence[Run]) -> str:
    return f"{entry}, NOT converged" if any(run["status"] == 3 for run in runs) else entry


def _seconds(runs: Sequence[Run]) -> str:
    def text(seconds: float) -> str:
        return format(seconds, ".3g" if seconds < 100 else ".0f")

    times = [run["seconds"] for run in runs]
    spread = f" ({text(min(times))} to {text(max(times))})" if len(runs) > 1 else ""
    return text(statistics.median(times)) + spread


def _megabytes(runs: Sequence[Run]) -> str:
    return f"{median(runs, 'bytes') / 1e6:,.0f}"


def _ratio(runs: Sequence[Run], others: Sequence[Run], key: str) -> str:
    return "" if runs is others else f"{median(runs, key) / median(others, key):.2f}"


def _beside_wsclean(parts: Mapping[str, Part]) -> str:
    def row(name: str, ours: Sequence[Run], clean: Sequence[Run]) -> list[str]:
        ratios = [_ratio(ours, clean, key) for key in ("seconds", "cpu")]
        return [
            _label(f"`{name}`", ours),
            *map(_seconds, (clean, ours)),
            *ratios,
            *map(_megabytes, (clean, ours)),
        ]

    headings = ("Case", f"{CLEAN}, s", f"{OURS}, s", "Time ratio", "CPU ratio", f"{CLEAN}, MB", f"{OURS}, MB")
    return _table(
        headings, (row(name, part[OURS], part[CLEAN]) for name, part in parts.items() if CLEAN in part)
    )


def _scores(parts: Mapping[str, Part], columns: Mapping[str, tuple[str, str]]) -> str:
    """Of the entries that have the first of these scores."""
    rows = (
        [
            f"`{name}`",
            _label(entry, runs),
            *(_cell(median(runs, key), style) for key, style in columns.values()),
        ]
        for name, part in parts.items()
        for entry, runs in part.items()
        if name != "shares" and next(iter(columns.values()))[0] in runs[0]
    )
    return _table(("Part", "Entry", *columns), rows)


def _scaling_rows(parts: Mapping[str, Part]) -> Iterator[list[str]]:
    """Ratios are to the part's first entry."""
    for name, part in parts.items():
        if name == "shares" or OURS in part:
            continue
        first = next(iter(part.values()))
        for entry, runs in part.items():
            pixels = median(runs, "pixels")
            yield [
                f"`{name}`",
                _label(entry, runs),
                _seconds(runs),
                _megabytes(runs),
                _cell(pixels and median(runs, "bytes") / pixels, ",.0f"),
                *(_ratio(runs, first, key) for key in ("seconds", "bytes")),
            ]


def _nifty_rows(parts: Mapping[str, Part]) -> Iterator[list[str]]:
    """No ratio of times: NIFTy.re's follows from where it was stopped."""
    for name, part in parts.items():
        if runs := part.get(NIFTY):
            near = statistics.median(
                next(step["seconds"] for step in run["curve"] if step["error"] <= NEARLY * run["error"])
                for run in runs
            )
            times = (_seconds(part[OURS]), str(runs[0]["cap"]), _seconds(runs), f"{near:.0f}")
            yield [f"`{name}`", *times, _megabytes(part[OURS]), _megabytes(runs)]


def _share_rows(parts: Mapping[str, Part]) -> Iterator[list[str]]:
    for entry, runs in parts.get("shares", {}).items():
        shares = [{key: spent / run["seconds"] for key, spent in run["spent"].items()} for run in runs]
        keys = ("fft", "outputs", "pictures", "checkpoints")
        yield [entry, f"{median(runs, 'seconds'):.3g}", *(_cell(median(shares, key), ".1%") for key in keys)]


def markdown(parts: Mapping[str, Part]) -> str:
    nifty = (f"{NIFTY} stopped at, s", "Its least error at, s", "Within 5% of that at, s")
    tables = [
        _beside_wsclean(parts),
        _scores(parts, _IMAGE_SCORES),
        _scores(parts, _SOURCE_SCORES),
        _table(
            ("Part", "Entry", "Seconds", "MB", "Bytes a pixel", "Time ratio", "Memory ratio"),
            _scaling_rows(parts),
        ),
        _table(("Part", f"{OURS}, s", *nifty, f"{OURS}, MB", f"{NIFTY}, MB"), _nifty_rows(parts)),
        _table(
            ("Run", "Seconds", "FFTs", "Writing", "of which overview and report", "Checkpoints"),
            _share_rows(parts),
        ),
    ]
    return "\n\n".join(filter(None, tables))


def plot(parts: Mapping[str, Part], path: Path) -> None:
    """Error against time, a panel for each case on which a peer is scored."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    cases: dict[str, dict[str, Sequence[Run]]] = {}
    for name, part in parts.items():
        if OURS in part and len(part) > 1 and all("error" in runs[0] for runs in part.values()):
            cases[name.removeprefix("nifty-")] = {**part, **cases.get(name.removeprefix("nifty-"), {})}
    if not cases:
        return
    rows = math.ceil(len(cases) / _PANELS_A_ROW)
    columns = math.ceil(len(cases) / rows)
    figure = Figure(figsize=(3.1 * columns + 0.4, 3 * rows + 0.6), layout="constrained")
    for number, (name, entries) in enumerate(cases.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        for entry in sorted(entries, key=list(_COLOURS).index):
            runs, colour = entries[entry], _COLOURS[entry]
            for curve in (run["curve"] for run in runs if "curve" in run):
                axes.plot(
                    *([step[key] for step in curve] for key in ("seconds", "error")), ".-", color=colour
                )
            axes.plot(median(runs, "seconds"), median(runs, "error"), "o", ms=8, color=colour, label=entry)
        axes.set(title=name, xlabel="Seconds", xscale="log", yscale="log")
        axes.margins(0.2)
        low, high = axes.get_xlim()
        axes.set_xlim(min(low, high / 4), max(high, 2 * low))  # a tie must look like one
        for axis, factors in ((axes.xaxis, (1, 3)), (axes.yaxis, (1, 1.5, 2, 3, 5, 7))):
            axis.set_major_locator(LogLocator(subs=factors))
            axis.set_major_formatter(FormatStrFormatter("%g"))
            axis.set_minor_formatter(NullFormatter())
        axes.grid(color="#e4e7ec")
    figure.supylabel("Error, |model − truth| / |truth|", fontsize="medium")
    keys = {line.get_label(): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=130, metadata={"Software": None})
