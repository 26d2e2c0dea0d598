"""What no front end can save on a small pattern: ``python -m benchmarks.pattern_floor [--quick]``.

The floor is the tracer and the kernels in a straight line. It keeps no state, follows no branch, catches no error and
takes only flat arrays, so it is not sound.
"""

import argparse
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean

import numpy as np

import sparsetrace as st
from benchmarks.measure import figure, print_table, relative_time
from benchmarks.suite import SUITE
from benchmarks.workloads import Workload
from sparsetrace.detection.methods import graph_pattern
from sparsetrace.errors import MAX_ENTRIES
from sparsetrace.frontend.control.paths import Path
from sparsetrace.frontend.hooks._hooks import run_hooked
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.tape._recording import Recording
from sparsetrace.tape.evaluation._forward import values_at

NO_PARAMETERS = np.empty(0)


def bare_pattern(f: Callable, x: np.ndarray, hessian: bool, verify: bool) -> object:
    trace = Trace(tape := Recording(), Path.single())
    inputs = trace.array(tape.seed(x, False, NO_PARAMETERS, False)[0])
    graph = tape.finish(run_hooked(trace, lambda: trace.lift(f(inputs))).cells)
    if verify and abs(values_at(graph, graph.outputs, x, NO_PARAMETERS) - f(x)).max() > 1e-3:
        raise AssertionError("the tape does not give f's values")
    return graph_pattern(graph, hessian=hessian, local=False, method="auto", max_entries=MAX_ENTRIES)


def costs_of(workload: Workload, inputs: int, seconds: float) -> list[float]:
    """In plain evaluations: ours, the floor with and without the check, and CasADi MX where it applies."""
    f, x, _ = workload.at(inputs)
    whole = partial(st.hessian_sparsity if workload.hessian else st.jacobian_sparsity, f, x)
    ways = [whole, *(partial(bare_pattern, f, x, workload.hessian, verify) for verify in (True, False))]
    if (whole() != ways[1]()).nnz:
        raise AssertionError("the floor gives another pattern")
    if find_spec("casadi") and not workload.loops:
        import casadi

        from benchmarks.casadi_array import mx_graph

        symbols, y = mx_graph(f, len(x))
        ways.append(lambda: casadi.jacobian_sparsity(casadi.gradient(y, symbols) if workload.hessian else y, symbols))
    return [relative_time(way, partial(f, x), seconds) for way in ways]


def main(quick: bool = False) -> None:
    for inputs in (100,) if quick else (100, 1000):
        costs = {name: costs_of(w, inputs, 0 if quick else 0.4) for name, w in SUITE.items() if find_spec(w.needs)}
        costs["geometric mean"] = list(map(geometric_mean, zip(*costs.values(), strict=False)))
        header = ["Workload", "sparsetrace", "The floor", "The floor, unchecked", "CasADi MX"]
        rows = ([name, *map(figure, row), ""][: len(header)] for name, row in costs.items())
        print_table(f"A pattern of {inputs:,} inputs, in plain evaluations", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    main(parser.parse_args().quick)
