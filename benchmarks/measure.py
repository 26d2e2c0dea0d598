"""Time, memory, and the tables that results are printed in."""

import ctypes
import gc
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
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


def watch_memory() -> Callable[[], float | None]:
    """A function that tells how many MB the process has risen above its present size. It needs Linux and glibc."""

    def peak() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    try:
        ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        start = peak()
    except (AttributeError, OSError):
        return lambda: None
    return lambda: peak() - start


def best_times(*functions: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """``best_time`` of each, in turns, so that a change in the machine's speed meets them all."""
    turns = [[best_time(function, seconds=0.3, at_least=1) for function in functions] for _ in range(rounds)]
    return [min(timings, key=lambda timing: timing[0]) for timings in zip(*turns, strict=True)]


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, printed row by row as the rows arrive."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
