import math
import threading
from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

from sparsetrace import jacobian_sparsity
from sparsetrace.derivatives import hessian, jacobian

from .oracles import assert_close, counted

X = np.array([1.0, 2.0, 3.0])


def test_floats_and_float_arrays_stay_live_without_running_f():
    f, calls = counted(lambda t, y, p: np.sin(t) * p["rates"] * y ** p["order"])
    jac, p = jacobian(f, argnums=1, replay=True), {"rates": np.zeros(3), "order": 1.0}
    for t in 0.0, 1.0, np.float64(2.0):
        assert_close(jac(t, X + t, p), np.diag(np.sin(t) * p["rates"] * p["order"] * (X + t) ** (p["order"] - 1)))
        p["rates"] += X
        p["order"] += 1
    assert len(calls) == 1


def test_only_a_changed_branch_records_again():
    f, calls = counted(lambda t, y: y**2 if t < y[0] else y[::-1])
    jac, counts = jacobian(f, argnums=1, replay=True), []
    for t, y in (0.0, X), (0.5, 2 * X), (3.0, 2 * X), (4.0, X), (4.0, 5 * X):
        assert_close(jac(t, y), np.diag(2 * y) if t < y[0] else np.eye(3)[::-1])
        counts.append(len(calls))
    assert counts == [1, 1, 2, 2, 3]


def test_closures_are_frozen():
    gain = [2.0]
    jac = jacobian(lambda x: gain[0] * x, replay=True)
    jac(X)
    gain[0] = 5.0
    assert_close(jac(X), 2 * np.eye(3))


@pytest.mark.parametrize(
    ("make", "read", "change"),
    [
        (lambda: [2.0], lambda p: p[0], lambda p: p.insert(0, 5.0)),
        (lambda: np.array([2]), lambda p: p[0], lambda p: p.fill(5)),
        (lambda: {"k": 2, "name": "a"}, lambda p: p["k"], lambda p: p.update(k=5)),
        (lambda: SimpleNamespace(k=np.array([2.0]), f=lambda: 0), lambda p: p.k[0], lambda p: p.k.fill(5)),
        (lambda: sp.csr_array([[2.0]]), lambda p: p.data[0], lambda p: p.data.fill(5)),
    ],
)
@pytest.mark.parametrize("by_keyword", [False, True])
def test_a_change_in_place_to_any_other_argument_is_noticed(make, read, change, by_keyword):
    f, calls = counted(lambda x, p: read(p) * x)
    jac, p = jacobian(f, replay=True), make()
    evaluate = lambda: jac(X, p=p) if by_keyword else jac(X, p)
    for _ in range(2):
        assert_close(evaluate(), 2 * np.eye(3))
    assert len(calls) == 1
    change(p)
    assert_close(evaluate(), 5 * np.eye(3))


def test_an_argument_that_cannot_be_compared_records_each_time():
    jac, p = jacobian(lambda x, p: p.k * x, replay=True), SimpleNamespace(k=2.0, lock=threading.Lock())
    jac(X, p)
    p.k = 5.0
    assert_close(jac(X, p), 5 * np.eye(3))


def test_other_shapes_types_and_functions_record_again():
    jac = jacobian(lambda x, p=1.0, g=np.positive: g(np.sum(p) * x), replay=True)
    for args, slope in [
        ((), 1),
        ((2.0,), 2),
        ((X,), 6),
        ((X[:2],), 3),
        ((4,), 4),
        ((4, lambda x: -x), -4),
        ((4, abs), 4),
    ]:
        for x in X, X[:2]:
            assert_close(jac(x, *args), slope * np.eye(len(x)))


def test_named_tuples_are_told_apart():
    jac = jacobian(lambda x, p: p.a * x, replay=True)
    assert_close(jac(X, namedtuple("P", "a b")(2.0, 3.0)), 2 * np.eye(3))
    assert_close(jac(X, namedtuple("P", "b a")(2.0, 3.0)), 3 * np.eye(3))


