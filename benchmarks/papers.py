"""The experiments of the two papers behind the bit-vector methods: ``python -m benchmarks.papers [--quick]``.

Gillis and Diehl, "Hierarchical seeding for efficient sparsity pattern recovery in automatic differentiation".
Giering and Kaminski, "Automatic Sparsity Detection Implemented as a Source-to-Source Transformation" (2006).
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import sparsetrace as st
from benchmarks.measure import best_time, milliseconds, print_table
from benchmarks.minpack2 import PROBLEMS
from sparsetrace.derivatives import trace
from sparsetrace.detection.methods import TAPE_METHODS

PAPER_BLOCK_DIAGONAL = {256: "6 against 8", 16_384: "256 against 3"}
SEEDS_AT_ONCE = 64


def main(quick: bool) -> None:
    timed = partial(best_time, seconds=0.05 if quick else 0.5)
    print_table(
        "Diagonal blocks of 4 x 4: sweeps of 64 bits",
        ["n", "plain", "hierarchical", "paper: plain against hierarchical", "plain, ms", "hierarchical, ms"],
        block_diagonal(timed),
    )
    print_table(
        "A dense pattern of 4,096 columns: hierarchical calls over plain ones",
        ["sigma", "measured", "sigma / (sigma - 1)"],
        dense(),
    )
    print_table(
        "MINPACK-2: the pattern by bit-vectors against the full Jacobian by AD, tracing included (paper: about 100x)",
        ["problem", "n", "entries", "AD forward, ms", "AD reverse, ms", "bits forward", "bits reverse", "auto"],
        minpack(timed, 1024 if quick else 16_384),
    )
    print_table(
        "The choice of method, in ms",
        ["function", *TAPE_METHODS, "auto / best"],
        choices(timed, 1 if quick else 4),
    )
    print_table("Probing a tridiagonal black box", ["n", "evaluations", "exact"], probing(quick))


class Counted:
    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.function, self.calls = function, 0

    def __call__(self, argument: np.ndarray) -> np.ndarray:
        self.calls += 1
        return self.function(argument)


def block_diagonal(timed: Callable) -> Iterator[list[Any]]:
    def f(x):
        return np.sin(x.reshape(-1, 4) @ np.arange(1.0, 17.0).reshape(4, 4))

    for n, paper in PAPER_BLOCK_DIAGONAL.items():
        x = np.ones(n)
        sweep = Counted(trace(f, x).forward_dependency)
        assert st.hierarchical_sparsity((n, n), sweep).nnz == 4 * n
        times = [timed(partial(st.jacobian_sparsity, f, x, method=method))[0] for method in ("forward", "hierarchical")]
        yield [f"{n:,}", n // 64, sweep.calls, paper, *map(milliseconds, times)]


def dense() -> Iterator[list[Any]]:
    for sigma in 2, 4, 8, 64:
        sweep = Counted(lambda words: np.full(64, np.bitwise_or.reduce(words)))
        st.hierarchical_sparsity((64, 4096), sweep, sigma=sigma)
        yield [sigma, f"{sweep.calls / 64:.3f}", f"{sigma / (sigma - 1):.3f}"]


def full_jacobian_entries(f: Callable, x: np.ndarray, reverse: bool) -> int:
    """Compute every column, or row, by this library's own AD, and count the nonzeros."""
    tape, n = trace(f, x), len(x)
    product = tape.vjp if reverse else tape.jvp
    seeds = (np.eye(n, min(SEEDS_AT_ONCE, n - start), -start) for start in range(0, n, SEEDS_AT_ONCE))
    return sum(np.count_nonzero(product(x, seed)) for seed in seeds)


def minpack(timed: Callable, size: int) -> Iterator[list[Any]]:
    for name, problem in PROBLEMS.items():
        f, x0 = problem(size)
        x = x0 + np.random.default_rng(0).random(len(x0))
        (forward, entries), (reverse, _) = (timed(partial(full_jacobian_entries, f, x, way)) for way in (False, True))
        row = [name, f"{len(x):,}", f"{entries:,}", milliseconds(forward), milliseconds(reverse)]
        for method, peer in ("forward", forward), ("reverse", reverse), ("auto", min(forward, reverse)):
            seconds, pattern = timed(partial(st.jacobian_sparsity, f, x, method=method))
            assert pattern.nnz >= entries
            row.append(f"{milliseconds(seconds)} ms, {peer / seconds:,.0f}x")
        yield row


def choices(timed: Callable, scale: int) -> Iterator[list[Any]]:
    def shuffled(x, steps):
        rng = np.random.default_rng(0)
        for _ in range(steps):
            x = x + np.sin(x[rng.permutation(len(x))])
        return x

    def two_moments(x):
        path = np.cumsum(x)
        return path.sum(), path @ path

    cases = {
        "an unstructured stencil": (partial(shuffled, steps=2), 5000),
        "time steps that mix every input": (partial(shuffled, steps=100), 500),
        "a recurrence with two outputs": (two_moments, 10_000),
        "the same, beside a diagonal": (lambda x: (two_moments(x), x**2), 10_000),
    }
    for name, (f, n) in cases.items():
        x = np.ones(n * scale)
        times = {method: timed(partial(st.jacobian_sparsity, f, x, method=method))[0] for method in TAPE_METHODS}
        best = min(seconds for method, seconds in times.items() if method != "auto")
        yield [f"{name}, n = {len(x):,}", *map(milliseconds, times.values()), f"{times['auto'] / best:.1f}"]


def probing(quick: bool) -> Iterator[list[Any]]:
    for n in (1000, 10_000) if quick else (1000, 10_000, 100_000):
        f = Counted(lambda x: np.diff(x, 2, prepend=0, append=0))
        rows, columns = st.jacobian_sparsity(f, np.ones(n), method="probe", progress=False).nonzero()
        yield [f"{n:,}", f.calls, len(rows) == 3 * n - 2 and abs(rows - columns).max() == 1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, for a check that it runs")
    main(parser.parse_args().quick)
