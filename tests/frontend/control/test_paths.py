"""Branches on traced values, and the user's own handlers."""

import contextlib
import ctypes
import itertools
import math

import numpy as np
import pytest

import sparsetrace as st
from tests.oracles import pattern_in_both_engines, rows, traced_values

X = np.array([0.3, 0.7, 1.9])


def found(f, x=X, **options):
    return rows(pattern_in_both_engines(f, x, **options))


def test_every_arm_counts():
    def f(x):
        if x[0] > 1:
            return x[1] * x[2], 0
        return (0, x[0]) if x[1] < 0 or x[2] < 0 else (0, x[2] ** 2)

    assert found(f) == "011 101"
    assert found(f, local=True) == "000 001"
    assert found(f, hessian=True) == "000 001 011"


def test_an_arm_that_raises_is_outside_the_domain():
    def f(x):
        assert x[0] > 0
        if x[1] > 5:
            raise ValueError("too large")
        return np.asarray_chkfinite(x)[2]

    assert found(f) == "001"


def test_if_every_arm_raises_the_error_reaches_the_caller():
    def f(x):
        raise ValueError("high" if x[0] > 0 else "low")

    with pytest.raises(ValueError, match="high"):
        st.jacobian_sparsity(f, X)


def test_tests_of_one_value_are_not_independent():
    def f(t, x):
        for k in range(100):
            if k <= t < k + 1:
                return x[k % 2]
        if t < 0 or t >= 100:
            return 0.0
        return x[2]

    assert rows(pattern_in_both_engines(f, 0.0, X, argnums=1, varying=0)) == "110"


def sum_of_positives(x):
    return sum([v for v in x if v > 0])  # lists of different lengths cannot be joined


def test_the_limit():
    assert st.jacobian_sparsity(sum_of_positives, np.ones(8)).nnz == 8
    assert st.jacobian_sparsity(sum_of_positives, np.ones(9), max_paths=512).nnz == 9
    assert st.jacobian_sparsity(sum_of_positives, np.ones(1000), local=True).nnz == 1000
    with pytest.raises(st.BranchError, match=r"(?s)test_paths.py.*if v > 0.*np.where.*local=True.*probe"):
        st.jacobian_sparsity(sum_of_positives, np.ones(9))


def test_a_hopeless_search_ends_early():
    runs = itertools.count()
    with pytest.raises(st.BranchError):
        st.jacobian_sparsity(lambda x: (next(runs), sum_of_positives(x)), np.ones(100))
    assert next(runs) <= 20


def test_a_loop_that_runs_until_convergence():
    def root(x):
        y = 1.0
        while abs(y * y - x[0]) > 1e-12:
            y = (y + x[0] / y) / 2
        return y

    assert found(root, local=True) == "100"
    assert found(root) == "100"


def test_a_function_that_branches_differently_each_time_is_refused():
    runs = itertools.count()

    def f(x):
        return (x[0] if x[0] > 0 else x[1]) if next(runs) == 0 else x[2]

    with pytest.raises(st.BranchError, match="run again"):
        st.jacobian_sparsity(f, X)


def test_outputs_of_different_sizes_have_no_pattern():
    with pytest.raises(st.TracingError, match="outputs on one branch"):
        st.jacobian_sparsity(lambda x: x if x[0] > 0 else x[1:], X)


def test_max_and_min_need_no_branching():
    f = lambda x: [max(0, v) for v in x] + [min(v * v for v in x)]
    assert st.jacobian_sparsity(f, np.ones(50), max_paths=1).nnz == 100
    assert found(lambda x: max(x[:2], key=abs)) == "110"


def test_a_list_at_a_traced_index():
    numbers = lambda x: [x[1], x[2], 4.0][int(x[0])]
    assert found(numbers, max_paths=1) == "011"
    assert found(numbers, local=True) == "010"
    assert found(numbers, [1.0, 2.0, 3.0], local=True) == "011"
    assert found(lambda x: (np.sin, np.floor)[np.argmax(x[:2])](x[2])) == "001"


def test_vectorize_branches_for_each_element():
    upwind = np.vectorize(lambda speed, left, right, scale: (left if speed > 0 else right * scale, speed), excluded=[3])
    f = lambda x: upwind(x[1:-1], x[:-2], x[2:], 2.0)
    assert found(f) == "101 010"
    assert found(f, local=True) == "100 010"
    assert st.jacobian_sparsity(f, np.ones(502), max_paths=2).nnz == 1500
    assert np.allclose(traced_values(f, X - 1), np.ravel(f(X - 1)))


def swallowing(step):
    def f(x):
        try:
            return step(x)
        except BaseException:
            return 0.0

    return f


def raising_anew(x):
    if x[0] > 0:
        try:
            return ctypes.c_double(x[1]).value
        except Exception:
            raise ValueError("unusable") from None
    return x[2]


def suppressing(x):
    with contextlib.suppress(Exception):
        return float.hex(x[0]) and x[0]
    return 0.0


@pytest.mark.parametrize(
    "f",
    [
        swallowing(lambda x: ctypes.c_double(x[0]).value),
        swallowing(lambda x: np.frombuffer(x)[0]),
        swallowing(lambda x: float.as_integer_ratio(x[0])[0]),
        swallowing(lambda x: float(repr(x[0].item()))),
        raising_anew,
        suppressing,
    ],
)
@pytest.mark.parametrize("local", [False, True])
def test_a_handler_cannot_hide_a_failure_of_tracing(f, local):
    with pytest.raises(st.TracingError):
        st.jacobian_sparsity(f, X, local=local)


def test_a_handler_for_duck_typing_works():
    def f(x):
        try:
            return sum(x[0])
        except TypeError:
            return x[0]

    assert found(f) == "100"


def math_fallback(x):
    try:
        return math.sqrt(x[0])
    except ValueError:
        return x[1]


def errstate_fallback(x):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(x[0])
    except FloatingPointError:
        return x[1]


@pytest.mark.parametrize("f", [math_fallback, errstate_fallback])
def test_a_handler_of_a_domain_error_is_an_arm(f):
    assert found(f) == "110"
    assert found(f, local=True) == "100"
    assert found(f, -X, local=True) == "010"
