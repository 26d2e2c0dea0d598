"""The arguments and meanings of jacobian_sparsity and hessian_sparsity."""

from collections import namedtuple

import numpy as np
import pytest
import scipy.sparse

import sparsetrace as st
from tests.oracles import pattern_in_both_engines, rows

X4 = np.array([1.0, 2.0, 3.0, 4.0])


def found(f, *args, **options):
    return rows(pattern_in_both_engines(f, *args, **options))


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: x[0] + x[1] * x[2] * np.sign(x[3]), "1110"),
        (lambda x: [x[0], x[1] * x[2], x[0] + x[3]], "1000 0110 1001"),
        (lambda x: [x[0] * x[1] + np.sign(x[2]), np.sign(x[2]) * x[3] / 2], "1100 0001"),
        (lambda x: np.sum(x, axis=()), "1000 0100 0010 0001"),
        (lambda x: x[np.argsort(x)], "1111 1111 1111 1111"),
        (lambda x: x ** np.array([0, 1, 2, 3]), "0000 0100 0010 0001"),
        (lambda x: np.floor(x[0]) + np.round(x[1]) + (x[2] > 0) + abs(x[3]), "0001"),
        (lambda x: np.where(x[0] > 0, x[1], x[2]), "0110"),
        (lambda x: np.where([True, False], x[:2], x[2:]), "1000 0001"),
        (lambda x: [3.0, x[1]], "0000 0100"),
    ],
)
def test_global_jacobian(f, expected):
    assert found(f, X4) == expected


def unused_product(x):
    x[0] * x[3]
    return x[1] * x[2]


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: np.sum(np.diff(x) ** 3), "1100 1110 0111 0011"),
        (lambda x: (x[0] + x[1] - x[2] + x[3]) ** 2, "1111 1111 1111 1111"),
        (unused_product, "0000 0010 0100 0000"),
        (lambda x: x[0] ** 0 + x[1] ** 1 + x[2] ** 2, "0000 0000 0010 0000"),
        (lambda x: abs(x[0]) + np.maximum(x[1], x[2]) + np.clip(x[3], 0, 1), "0000 0000 0000 0000"),
        (lambda x: np.sign(x[0] * x[1]) * x[2] / x[3], "0000 0000 0001 0011"),
        (lambda x: [x[0] * x[1], np.exp(x[3])], "0100 1000 0000 0001"),
    ],
)
def test_global_hessian(f, expected):
    assert found(f, X4, hessian=True) == expected


@pytest.mark.parametrize(
    ("f", "x", "expected"),
    [
        (lambda x: x[0] * x[1], [1, 0], "01"),
        (lambda x: np.maximum(x[0], x[1]), [2, 1], "10"),
        (lambda x: np.maximum(x[0], x[1]), [1, 1], "11"),
        (lambda x: max(x[0], x[1]), [1, 1], "11"),
        (lambda x: abs(x[0]), [0, 1], "10"),
        (lambda x: np.where(x[0] > 0, x[0], x[1]), [-1, 1], "01"),
        (lambda x: np.where(x[0] > 0, x[0], x[1]), [0, 1], "11"),
        (lambda x: (x[0] > 0) * x[0], [0, 1], "10"),
        (lambda x: x[0] if x[0] > x[1] else x[1], [1, 2], "01"),
        (lambda x: x[0] if x[0] > x[1] else x[1], [1, 1], "11"),
        (lambda x: x[0] + x[1] if x[0] > 0 and x[1] > 0 else 0.0, [0, 0], "11"),
        (lambda x: x[:1] if np.linalg.det(np.diag(x)) > 0 else x[1:], [0.5, 0.5], "10"),
    ],
)
def test_local_jacobian(f, x, expected):
    assert found(f, x, local=True) == expected


def test_local_hessian_keeps_a_cross_term_whose_first_derivatives_vanish():
    assert found(lambda x: x[0] * x[1] + x[2] ** 3, np.zeros(3), local=True, hessian=True) == "010 100 000"