def test_named_tuples_within_other_containers_are_told_apart():
    jac = jacobian(lambda x, p: p["inner"].a * x, replay=True)
    assert_close(jac(X, {"inner": namedtuple("P", "a b")(2.0, 3.0)}), 2 * np.eye(3))
    assert_close(jac(X, {"inner": namedtuple("P", "b a")(2.0, 3.0)}), 3 * np.eye(3))


def test_memory_order_is_told_apart():
    jac, A = jacobian(lambda x, p: x.ravel("K")[1] * p.ravel("K")[1], replay=True), np.array([[1.0, 2.0], [3.0, 4.0]])
    F = np.asfortranarray(A)
    for x, p, expected in (A, A, [0, 2, 0, 0]), (F, A, [0, 0, 2, 0]), (F, F, [0, 0, 3, 0]):
        assert_close(jac(x, p), [expected])


def test_a_number_is_told_from_an_array():
    jac = jacobian(lambda x, p: (2 if isinstance(p, np.ndarray) else 3) * x, replay=True)
    assert_close(jac(X, 1.0), 3 * np.eye(3))
    assert_close(jac(X, np.array(1.0)), 2 * np.eye(3))


def test_arguments_that_share_memory_see_each_other():
    def f(x, work, view):
        work[:] = x
        return view * x

    jac, work = jacobian(f, replay=True), np.ones(3)
    for view, expected in (np.ones(3), np.ones(3)), (work[:], 2 * X), (np.ones(3), np.ones(3)):
        assert_close(jac(X, work, view), np.diag(expected))


def test_leaving_the_domain_meets_the_error_of_f():
    def guarded(x):
        try:
            return math.log(x[0])
        except ValueError:
            return 5 * x[1]

    jac = jacobian(guarded, replay=True)
    for x, expected in (X, [1, 0, 0]), (-X, [0, 5, 0]), (2 * X, [0.5, 0, 0]):
        assert_close(jac(x), [expected])
    jac = jacobian(lambda x: math.log(x[0]), replay=True)
    jac(X)
    with pytest.raises(ValueError, match=r"domain|positive"):
        jac(-X)


@pytest.mark.parametrize("replay", [False, True])
def test_a_division_by_zero_that_f_catches(replay):
    def f(x, p):
        try:
            return [1 / float(x[0]) + 1 / p * x[1]]
        except ZeroDivisionError:
            return [5 * x[2]]

    assert jacobian_sparsity(f, X, 1.0).nnz == 3
    jac = jacobian(f, replay=replay)
    for x, p, expected in (X, 1.0, [-1, 1, 0]), (X, 0.0, [0, 0, 5]), (X - 1, 1.0, [0, 0, 5]), (X, 2.0, [-1, 0.5, 0]):
        assert_close(jac(x, p), [expected])


def test_a_stencil_in_an_argument_stays_sparse_until_it_changes():
    jac, matrix = jacobian(lambda x, A: A @ x, replay=True), np.eye(3)
    assert jac(X, matrix).nnz == 3
    for row in range(3):
        matrix[row, 2] = 7
        assert_close(jac(X, matrix), matrix)


def test_a_float_that_f_needs_as_a_plain_number():
    jac = jacobian(lambda t, y: float(t.hex() == (2.0).hex()) * y + len(str(t)) * y, argnums=1, replay=True)
    for t, slope in (1.0, 3), (2.0, 4), (0.125, 5):
        assert_close(jac(t, X), slope * np.eye(3))


def test_indices_taken_from_live_values():
    jac = jacobian(lambda x, t: x[np.argmax(x)] * x[int(t)], replay=True)
    assert_close(jac(X, 0.5), [[3, 0, 1]])
    assert_close(jac(X, 1.5), [[0, 3, 2]])
    assert_close(jac(X[::-1], 1.5), [[2, 3, 0]])


def test_functions_without_a_row_in_the_table():
    hess = hessian(lambda x: scipy.special.gammaln(x).sum(), replay=True)
    for x in X, X + 0.5:
        assert_close(hess(x), np.diag(scipy.special.polygamma(1, x)))
