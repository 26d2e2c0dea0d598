"""Sparse derivatives against CasADi, asdex and SciPy: ``python -m benchmarks.derivatives [--quick]``.

Every result is checked against ours before its time is reported. A peer that is not installed is left out.
"""

import sys
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.optimize._numdiff import approx_derivative, group_columns

import sparsetrace as st
from benchmarks.measure import best_time, milliseconds, print_table
from benchmarks.workloads import brusselator, brusselator_casadi, brusselator_start, rosenbrock

HEADER = ["method", "ms", "time / ours", "target"]


def casadi_function(kind, order, f, n):
    import casadi

    x = getattr(casadi, kind).sym("x", n)
    return casadi.Function("derivative", [x], [casadi.jacobian(f(x), x) if order == 1 else casadi.hessian(f(x), x)[0]])


def casadi_in_place(function, x):
    """CasADi's fastest call: no conversions, and no fresh memory, since it refills one array of values."""
    matrix, (buffer, evaluate) = function(x).sparse(), function.buffer()
    buffer.set_arg(0, memoryview(x))
    buffer.set_res(0, memoryview(matrix.data))
    return lambda: (buffer, evaluate(), matrix)[-1]


def casadi_rosenbrock(x):
    import casadi

    return rosenbrock(x, casadi.sum1)


def asdex_from_nothing(order, f, x):
    import asdex
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()
    return jax.block_until_ready((asdex.jacobian if order == 1 else asdex.hessian)(f, x)(x))


def as_scipy(result):
    if hasattr(result, "sparse"):  # CasADi
        return result.sparse()
    return result if sp.issparse(result) else sp.coo_array((result.data, tuple(result.indices.T)), shape=result.shape)


def compare(title, ours, peers, seconds):
    """``peers`` holds (name, function, the least ratio that we aim for)."""

    def rows():
        base, expected = best_time(ours, seconds)
        yield "sparsetrace", milliseconds(base), "1", ""
        for name, function, target in peers:
            time, result = best_time(function, seconds)
            if not abs(as_scipy(result) - expected).max() <= 1e-5 * abs(expected).max():
                raise AssertionError(f"{name} disagrees with sparsetrace")
            verdict = "" if target is None else f"{target}: {'met' if time >= target * base else 'MISSED'}"
            yield name, milliseconds(time), f"{time / base:.2f}", verdict

    print_table(title, HEADER, rows())


def derivative_tables(name, order, f, f_casadi, f_jax, x, seconds, targets=(None, None, None)):
    make = st.jacobian if order == 1 else st.hessian
    first, later, replayed = [], [], []
    if find_spec("casadi"):
        mx, sx = (casadi_function(kind, order, f_casadi, len(x)) for kind in ("MX", "SX"))
        first.append(("CasADi MX", lambda: casadi_function("MX", order, f_casadi, len(x))(x), targets[0]))
        later.append(("CasADi MX function", lambda: mx(x), None))
        replayed.append(("CasADi SX function", lambda: sx(x), targets[2]))
        replayed.append(("CasADi SX function, to a SciPy matrix", lambda: sx(x).sparse(), None))
        replayed.append(("CasADi SX function, refilling one buffer", casadi_in_place(sx, x), None))
    if find_spec("asdex"):
        first.append(("asdex", lambda: asdex_from_nothing(order, f_jax, x), targets[0]))
    fresh, replay = make(f), make(f, replay=True)
    fresh(x), replay(x)
    if order == 1:
        grouped = fresh.pattern, group_columns(fresh.pattern)
        differences = st.jacobian(f, backend="forward-difference", sparsity=fresh.pattern)
        later.append(
            ("SciPy grouped differences", lambda: approx_derivative(f, x, "2-point", sparsity=grouped), targets[1])
        )
        later.append(("sparsetrace forward differences", lambda: differences(x), None))
    name = f"{name}, {len(x):,} inputs, {fresh.coloring.ncolors} colors"
    compare(f"{name}: the first, from nothing", lambda: make(f)(x), first, seconds)
    compare(f"{name}: each later one", lambda: fresh(x), later, seconds)
    compare(f"{name}: with replay=True", lambda: replay(x), replayed, seconds)


def brusselator_pattern(side):
    """What a user would write by hand."""
    ring = sp.diags_array([1.0] * 5, offsets=[1 - side, -1, 0, 1, side - 1], shape=(side, side))
    grid, identity = sp.kronsum(ring, ring), sp.eye_array(side**2)
    return sp.block_array([[grid, identity], [identity, grid]], format="csr")


def solve_table(title, solve, function, argnums, pattern, seconds):
    """``solve(**options)`` returns the solution, and the number of Jacobians."""
    methods = {
        "sparsetrace": lambda: solve(jac=st.jacobian(function, argnums)),
        "sparsetrace, replay=True": lambda: solve(jac=st.jacobian(function, argnums, replay=True)),
        "SciPy, hand-written pattern": lambda: solve(jac_sparsity=pattern),
        "SciPy, no pattern": solve,
    }

    def rows():
        base = expected = None
        for name, method in methods.items():
            time, (solution, jacobians) = best_time(method, seconds)
            if base is None:
                base, expected = time, solution
            np.testing.assert_allclose(solution, expected, rtol=1e-2, atol=1e-4)
            yield name, milliseconds(time), f"{time / base:.2f}", jacobians

    print_table(title, [*HEADER[:3], "Jacobians"], rows())


def solve_tables(side, n, seconds):
    def rhs(t, y):
        return brusselator(y)

    def integrate(**options):
        solution = solve_ivp(rhs, (0, 5), brusselator_start(side), "BDF", rtol=1e-5, atol=1e-8, **options)
        return solution.y[:, -1], solution.njev

    def broyden(x):
        return (3 - 2 * x) * x - np.concatenate([[0], x[:-1]]) - 2 * np.concatenate([x[1:], [0]]) + 1

    def fit(**options):
        result = least_squares(broyden, -np.ones(n), **options)
        return result.x, result.njev

    title = f"Whole solve: BDF on the Brusselator, {2 * side**2:,} unknowns"
    solve_table(title, integrate, rhs, 1, brusselator_pattern(side), seconds)
    tridiagonal = sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n))
    solve_table(
        f"Whole solve: least_squares on Broyden's function, {n:,} unknowns", fit, broyden, 0, tridiagonal, seconds
    )


def main(quick=False):
    def brusselator_jax(x):
        import jax.numpy

        return brusselator(x, jax.numpy)

    seconds = 0.02 if quick else 1.0
    jacobians = "Jacobian of the Brusselator", 1, brusselator, brusselator_casadi, brusselator_jax
    if not quick:
        derivative_tables(*jacobians, brusselator_start(256), seconds, targets=(5, 4, 1))
    derivative_tables(*jacobians, brusselator_start(7), seconds)
    hessians = "Hessian of Rosenbrock's function", 2, rosenbrock, casadi_rosenbrock, rosenbrock
    for n in [100] if quick else [100_000, 100]:
        derivative_tables(*hessians, np.linspace(-1, 1, n), seconds)
    solve_tables(*((6, 100) if quick else (24, 500)), seconds)


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
