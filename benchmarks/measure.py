"""Timing, and the tables that results are printed in."""

import gc
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def best_time(function: Callable[[], Any], seconds: float = 1.0, at_least: int = 3) -> tuple[float, Any]:
    """The shortest of several runs, and the last result. A run that takes over ``3 * seconds`` is not repeated."""
    times: list[float] = []
    result = None
    gc.collect()
    while not times or (sum(times) < (3 * seconds if len(times) < at_least else seconds) and len(times) < 1000):
        result = None
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, printed row by row as the rows arrive."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
