"""Loops on a traced test."""

import numpy as np
import pytest

import sparsetrace as st
from tests.oracles import pattern_in_both_engines

N = 12
X = np.linspace(-1, 1, N)


def by_while(a, b):
    y = 1.0
    while abs(step := (y * y - 2 - a) / (2 * y)) > 1e-13:
        y -= step
    return y


def by_break(a, b):
    y = 1.0
    for count in range(1_000_000):  # noqa: B007
        y, last = (y + (2 + a) / y) / 2, y
        if abs(y - last) < 1e-13:
            break
    else:
        raise RuntimeError(f"no convergence in {count} steps")
    return y


def by_bisection(a, b):
    low, high, steps = 0.0, 3.0 + a, 0
    while True:
        middle, steps = (low + high) / 2, steps + 1
        if high - low < 1e-9 or steps > 100:
            return middle
        low, high = (low, middle) if middle**2 > 2 + b else (middle, high)


def by_vector_newton(a, b):
    y = np.ones(2)
    while True:
        jacobian = np.zeros((2, 2))
        jacobian[0, 0], jacobian[1, 1] = 2 * y
        step = np.linalg.solve(jacobian, y * y - np.array([2 + a, 2 + b]))
        y -= step
        if np.abs(step).max() < 1e-12:
            return y[0]


@pytest.mark.parametrize("solve", [by_while, by_break, by_bisection])
def test_loops_until_convergence(solve):
    f = lambda x: [solve(x[i], x[i - 1]) for i in range(N)]
    assert np.array_equal(pattern_in_both_engines(f, X).toarray(), np.eye(N))


def test_a_loop_that_changes_an_array_in_place():
    f = lambda x: [by_vector_newton(x[i], x[i - 1]) for i in range(N)]
    pattern = st.jacobian_sparsity(f, X, max_paths=4).toarray()
    assert pattern.diagonal().all() and pattern.sum() <= 2 * N


def test_a_dependency_that_takes_many_passes_to_arrive():
    def f(x):
        y = x.copy()
        while y[0] > 2:
            y[1:] = y[:-1] / 2
            y[0] = y[0] / 2 + y[-1] ** 2
        return y[-1]

    assert pattern_in_both_engines(f, X).nnz == N
    assert pattern_in_both_engines(f, X, hessian=True).nnz == (N - 1) ** 2


def test_iteration_on_a_whole_vector_stays_sparse():
    def f(x):
        y = np.ones(len(x))
        while np.abs(y * y - 2 - x).max() > 1e-12:
            y = (y + (2 + x) / y) / 2
        return y

    assert st.jacobian_sparsity(f, np.linspace(0, 1, 2000)).nnz == 2000
