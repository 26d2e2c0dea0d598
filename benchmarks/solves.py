"""Whole solves by `sparsetrace.solvers`, beside SciPy's and CasADi's: ``python -m benchmarks.solves [--quick]``."""

import argparse
import gc
import sys
import time
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from benchmarks.contests import CONTESTS, Contest
from benchmarks.measure import figure, milliseconds, print_table
from benchmarks.results import Record, Row
from benchmarks.suite import OURS, SOLVES

HEADER = ["Whole solve", "Unknowns", "Ours, ms", "Peer", "Peer's, ms", "Peer / ours", "Target", "Verdict"]
SLOWER_BY, SLOWER_SECONDS = 0.1, 5e-3  # what any solve may lose to plain SciPy
SECONDS_EACH, MOST_ROUNDS = 4, 20


def measure(name: str, contest: Contest, quick: bool) -> Iterator[Record]:
    """The best of some rounds, taken in turns. The first may import modules and touch fresh memory."""
    size = contest.quick_size or contest.size if quick else contest.size
    solves, times, results = contest.build(size), ([], []), [None, None]
    while len(times[0]) < (1 if quick else 3) or (
        not quick and len(times[0]) < MOST_ROUNDS and sum(times[0][1:] + times[1][1:]) < SECONDS_EACH
    ):
        for k, solve in enumerate(solves):
            gc.collect(0)
            start = time.process_time()
            results[k] = solve()
            times[k].append(time.process_time() - start)
    note = "" if np.allclose(*results, rtol=1e-3, atol=1e-6) else "VALUES differ"
    yield Record(name, size, OURS, "solve", size, min(times[0]))
    yield Record(name, size, contest.peer, "solve", size, min(times[1]), note=note)


def solve_records(quick: bool) -> Iterator[Record]:
    for name, contest in CONTESTS.items():
        if all(map(find_spec, contest.needs)):
            yield from measure(name, contest, quick)


def solve_cells(row: Row) -> list[str]:
    contest = CONTESTS[row.workload]
    ours, theirs = row.get("solve"), row.get("solve", contest.peer)
    if contest.least_lead is None:
        target = f"at most {SLOWER_BY:.0%} + {SLOWER_SECONDS * 1e3:g} ms slower"
        is_met = ours <= (1 + SLOWER_BY) * theirs + SLOWER_SECONDS
    else:
        target, is_met = f"at least {contest.least_lead:g}", theirs >= contest.least_lead * ours
    verdict = row.records[contest.peer, "solve"].note or ("met" if is_met else "MISSED")
    times = milliseconds(ours), contest.peer, milliseconds(theirs), f"**{figure(theirs / ours)}**"
    return [row.workload, f"{row.inputs:,}", *times, target, verdict]


def main(quick: bool = False) -> int:
    records = list(solve_records(quick))
    rows = [Row(SOLVES, records[k : k + 2]) for k in range(0, len(records), 2)]
    print_table("Whole solves", HEADER, map(solve_cells, rows))
    return int(any(record.failed for record in records))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    sys.exit(main(parser.parse_args().quick))
