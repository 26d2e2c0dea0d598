"""How each library goes through the stages, each time by its fastest call."""

import gc
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize._numdiff import approx_derivative, group_columns

import sparsetrace as st
from benchmarks.case import Case
from benchmarks.measure import every_core
from benchmarks.suite import ASDEX, BASELINE, MX, OURS, SCIPY, SX, Job
from benchmarks.workloads import brusselator, brusselator_casadi

CALLS_TO_COMPILE = 4
ASDEX_DETECTS_UP_TO = 20_000
IMPORT = "import time, numpy, scipy.sparse; t = time.perf_counter(); import sparsetrace; print(time.perf_counter() - t)"


def as_is(result):
    return result


def our_pattern(case: Case) -> sp.csr_array:
    return (st.hessian_sparsity if case.workload.hessian else st.jacobian_sparsity)(case.f, case.x)


def default_calls(case: Case, plain: Callable | None = None) -> None:
    """The first derivative and a later one, which every version of sparsetrace has."""
    differentiate = st.hessian if case.workload.hessian else st.gradient if case.workload.gradient else st.jacobian

    def first():
        derivative = differentiate(case.f)
        return derivative, derivative(case.x)

    built = case.measure("first", first, lambda pair: pair[1])
    if not case.job.only:
        for _ in range(CALLS_TO_COMPILE if hasattr(built[0], "fill") else 0):
            built[0](case.x)
        case.measure("later", partial(built[0], case.later_x), as_is, against=plain)


def replayed_calls(case: Case) -> None:
    times: list[float] = []
    while len(times) < 3 and sum(times) <= 10 * case.seconds:
        derivative = (st.hessian if case.workload.hessian else st.jacobian)(case.f, replay=True)
        matrix = derivative(case.x)
        start = time.perf_counter()
        for _ in range(CALLS_TO_COMPILE):
            derivative.fill(matrix.data, case.x)
        times.append(time.perf_counter() - start)
    case.report("compile", min(times), nodes=derivative._recorder.tape_size)
    case.measure("fill", partial(derivative.fill, matrix.data, case.later_x), lambda _: matrix)
    for _ in range(CALLS_TO_COMPILE):
        derivative(case.x), derivative.value(case.x)

    def fill_and_copy():
        derivative.fill(matrix.data, case.later_x)
        return matrix.data.copy()

    case.measure("fresh", partial(derivative, case.later_x), as_is, beyond=fill_and_copy)
    case.measure("value", partial(derivative.value, case.later_x), np.atleast_2d)


def shared_calls(case: Case) -> None:
    """A replayed call with two threads, in turns with one."""

    def compiled(workers: int) -> Callable[[], None]:
        derivative = (st.hessian if case.workload.hessian else st.jacobian)(case.f, replay=True, workers=workers)
        fill = partial(derivative.fill, derivative(case.x).data, case.later_x)
        for _ in range(CALLS_TO_COMPILE):
            fill()
        return fill

    with every_core():
        case.measure("threads", compiled(2), against=compiled(1))


def import_time() -> float:
    with_bytecode = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}  # as after an install
    return min(float(subprocess.check_output([sys.executable, "-c", IMPORT], env=with_bytecode)) for _ in range(3))


def with_sparsetrace(case: Case) -> None:
    if case.job.only == "import":
        case.report("import", import_time())
    if case.job.only == "threads":
        return shared_calls(case)
    case.measure("plain", case.plain, np.atleast_2d)
    pattern = case.measure("detection", partial(our_pattern, case), as_is, against=case.plain)
    color = st.color_hessian if case.workload.hessian else st.color_jacobian
    case.measure("coloring", partial(color, pattern), lambda coloring: coloring.ncolors)
    default_calls(case, case.plain)
    if not case.job.only:
        replayed_calls(case)


