"""The speed and memory targets of pattern detection, from the function to the finished pattern."""

import os
import subprocess
import sys
from functools import partial

import numpy as np

import sparsetrace as st
from benchmarks.measure import best_time, best_times, milliseconds, print_table
from benchmarks.workloads import (
    brusselator,
    brusselator_casadi,
    brusselator_start,
    chain_sum,
    rosenbrock,
    stencil_loop,
)

IMPORT_SCRIPT = """
import time, numpy, scipy.sparse
start = time.perf_counter()
import sparsetrace
print(time.perf_counter() - start)
"""
WITH_BYTECODE = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}  # as after an install
MEMORY_SCRIPT = """
import sparsetrace as st
from benchmarks.workloads import brusselator, brusselator_start
st.jacobian_sparsity(brusselator, brusselator_start(708))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])  # getrusage would count the parent's too
"""


def casadi_pattern(function, n, hessian=False):
    import casadi

    x = casadi.MX.sym("x", n)
    y = function(x)
    return casadi.jacobian_sparsity(casadi.gradient(y, x) if hessian else y, x)


def from_casadi(sparsity):
    import casadi

    return casadi.DM.ones(sparsity).tocsc().astype(bool)


def row(name, ours, reference, ratio, relation, target):
    met = ratio >= target if relation == ">=" else ratio <= target
    return (
        name,
        milliseconds(ours),
        milliseconds(reference),
        f"{ratio:.2f}",
        f"{relation} {target}",
        "yes" if met else "NO",
    )


def against_peers(quick):
    import asdex
    import casadi
    import jax.numpy as jnp

    x = brusselator_start(256)
    (ours, pattern), (theirs, peer) = best_times(
        lambda: st.jacobian_sparsity(brusselator, x), lambda: casadi_pattern(brusselator_casadi, x.size)
    )
    assert (from_casadi(peer) != pattern).nnz == 0
    yield row("Brusselator, 131,072 inputs: CasADi MX / ours", ours, theirs, theirs / ours, ">=", 10)
    if not quick:
        theirs, peer = best_time(lambda: asdex.jacobian_sparsity(partial(brusselator, xp=jnp), x))
        assert peer.nnz == pattern.nnz and pattern[peer.rows, peer.cols].all()
        yield row("Brusselator, 131,072 inputs: asdex / ours", ours, theirs, theirs / ours, ">=", 100)

    x = np.linspace(0, 1, 100_000)
    (ours, pattern), (theirs, peer) = best_times(
        lambda: st.hessian_sparsity(rosenbrock, x),
        lambda: casadi_pattern(partial(rosenbrock, total=casadi.sum1), x.size, hessian=True),
    )
    assert (from_casadi(peer) != pattern).nnz == 0
    yield row("Rosenbrock Hessian, 100,000 inputs: CasADi MX / ours", ours, theirs, theirs / ours, ">=", 5)


def against_itself():
    x = np.linspace(0, 1, 20_000)
    (ours, _), (plain, _) = best_times(lambda: st.jacobian_sparsity(stencil_loop, x), lambda: stencil_loop(x))
    yield row("Scalar-loop stencil, 20,000 inputs: ours / one NumPy evaluation", ours, plain, ours / plain, "<=", 1.5)

    line = partial(np.linspace, 0, 1)
    for name, detect, function, small, large in [
        ("Brusselator", st.jacobian_sparsity, brusselator, brusselator_start(81), brusselator_start(256)),
        ("Rosenbrock Hessian", st.hessian_sparsity, rosenbrock, line(10_000), line(100_000)),
        ("Scalar-loop stencil", st.jacobian_sparsity, stencil_loop, line(10_000), line(100_000)),
        ("`s += x[i]*x[i+1]`", st.jacobian_sparsity, chain_sum, line(10_000), line(100_000)),
        ("`s += x[i]*x[i+1]`, Hessian", st.hessian_sparsity, chain_sum, line(10_000), line(100_000)),
    ]:
        (before, _), (after, _) = best_times(*(partial(detect, function, x) for x in (small, large)))
        yield row(f"{name}: {large.size:,} inputs / {small.size:,}", after, before, after / before, "<=", 15)


def main(quick=False):
    header = ["Ratio", "Ours, ms", "Other, ms", "Measured", "Target", "Met"]
    print_table("Detection targets", header, (r for rows in (against_peers(quick), against_itself()) for r in rows))

    import matplotlib.pyplot  # noqa: F401
    import pandas  # noqa: F401

    small, _ = best_time(lambda: st.jacobian_sparsity(stencil_loop, np.ones(10)))
    print(f"\nA 10-variable function, with pandas and matplotlib imported: {milliseconds(small)} ms (target: about 1).")
    seconds = min(
        float(subprocess.check_output([sys.executable, "-c", IMPORT_SCRIPT], env=WITH_BYTECODE)) for _ in range(6)
    )
    print(f"`import sparsetrace`, after NumPy and scipy.sparse: {milliseconds(seconds)} ms (target: 100).")
    if sys.platform == "linux":
        kilobytes = int(subprocess.check_output([sys.executable, "-c", MEMORY_SCRIPT]))
        print(f"Peak process memory for 1,002,528 Brusselator inputs: {kilobytes // 1024} MB (target: 1,000).")


if __name__ == "__main__":
    main("--quick" in sys.argv)