@pytest.mark.parametrize(
    ("zeros", "elementwise", "dense", "stored"),
    [("matrix", "11", "10", "11"), ("keep", "11", "11", "11"), ("drop", "10", "10", "10")],
)
def test_constant_zeros(zeros, elementwise, dense, stored):
    matrix = scipy.sparse.csr_array(([1.0, 0.0], [0, 1], [0, 2]), shape=(1, 2))
    assert found(lambda x: x[0] + 0.0 * x[1], X4[:2], zeros=zeros) == elementwise
    assert found(lambda x: matrix.toarray() @ x, X4[:2], zeros=zeros) == dense
    for intercept in (True, False):
        assert found(lambda x: matrix @ x, X4[:2], zeros=zeros, intercept=intercept) == stored
        assert found(lambda x: x @ matrix.T, X4[:2], zeros=zeros, intercept=intercept) == stored


def test_result_is_canonical():
    pattern = st.jacobian_sparsity(lambda x: x[::-1] + x + x, X4)
    assert type(pattern) is scipy.sparse.csr_array and pattern.dtype == bool and pattern.data.all()
    assert pattern.indices.dtype == pattern.indptr.dtype == np.int32
    assert pattern.indices.tolist() == [0, 3, 1, 2, 1, 2, 0, 3]


def test_several_and_nested_inputs_and_outputs():
    Pair = namedtuple("Pair", "scale shift")

    def f(state, label, pair, *, power):
        assert label == "constant" and isinstance(state["v"], np.ndarray)
        return {"a": state["u"][1] * pair.scale, "b": (state["v"] ** power, [pair.shift])}

    args = {"u": np.ones((2, 1)), "v": [1, 2]}, "constant", Pair(2, np.float64(3))
    assert found(f, *args, argnums=(0, 2), kwargs={"power": 2}) == "010010 001000 000100 000001"
    assert found(f, *args, argnums=(-1, 0), kwargs={"power": 2}) == "100100 000010 000001 010000"


def test_varying_arguments():
    def rhs(t, y, matrix):
        return matrix @ y if t > 1 else y

    args = 0.0, np.ones(2), np.array([[0.0, 1.0], [0.0, 0.0]])
    assert found(rhs, *args, argnums=1) == "10 01"
    assert found(rhs, *args, argnums=1, varying=0) == "11 01"
    assert found(rhs, *args, argnums=1, varying=(0, 2)) == "11 11"
    assert found(rhs, *args, argnums=1, varying=0, local=True) == "11 01"
    assert found(lambda t, y: t * y[0] * y[1], 0.0, [1, 0], argnums=1, varying=0, local=True) == "01"


@pytest.mark.parametrize("intercept", [True, False])
def test_out(intercept):
    def f(out, x):
        out[:-1] = np.diff(x)

    out = np.full(5, 7.0)
    assert found(f, out, np.ones(5), argnums=1, out=0, intercept=intercept) == "11000 01100 00110 00011 00000"
    assert (out == 7).all()


def read_only(x):
    x.flags.writeable = False
    return x


@pytest.mark.parametrize(
    "x",
    [
        np.arange(6).reshape(2, 3),
        np.ones((2, 3), np.float32),
        np.ones((2, 3), order="F"),
        np.ones((4, 9))[::2, ::-3],
        read_only(np.ones((2, 3))),
        [[1, 2, 3], [4, 5, 6.5]],
    ],
)
def test_columns_are_in_c_order_whatever_the_layout(x):
    assert found(lambda x: x[:, 1] / 2, x) == "010000 000010"


def test_empty_and_0d():
    for hessian in (False, True):
        assert pattern_in_both_engines(np.sin, np.empty(0), hessian=hessian).shape == (0, 0)
        assert found(np.sin, np.array(1.0), hessian=hessian) == found(np.sin, 1, hessian=hessian) == "1"
    assert pattern_in_both_engines(np.sum, []).shape == (1, 0)
    assert pattern_in_both_engines(lambda x: (), X4).shape == (0, 4)


