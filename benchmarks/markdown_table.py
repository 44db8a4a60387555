"""The tables that the benchmarks print, ready to paste into the docs."""

from collections.abc import Iterable, Sequence


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = ["| " + " | ".join(cells) + " |" for cells in (columns, *rows)]
    print(lines[0], "|---" * len(columns) + "|", *lines[1:], "", sep="\n", flush=True)
