"""How each library goes through the stages of the comparison.

A tool is a function of a `Case`. It times an action with ``case.measure(stage, action, read)``, which returns the
action's result. ``read`` is not timed: it turns that result into a SciPy matrix, or a number of colors.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize._numdiff import approx_derivative, group_columns

import sparsetrace as st
from benchmarks.workloads import Workload

OURS = "sparsetrace"


@dataclass(frozen=True)
class Case:
    workload: Workload
    f: Callable[[np.ndarray], Any]
    x: np.ndarray
    later_x: np.ndarray
    measure: Callable[..., Any]


def with_sparsetrace(case: Case) -> None:
    f, x = case.f, case.x
    detect, color, differentiate = (
        (st.hessian_sparsity, st.color_hessian, st.hessian)
        if case.workload.hessian
        else (st.jacobian_sparsity, st.color_jacobian, st.jacobian)
    )

    def first(replay=False):
        derivative = differentiate(f, replay=replay)
        return derivative, derivative(x)

    pattern = case.measure("detection", partial(detect, f, x))
    case.measure("coloring", partial(color, pattern), lambda coloring: coloring.ncolors)
    derivative, _ = case.measure("first", first, lambda pair: pair[1])
    case.measure("later", partial(derivative, case.later_x))
    case.measure("replay", partial(first(replay=True)[0], case.later_x))


def with_casadi(case: Case, expand: bool) -> None:
    import casadi

    from benchmarks.casadi_array import mx_graph, sx_loops

    hessian, n = case.workload.hessian, len(case.x)
    # Translating from NumPy is our overhead and not CasADi's, so the MX graph is built off the clock.
    graph = None if case.workload.loops else mx_graph(case.f, n)

    def expressions():
        if graph is None:
            return sx_loops(case.f, n)
        if not expand:
            return graph
        x = casadi.SX.sym("x", n)
        return x, casadi.Function("f", graph[:1], graph[1:])(x)

    def detect():
        x, y = expressions()
        return casadi.jacobian_sparsity(casadi.gradient(y, x) if hessian else y, x)

    def first():
        x, y = expressions()
        function = casadi.Function("derivative", [x], [casadi.hessian(y, x)[0] if hessian else casadi.jacobian(y, x)])
        buffer, run = function.buffer()  # the fastest way to call it: nothing is converted or allocated
        values = np.empty(function.nnz_out(0))
        buffer.set_res(0, memoryview(values))

        def evaluate(point):
            buffer.set_arg(0, memoryview(point))
            run()
            return function, values

        return evaluate, evaluate(case.x)

    def matrix(sparsity, values):
        return sp.csc_array((values, sparsity.row(), sparsity.colind()), sparsity.shape)

    def read(result):
        return matrix(result[0].sparsity_out(0), result[1])

    pattern = case.measure("detection", detect, lambda sparsity: matrix(sparsity, np.ones(sparsity.nnz(), bool)))
    if not expand:  # SX would run the very same code
        case.measure("coloring", pattern.star_coloring if hessian else pattern.uni_coloring, casadi.Sparsity.size2)
    evaluate, _ = case.measure("first", first, lambda pair: read(pair[1]))
    case.measure("later", partial(evaluate, case.later_x), read)


def with_asdex(case: Case) -> None:
    import asdex
    import jax

    from benchmarks.jax_array import for_jax

    warnings.simplefilter("ignore", asdex.DenseColoringWarning)
    x, later_x = jax.device_put((case.x, case.later_x))
    detect, color, differentiate = (
        (asdex.hessian_sparsity, asdex.hessian_coloring_from_sparsity, asdex.hessian)
        if case.workload.hessian
        else (asdex.jacobian_sparsity, asdex.jacobian_coloring_from_sparsity, asdex.jacobian)
    )

    def first():  # JAX caches by function, and each `for_jax` is a new one
        derivative = jax.jit(differentiate(for_jax(case.f), x))
        return derivative, jax.block_until_ready(derivative(x))

    def read(result):
        return sp.coo_array((np.asarray(result.data), tuple(np.asarray(result.indices).T)), result.shape)

    def read_pattern(found):
        return sp.coo_array((np.ones(found.nnz, bool), (found.rows, found.cols)), found.shape)

    pattern = case.measure("detection", lambda: detect(for_jax(case.f), x), read_pattern)
    case.measure("coloring", partial(color, pattern), lambda coloring: coloring.num_colors)
    derivative, _ = case.measure("first", first, lambda pair: read(pair[1]))
    case.measure("later", lambda: jax.block_until_ready(derivative(later_x)), read)


def with_scipy(case: Case) -> None:
    pattern = sp.csc_array(st.jacobian_sparsity(case.f, case.x))
    groups = case.measure("coloring", partial(group_columns, pattern), lambda groups: groups.max() + 1)
    case.measure("later", partial(approx_derivative, case.f, case.later_x, "2-point", sparsity=(pattern, groups)))


@dataclass(frozen=True)
class Tool:
    run: Callable[[Case], None]
    package: str
    suits: Callable[[Workload], bool] = lambda workload: True
    tolerance: float = 1e-9  # of the largest entry


TOOLS = {
    OURS: Tool(with_sparsetrace, "sparsetrace"),
    "CasADi SX": Tool(partial(with_casadi, expand=True), "casadi"),
    "CasADi MX": Tool(partial(with_casadi, expand=False), "casadi", lambda workload: not workload.loops),
    "asdex": Tool(with_asdex, "asdex", lambda workload: not workload.loops),
    "SciPy": Tool(with_scipy, "scipy", lambda workload: not workload.hessian, tolerance=1e-4),
}