def with_casadi(case: Case, scalar: bool) -> None:
    import casadi

    from benchmarks.casadi_array import mx_graph, sx_loops

    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about np.exp of an SX scalar
    hessian, loops, n = case.workload.hessian, case.workload.loops, len(case.x)

    def expand(x, y):
        symbols = casadi.SX.sym("x", n)
        return symbols, casadi.Function("f", [x], [y])(symbols)

    def detect(x, y):
        return casadi.jacobian_sparsity(casadi.gradient(y, x) if hessian else y, x)

    def first():
        function = casadi.Function("derivative", [x], [casadi.hessian(y, x)[0] if hessian else casadi.jacobian(y, x)])
        (buffer, run), values = function.buffer(), np.empty(function.nnz_out(0))  # nothing is converted or allocated
        buffer.set_arg(0, memoryview(case.x))
        buffer.set_res(0, memoryview(values))
        run()
        return function, values, buffer, run

    def matrix(sparsity, values=None):
        values = np.ones(sparsity.nnz(), bool) if values is None else values
        return sp.csc_array((values, sparsity.row(), sparsity.colind()), sparsity.shape)

    # Translating from NumPy is our overhead and not CasADi's, so the MX graph is built off the clock.
    if scalar:
        x, y = case.measure("graph", partial(sx_loops, case.f, n) if loops else partial(expand, *mx_graph(case.f, n)))
    else:
        x, y = mx_graph(case.f, n)
    after = ("graph",) if scalar else ()
    if loops or not scalar:  # elsewhere, SX would first expand the graph on which MX detects sooner
        pattern = case.measure("detection", partial(detect, x, y), matrix, after)
        case.measure("coloring", pattern.star_coloring if hessian else pattern.uni_coloring, casadi.Sparsity.size2)
    if case.f is brusselator and not scalar:
        case.measure("detection", partial(detect, x, brusselator_casadi(x)), matrix)
    if not case.job.only:
        built = case.measure("first", first, lambda built: matrix(built[0].sparsity_out(0), built[1]), after)
        function, values, buffer, run = built
        buffer.set_arg(0, memoryview(case.later_x))
        case.measure("later", run, lambda _: matrix(function.sparsity_out(0), values))


def with_asdex(case: Case) -> None:
    import asdex
    import jax

    from benchmarks.jax_array import for_jax

    warnings.simplefilter("ignore", asdex.DenseColoringWarning)
    x, later_x = jax.device_put((case.x, case.later_x))
    detect, color, differentiate = (
        (asdex.hessian_sparsity, asdex.hessian_coloring_from_sparsity, asdex.hessian_from_coloring)
        if case.workload.hessian
        else (asdex.jacobian_sparsity, asdex.jacobian_coloring_from_sparsity, asdex.jacobian_from_coloring)
    )

    def first():  # JAX caches by function, and each `for_jax` is a new one
        derivative = jax.jit(differentiate(for_jax(case.f), coloring))
        return derivative, jax.block_until_ready(derivative(x))

    def later():
        result = derivative(later_x)
        result.data.block_until_ready()
        return result

    def read(result):
        return sp.coo_array((np.asarray(result.data), tuple(np.asarray(result.indices).T)), result.shape)

    def read_pattern(found):
        return sp.coo_array((np.ones(found.nnz, bool), (found.rows, found.cols)), found.shape)

    # Its detection would use up the time limit on large workloads, and so hide its later calls, which are fast.
    if detects := len(x) <= ASDEX_DETECTS_UP_TO or case.f is brusselator:
        pattern = case.measure("detection", lambda: detect(for_jax(case.f), x), read_pattern)
    else:
        given = our_pattern(case)
        pattern = asdex.SparsityPattern.from_coo(*given.nonzero(), given.shape)
    coloring = case.measure("coloring", partial(color, pattern), lambda coloring: coloring.num_colors)
    after = "detection", "coloring"
    derivative, _ = case.measure("first", first, lambda pair: read(pair[1]), after) if detects else first()
    case.measure("later", later, read)


def with_scipy(case: Case) -> None:
    pattern, value = sp.csc_array(our_pattern(case)), case.f(case.later_x)
    groups = case.measure("coloring", partial(group_columns, pattern), lambda groups: groups.max() + 1)
    later = partial(approx_derivative, case.f, case.later_x, "2-point", f0=value, sparsity=(pattern, groups))
    case.measure("later", later, as_is)


TOOLS: dict[str, Callable[[Case], None]] = {
    OURS: with_sparsetrace,
    BASELINE: default_calls,
    SX: partial(with_casadi, scalar=True),
    MX: partial(with_casadi, scalar=False),
    ASDEX: with_asdex,
    SCIPY: with_scipy,
}


def warm_up(tool: str) -> None:
    """Imports, and the compiling of a library's own kernels, are not part of any stage."""
    for name in ["brusselator"] if tool == SCIPY else ["brusselator", "rosenbrock"]:
        TOOLS[tool](Case(Job(name, 18, tool), lambda record: None, None, 0))
    gc.freeze()
