"""What no derivative code can save under cyipopt: ``python -m benchmarks.ipopt_floor [--quick]``.

The vectorized collocation is solved once while every result of a callback is kept. The floor is the same solve with
callbacks that only hand those back.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import cyipopt
import numpy as np

from benchmarks.contests import CONTESTS
from benchmarks.measure import figure, milliseconds, print_table

CALLBACKS = "objective", "gradient", "constraints", "jacobian", "hessian", "jacobianstructure", "hessianstructure"


def with_free_callbacks(solve: Callable[[], object]) -> Callable[[], None]:
    plain_problem, results, options, seen = cyipopt.Problem, defaultdict(list), [], {}

    def kept(name: str, *args: Any) -> Any:
        results[name].append(getattr(seen["arguments"]["problem_obj"], name)(*args))
        return results[name][-1]

    class Recorded(plain_problem):
        def __init__(self, **arguments: Any) -> None:
            seen["arguments"] = arguments
            callbacks = SimpleNamespace(**{name: partial(kept, name) for name in CALLBACKS})
            super().__init__(**arguments | {"problem_obj": callbacks})

        def add_option(self, *option: Any) -> None:
            options.append(option)
            super().add_option(*option)

        def solve(self, x0: np.ndarray) -> Any:
            seen["start"], seen["end"] = x0, super().solve(x0)
            return seen["end"]

    def again() -> None:
        callbacks = {name: lambda *_, kept=iter(results[name]): next(kept) for name in CALLBACKS}  # noqa: B008
        problem = plain_problem(**seen["arguments"] | {"problem_obj": SimpleNamespace(**callbacks)})
        for option in options:
            problem.add_option(*option)
        np.testing.assert_array_equal(problem.solve(seen["start"])[0], seen["end"][0])

    with patch.object(cyipopt, "Problem", Recorded):
        solve()
    return again


def main(quick: bool = False) -> None:
    contest = CONTESTS["Vectorized collocation, Ipopt"]
    ours, theirs = contest.build(contest.quick_size if quick else contest.size)
    solves = {"sparsetrace": ours, "cyipopt with free callbacks": with_free_callbacks(ours), contest.peer: theirs}
    times = defaultdict(list)
    for _ in range(1 if quick else 15):
        for name, solve in solves.items():
            start = time.process_time()
            solve()
            times[name].append(time.process_time() - start)
    ratios = {name: np.median(np.divide(times[name], times[contest.peer])) for name in solves}
    rows = [[name, milliseconds(min(times[name])), figure(ratios[name])] for name in solves]
    print_table("Vectorized collocation", ["Solve", "Best, ms", "Over the peer's, median"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    main(parser.parse_args().quick)
