"""Linear algebra on special matrices: large, singular, tied or partly unknown."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from numpy import linalg

import sparsetrace as st
from sparsetrace.derivatives import trace
from tests.oracles import numerical_hessians, numerical_jacobian, pattern_in_both_engines, rows, seen_nonzero


@settings(max_examples=25)
@given(some.integers(0, 10**6))
def test_solve_and_det_follow_any_structure_whatever_the_pivots(seed):
    rng = np.random.default_rng(seed)
    structure = (rng.random((4, 4)) < 0.25) | np.eye(4, dtype=bool)[rng.permutation(4)]

    def f(x):
        matrix = np.zeros((4, 4))
        matrix[structure] = x[4:]
        return linalg.solve(matrix, x[:4]), linalg.det(matrix)

    points = rng.uniform(0.5, 2, (3, 4 + structure.sum()))
    assert (pattern_in_both_engines(f, points[0]).toarray() == seen_nonzero(f, points)).all()


def test_a_large_constant_matrix_costs_little_tape_and_no_hessian():
    n = 400
    matrix = 3 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)
    f = lambda x: linalg.solve(matrix, x)
    options = {"method": "sets", "max_tape_bytes": 18 * 10 * n**2}
    assert st.jacobian_sparsity(f, np.ones(n), **options).nnz == n**2
    assert st.jacobian_sparsity(f, np.ones(n), local=True, **options).nnz == n**2
    assert st.hessian_sparsity(f, np.ones(n), **options).nnz == 0


def test_an_inverse_that_underflows_keeps_its_entries():
    matrix = np.eye(5) + 1e-200 * (np.eye(5, k=1) + np.eye(5, k=-1))
    assert st.jacobian_sparsity(lambda x: linalg.solve(matrix, x), np.ones(5)).nnz == 25


def test_zeros_that_are_kept_fill_a_solve():
    assert st.jacobian_sparsity(lambda x: linalg.solve(np.eye(3), x), np.ones(3), zeros="keep").nnz == 9


def test_a_determinant_decides_a_branch_by_its_value():
    f = lambda x: x[:1] if linalg.det(np.diag(x)) > 0 else x[1:]
    assert rows(pattern_in_both_engines(f, np.array([0.5, 0.5]), local=True)) == "10"


def test_a_tied_matrix_keeps_both_sides():
    def f(x):
        coupling = np.where(x[0] > 0, 1.0, 0.0)
        return linalg.solve([[2, coupling], [coupling, 2]], x[1:])

    assert rows(pattern_in_both_engines(f, np.array([0.0, 1, 1]), local=True)) == "011 011"
    assert rows(pattern_in_both_engines(f, np.array([-1.0, 1, 1]), local=True)) == "010 001"


def test_a_known_matrix_takes_an_unknown_right_side():
    f = lambda x, b: linalg.solve([[2 + x[0], 1], [1, 3 + x[1]]], b)
    assert rows(pattern_in_both_engines(f, np.ones(2), np.zeros(2), local=True, varying=1)) == "11 11"


@pytest.mark.parametrize(
    ("f", "local"),
    [
        (lambda x: linalg.solve(np.ones((2, 2)), x), False),
        (lambda x: linalg.inv([[x[0], 0], [x[1], 0]]), False),
        (lambda x: linalg.inv([x, x]), True),
        (lambda x: linalg.inv(np.diag(x - 1)), True),
        (lambda x: linalg.cholesky(np.diag(-x)), True),
        (lambda x: linalg.det(x), False),
        (lambda x: linalg.inv(x[None]), False),
    ],
)
def test_bad_matrices_raise_as_in_numpy(f, local):
    with pytest.raises(linalg.LinAlgError):
        st.jacobian_sparsity(f, np.ones(2), local=local)


def test_a_handler_for_singular_matrices_is_a_branch():
    def f(x):
        try:
            return linalg.solve([[x[0], 1], [1, 2]], [1, 1])[0]
        except linalg.LinAlgError:
            return x[1]

    assert rows(pattern_in_both_engines(f, np.ones(2))) == "11"


def test_a_singular_matrix_has_a_differentiable_determinant():
    base = np.random.default_rng(0).normal(size=(6, 6))
    base[0] = base[1]
    f = lambda x: linalg.det(base + np.diag(x))
    x, tape = np.zeros(6), trace(f, np.zeros(6))
    np.testing.assert_allclose(tape.jvp(x, np.eye(6)), numerical_jacobian(f, x), atol=1e-7)
    np.testing.assert_allclose(tape.hvp(x, np.eye(6)), numerical_hessians(f, x)[0], atol=1e-5)


def test_a_norm_has_second_derivatives_where_only_some_entries_are_zero():
    x = np.array([0.0, 0.0, 2.0])
    np.testing.assert_allclose(trace(linalg.norm, x).hvp(x, np.eye(3)), np.diag([0.5, 0.5, 0]))
    assert trace(lambda x: linalg.norm(x) ** 2, x).jvp(0 * x, np.eye(3)).tolist() == [[0, 0, 0]]


def test_vectors_of_a_repeated_eigenvalue_have_no_derivatives():
    x = np.ones(2)
    with pytest.raises(st.TracingError, match="Repeated eigenvalues"):
        trace(lambda x: linalg.eigh(np.diag(x))[1], x).jvp(x, x)


def symmetric(x):
    return np.array([[x[0], x[2]], [x[2], x[1]]])


def matrix_logarithm(x):
    values, vectors = linalg.eigh(symmetric(x))
    return vectors * np.log(values) @ vectors.T


def nearest_rotation(x):
    left, _, right = linalg.svd(x.reshape(2, 2))
    return left @ right


@pytest.mark.parametrize(
    ("order", "f", "x", "right"),
    [
        (1, matrix_logarithm, [1, 1, 0], np.eye(3)[[0, 2, 2, 1]]),
        (1, nearest_rotation, [1, 0, 0, 1], np.outer([0, 1, -1, 0], [0, 1, -1, 0]) / 2),
        (2, lambda x: np.sum(linalg.eigvalsh(symmetric(x)) ** 2), [3, 3, 0], np.diag([2, 2, 4])),
        (2, lambda x: linalg.norm(x.reshape(2, 2), "nuc"), [1, 0, 0, 1], np.outer([0, 1, -1, 0], [0, 1, -1, 0]) / 2),
    ],
)
def test_a_smooth_function_of_repeated_eigenvalues_has_derivatives(order, f, x, right):
    x, derivative = np.array(x, float), (st.jacobian if order == 1 else st.hessian)(f, replay=True)
    for _ in range(3):  # the last is compiled
        np.testing.assert_allclose(derivative(x).toarray(), right, atol=1e-7)
    sparsity = st.jacobian_sparsity if order == 1 else st.hessian_sparsity
    assert sparsity(f, x, local=True).toarray()[np.nonzero(right)].all()


@pytest.mark.parametrize(
    ("derive", "f"),
    [
        (st.hessian, lambda x: linalg.eigvalsh(symmetric(x))[1]),
        (st.jacobian, lambda x: linalg.eigh(symmetric(x))[1][0, 0] ** 2),
        (st.jacobian, lambda x: linalg.eigh(x[0] * np.eye(2))[1]),
    ],
)
def test_a_kink_at_repeated_eigenvalues_is_refused_at_every_call(derive, f):
    derivative = derive(f, replay=True)
    for _ in range(3):
        with pytest.raises(st.TracingError, match="Repeated eigenvalues"):
            derivative(np.array([1.0, 1, 0]))


def test_saved_text_cannot_be_read_back_as_numbers():
    def f(x):
        file = io.StringIO()
        np.savetxt(file, x)
        return np.loadtxt(io.StringIO(file.getvalue()))

    with pytest.raises(st.TracingError):
        st.jacobian_sparsity(f, np.ones(2), local=True)
