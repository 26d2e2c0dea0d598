"""Time, memory, and the tables that results are printed in."""

import ctypes
import gc
import os
import re
import time
import timeit
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

_TURN, _TURNS = 0.015, 11


def best_time(function: Callable[[], Any], seconds: float = 1.0, at_least: int = 3) -> tuple[float, Any]:
    """The shortest of several runs, and the last result. A run that takes over ``3 * seconds`` is not repeated.

    The first run does not count against ``seconds``, since it may import modules and touch fresh memory.
    """
    times: list[float] = []
    result = None
    gc.collect()
    while not times or (sum(times) < 3 * seconds if len(times) < at_least else sum(times[1:]) < seconds):
        result = None
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
        if len(times) == 1000:
            break
    return min(times), result


def best_times(*functions: Callable[[], Any], rounds: int = 5) -> list[tuple[float, Any]]:
    """``best_time`` of each, in turns, so that a change in the machine's speed meets them all."""
    turns = [[best_time(function, seconds=0.3, at_least=2) for function in functions] for _ in range(rounds)]
    return [min(timings, key=lambda timing: timing[0]) for timings in zip(*turns, strict=True)]


def call_time(function: Callable[[], Any], seconds: float) -> tuple[float, Any]:
    """``best_time``, in batches where one call is too short for the clock."""
    best, result = best_time(function, seconds)
    if (batch := int(2e-4 / best)) > 1:
        best = min(timeit.repeat(function, number=batch, repeat=int(seconds / 4e-4) + 3)) / batch
    return best, result


def relative_time(function: Callable[[], Any], reference: Callable[[], Any], seconds: float) -> float:
    """The median ratio of their times in short turns, so that a change in the machine's speed meets both."""
    ratios: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(ratios) < 3 or (len(ratios) < _TURNS and time.perf_counter() < deadline):
        ratios.append(_time_of_turn(function) / _time_of_turn(reference))
    return median(ratios)


def extra_time(function: Callable[[], Any], reference: Callable[[], Any], seconds: float) -> float:
    """The median difference of their times, call by call. It shows far smaller gaps than ``relative_time`` can."""

    def timed(action: Callable[[], Any]) -> float:
        action()  # so that the cache is as in a loop of these calls
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    differences: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(differences) < _TURNS or (len(differences) < 1000 and time.perf_counter() < deadline):
        differences.append(timed(function) - timed(reference))
    return median(differences)


def _time_of_turn(function: Callable[[], Any]) -> float:
    """The best of the calls that fit in a few milliseconds, or else the one call."""
    times = [0.0]
    while sum(times) < _TURN and len(times) < 100:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times[1:])


@contextmanager
def every_core() -> Iterator[None]:
    """Lifts the limit of one core under which the benchmarks run."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, range(os.cpu_count() or 1))
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def watch_memory() -> Callable[[], tuple[float, float] | tuple[None, None]]:
    """A function that tells the process's peak from now on, and its rise, in MB. It needs Linux and glibc."""

    def peak() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    try:
        ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        start = peak()
    except (AttributeError, OSError):
        return lambda: (None, None)
    return lambda: (peak(), peak() - start)


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


def figure(value: float) -> str:
    """Two digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """The lines of a Markdown table."""
    yield f"| {' | '.join(header)} |\n|{'---|' * len(header)}"
    for row in rows:
        yield f"| {' | '.join(map(str, row))} |"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print each row as it arrives."""
    print(f"\n### {title}\n")
    for line in table(header, rows):
        print(line, flush=True)
