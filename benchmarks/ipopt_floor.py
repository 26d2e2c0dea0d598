"""What no derivative code can save under cyipopt: ``python -m benchmarks.ipopt_floor [--quick]``.

The vectorized collocation is solved once while every result of a callback is kept. The floors are the same solve with
callbacks that only hand those back: through cyipopt, and through the C interface of its Ipopt and of CasADi's.
"""

import argparse
import ctypes
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import casadi
import cyipopt
import numpy as np

from benchmarks.contests import CONTESTS
from benchmarks.measure import figure, milliseconds, print_table

CALLBACKS = "objective", "gradient", "constraints", "jacobian", "hessian", "jacobianstructure", "hessianstructure"
INT, POINTER = ctypes.c_int, ctypes.c_void_p


class Recorded:
    """A solve under cyipopt: the arguments of its problem, its options, and all that its callbacks gave."""

    def __init__(self, solve: Callable[[], object]) -> None:
        self.results, self.options, record = defaultdict(list), [], self

        class Problem(cyipopt.Problem):
            def __init__(self, problem_obj: object, **arguments: Any) -> None:
                record.arguments = arguments
                callbacks = {name: partial(record._kept, getattr(problem_obj, name), name) for name in CALLBACKS}
                super().__init__(problem_obj=SimpleNamespace(**callbacks), **arguments)

            def add_option(self, *option: Any) -> None:
                record.options.append(option)
                super().add_option(*option)

            def solve(self, x0: np.ndarray) -> Any:
                record.start, (record.end, info) = x0, super().solve(x0)
                return record.end, info

        with patch.object(cyipopt, "Problem", Problem):
            solve()

    def _kept(self, callback: Callable[..., Any], name: str, *args: Any) -> Any:
        self.results[name].append(callback(*args))
        return self.results[name][-1]

    def through_cyipopt(self) -> None:
        callbacks = {name: lambda *_, kept=iter(self.results[name]): next(kept) for name in CALLBACKS}  # noqa: B008
        problem = cyipopt.Problem(problem_obj=SimpleNamespace(**callbacks), **self.arguments)
        for option in self.options:
            problem.add_option(*option)
        np.testing.assert_array_equal(problem.solve(self.start)[0], self.end)

    def through_c(self, ipopt: ctypes.CDLL) -> None:
        """Each result goes into Ipopt's buffer in one copy."""
        kept = {name: iter(self.results[name]) for name in CALLBACKS}
        entries = {name: np.array(self.results[f"{name}structure"][0], np.intc) for name in ("jacobian", "hessian")}

        def callback(name: str, *leading: type) -> Any:
            def write(*args: Any) -> bool:
                values = np.asarray(next(kept[name], self.results[name][-1]), float) if args[-2] else None
                for address, array in [(args[-2], values)] if args[-2] else zip(args[-4:], entries[name], strict=False):
                    ctypes.memmove(address, array.ctypes, array.nbytes)
                return True

            return ctypes.CFUNCTYPE(INT, INT, POINTER, INT, *leading, POINTER, POINTER)(write)

        callbacks = [callback("objective"), callback("constraints", INT), callback("gradient")]
        callbacks.append(callback("jacobian", INT, INT, POINTER, POINTER))
        callbacks.append(callback("hessian", ctypes.c_double, INT, POINTER, INT, INT, POINTER, POINTER))
        lb, ub, cl, cu = (np.array(self.arguments[name], float).ctypes for name in ("lb", "ub", "cl", "cu"))
        sizes = [array.shape[1] for array in entries.values()]
        ipopt.CreateIpoptProblem.restype = POINTER
        n, m, x = self.arguments["n"], self.arguments["m"], np.array(self.start, float)
        problem = POINTER(ipopt.CreateIpoptProblem(n, lb, ub, m, cl, cu, *sizes, 0, *callbacks))
        for name, value in self.options:
            if isinstance(value, float):
                ipopt.AddIpoptNumOption(problem, name, ctypes.c_double(value))
            elif isinstance(value, int):
                ipopt.AddIpoptIntOption(problem, name, value)
            else:
                ipopt.AddIpoptStrOption(problem, name, value.encode() if isinstance(value, str) else value)
        ipopt.IpoptSolve(problem, x.ctypes, *[None] * 6)
        ipopt.FreeIpoptProblem(problem)
        np.testing.assert_allclose(x, self.end, atol=1e-6)


def main(quick: bool = False) -> None:
    contest = CONTESTS["Vectorized collocation, Ipopt"]
    ours, theirs = contest.build(contest.quick_size if quick else contest.size)
    recorded = Recorded(ours)
    solves = {contest.peer: theirs, "sparsetrace": ours, "cyipopt with free callbacks": recorded.through_cyipopt}
    if sys.platform == "linux" and not quick:
        libraries = {
            "cyipopt": cyipopt.ipopt_wrapper.__file__,
            "CasADi": Path(casadi.__file__).with_name("libipopt.so"),
        }
        for name, path in libraries.items():
            solves[f"{name}'s Ipopt from C, with free callbacks"] = partial(recorded.through_c, ctypes.CDLL(str(path)))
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