@pytest.mark.parametrize(
    ("f", "args", "options", "error", "message"),
    [
        (3, [X4], {}, TypeError, "callable"),
        (np.sin, ["text"], {}, TypeError, "real numbers"),
        (np.sin, [["1", "2"]], {}, TypeError, "real numbers"),
        (np.sin, [None], {}, TypeError, "None"),
        (np.sin, [[1.0, None]], {}, TypeError, "real numbers"),
        (np.sin, [[[1, 2], [3]]], {}, ValueError, "ragged"),
        (np.sin, [], {}, ValueError, "argnums"),
        (lambda x: None, [X4], {}, TypeError, "None.*out="),
        (lambda x: [x[0], None], [X4], {}, TypeError, "None"),
        (lambda x: "text", [X4], {}, TypeError, "str"),
        (lambda x: np.array(["a"]), [X4], {}, TypeError, "dtype"),
        (np.sin, [X4], {"argnums": 1}, ValueError, "argnums"),
        (np.sin, [X4], {"argnums": 0.5}, TypeError, "argnums"),
        (np.sin, [X4], {"argnums": ()}, ValueError, "argnums"),
        (np.sin, [X4], {"varying": 0}, ValueError, "twice"),
        (np.add, [X4, 1.0], {"out": 1}, TypeError, "out=1"),
        (np.sin, [X4], {"method": "magic"}, ValueError, "method"),
        (np.sin, [X4], {"zeros": "some"}, ValueError, "zeros"),
        (np.sin, [X4], {"max_paths": 0}, ValueError, "max_paths"),
        (np.sin, [X4], {"max_entries": "many"}, TypeError, "max_entries"),
        (np.sin, [X4], {"kwargs": [1]}, TypeError, "kwargs"),
        (np.sin, [X4], {"tolerance": 1}, TypeError, "tolerance"),
    ],
)
def test_bad_input(f, args, options, error, message):
    with pytest.raises(error, match=message):
        st.jacobian_sparsity(f, *args, **options)


def test_errors_of_the_functions_own_reach_the_caller():
    own = KeyError("mine")

    def f(x):
        raise own

    with pytest.raises(KeyError) as caught:
        st.jacobian_sparsity(f, X4)
    assert caught.value is own
    for g, error in [
        (lambda x: x[9], IndexError),
        (lambda x: x + np.ones(3), ValueError),
        (lambda x: 1 / 0, ZeroDivisionError),
    ]:
        with pytest.raises(error):
            st.jacobian_sparsity(g, X4)


def test_a_huge_pattern_is_refused():
    with pytest.raises(st.LimitError, match="max_entries"):
        st.hessian_sparsity(lambda x: np.sum(x) ** 2, np.ones(10**6))


@pytest.mark.parametrize("method", ["auto", "sets", "scalar", "forward", "reverse", "hierarchical"])
def test_the_size_limit_is_exact_and_adjustable(method):
    assert st.jacobian_sparsity(np.cumsum, X4, max_entries=10, method=method).nnz == 10
    with pytest.raises(st.LimitError):
        st.jacobian_sparsity(np.cumsum, X4, max_entries=9, method=method)


def test_auto_carries_on_past_the_tapes_budget():
    def long_run(x):
        for _ in range(200):
            try:
                x = np.sin(x)
            except Exception:
                return np.zeros(4)
        return x

    assert rows(st.jacobian_sparsity(long_run, X4, max_tape_bytes=2000)) == "1000 0100 0010 0001"
    with pytest.raises(st.LimitError, match="max_tape_bytes"):
        st.jacobian_sparsity(long_run, X4, max_tape_bytes=2000, method="sets")


@pytest.mark.parametrize("method", ["sets", "scalar"])
def test_only_a_factor_of_zero_is_dropped(method):
    def f(x):
        return x * np.array([-2.0, 0.0, 1e-300]), -0.5 * x[0], x[1] * -0.0

    pattern = st.jacobian_sparsity(f, np.ones(3), zeros="drop", method=method, verify=False)
    assert pattern.toarray().astype(int).tolist() == [[1, 0, 0], [0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 0, 0]]
