"""The measurements as the Markdown tables and the plot of docs/performance.md."""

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


def median(runs: Sequence[Mapping[str, Any]], key: str) -> float | None:
    return statistics.median(run[key] for run in runs) if key in runs[0] else None


def _cell(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *lines]) if lines else ""


def _label(entry: str, runs: Sequence[Run]) -> str:
    remarks = [runs[0].get("weighting"), any(run["status"] == 3 for run in runs) and "NOT converged"]
    return ", ".join([entry, *(remark for remark in remarks if remark and remark not in entry)])


def _rows(name: str, part: Part) -> Iterator[list[str]]:
    """Ratios are to the part's first entry."""
    first = next(iter(part.values()))
    for entry, runs in part.items():
        times = [run["seconds"] for run in runs]
        spread = f" ({min(times):.3g} to {max(times):.3g})" if len(runs) > 1 else ""
        ratios = (median(runs, key) / median(first, key) for key in ("seconds", "bytes"))
        yield [
            f"`{name}`" if runs is first else "",
            _label(entry, runs),
            str(len(runs)),
            f"{statistics.median(times):.3g}{spread}",
            f"{median(runs, 'bytes') / 1e6:,.0f}",
            *("" if runs is first else f"{ratio:.2f}" for ratio in ratios),
            _cell(median(runs, "error"), ".3f"),
            *(_cell(median(runs, key), ".2f") for key in ("flux", "coverage", "bright_coverage")),
        ]


def _nifty_rows(parts: Mapping[str, Part]) -> Iterator[list[str]]:
    for name, part in parts.items():
        if runs := part.get(NIFTY):
            near = statistics.median(
                next(step["seconds"] for step in run["curve"] if step["error"] <= NEARLY * run["error"])
                for run in runs
            )
            ours = median(part[OURS], "seconds")
            times = (
                f"{seconds:.0f} s, {seconds / ours:.0f} ×" for seconds in (median(runs, "seconds"), near)
            )
            yield [f"`{name}`", f"{runs[0]['cap']} s", str(len(runs[0]["curve"])), *times]


def _share_rows(parts: Mapping[str, Part]) -> Iterator[list[str]]:
    for entry, runs in parts.get("shares", {}).items():
        shares = [{key: spent / run["seconds"] for key, spent in run["spent"].items()} for run in runs]
        keys = ("fft", "outputs", "pictures", "checkpoints")
        yield [entry, f"{median(runs, 'seconds'):.3g}", *(_cell(median(shares, key), ".1%") for key in keys)]


def markdown(parts: Mapping[str, Part]) -> str:
    scores = ("Error", "Flux", "Coverage", "Where there is emission")
    tables = [
        _table(
            ("Part", "Entry", "Runs", "Seconds", "MB", "Time ratio", "Memory ratio", *scores),
            (row for name, part in parts.items() if name != "shares" for row in _rows(name, part)),
        ),
        _table(
            (
                "Part",
                "Stopped at",
                "Iterations",
                "NIFTy.re's best error, and over our time",
                "Within 5% of it",
            ),
            _nifty_rows(parts),
        ),
        _table(
            ("Run", "Seconds", "FFTs", "Writing", "of which overview and report", "Checkpoints"),
            _share_rows(parts),
        ),
    ]
    return "\n\n".join(filter(None, tables))


def plot(parts: Mapping[str, Part], path: Path) -> None:
    """Error against time, a panel for each case that a peer has run on."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    cases: dict[str, dict[str, Sequence[Run]]] = {}
    for name, part in parts.items():
        if OURS in part and len(part) > 1:
            cases[name.removeprefix("nifty-")] = {**part, **cases.get(name.removeprefix("nifty-"), {})}
    if not cases:
        return
    figure = Figure(figsize=(3.1 * len(cases) + 0.4, 3.6), layout="constrained")
    for axes, (name, entries) in zip(
        figure.subplots(1, len(cases), squeeze=False)[0], cases.items(), strict=True
    ):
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
    figure.axes[0].set_ylabel("Error, |model − truth| / |truth|")
    keys = {line.get_label(): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=130, metadata={"Software": None})
