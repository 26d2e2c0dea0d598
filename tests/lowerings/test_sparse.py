"""scipy.sparse: products, matrices with traced entries, and direct solvers."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse import linalg
from scipy.sparse.linalg import factorized, splu

import sparsetrace as st
from tests.lowerings.supported import libraries_sparse as uses
from tests.lowerings.supported.checks import Row, X
from tests.lowerings.supported.libraries_sparse import DENSE, FORMATS, V
from tests.oracles import numerical_jacobian, pattern_in_both_engines, rows, traced_values

KINDS = [("csr", "array"), ("dia", "array"), *((format, "matrix") for format in FORMATS)]
CASES = [
    *((uses.products, format) for format in FORMATS),
    *((use, *kind) for use in (uses.arithmetic, uses.reductions) for kind in KINDS),
    *((uses.slices, *kind) for kind in KINDS if kind[0] in ("csr", "csc", "lil", "dok")),
    *((uses.conversions, format) for format in FORMATS),
    *((uses.filled, format) for format in ("lil", "dok", "csr")),
    *((uses.blocks, format) for format in ("csr", "csc", "coo")),
    *((uses.unsorted, kind) for kind in (sp.csr_array, sp.csc_matrix)),
    *((use,) for use in (uses.overwritten, uses.from_dense, uses.diagonals, uses.matrix_results, uses.complex_entries)),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(getattr(part, "__name__", part) for part in case))
def test_values_and_patterns_are_scipys(case):
    use, *options = case
    f = Row((), lambda x: use(x, *options)).real
    np.testing.assert_allclose(traced_values(f, X), f(X), atol=1e-12)
    pattern, seen = st.jacobian_sparsity(f, X, max_paths=1).toarray(), np.abs(numerical_jacobian(f, X)) > 1e-7
    assert (pattern >= seen).all()
    stores_zeros = "dia" in options or use in (uses.complex_entries, uses.diagonals)
    assert stores_zeros or (pattern == seen).all()


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("family", ["array", "matrix"])
def test_products_need_no_interception(format, family):
    a = getattr(sp, f"{format}_{family}")(np.diag(V[:3], 1))
    assert rows(st.jacobian_sparsity(lambda x: a @ x, V, intercept=False)) == "0100 0010 0001 0000"
    assert rows(st.jacobian_sparsity(lambda x: x @ a, V, intercept=False)) == "0000 1000 0100 0010"


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "dia", "bsr"])
def test_a_stored_zero_counts(format):
    a = sp.diags_array([1.0, 1.0]).asformat(format)
    a.data[...] = 0
    assert rows(pattern_in_both_engines(lambda x: np.r_[a @ x, x @ a], V[:2])) == "10 01 10 01"


@pytest.mark.parametrize("format", FORMATS)
def test_entries_whose_value_is_zero_keep_their_dependencies(format):
    def f(x):
        a = sp.coo_array(np.diag(x)).asformat(format)
        return ((a + a) @ sp.eye_array(2)).tocsr() @ V[:2]

    assert rows(pattern_in_both_engines(f, np.zeros(2), local=True)) == "10 01"
    np.testing.assert_allclose(st.jacobian(f)(np.zeros(2)).toarray(), np.diag(2 * V[:2]))


@pytest.mark.parametrize("kind", [sp.csr_array, sp.lil_array, sp.dok_array])
def test_the_callers_matrix_is_left_as_it_was(kind):
    a = kind(DENSE)

    def f(x):
        a[0, 0] = x[0]
        return a @ x

    assert rows(st.jacobian_sparsity(f, V)) == "1100 1100 0110 0001"
    np.testing.assert_array_equal(a.toarray(), DENSE)


def test_sorting_a_work_matrix_does_not_scramble_it():
    n = 40_000  # more than a snapshot copies
    a = sp.csr_array((np.arange(n) + 1.0, np.arange(n)[::-1], [0, n]))
    before = a.toarray()

    def f(x):
        a.data[:] = x[0]
        a.sort_indices()
        return a.sum()

    assert rows(st.jacobian_sparsity(f, V)) == "1000"
    np.testing.assert_array_equal(a.toarray(), before)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: (uses.made(x) > 0).nnz * x, "compared"),
        (lambda x: (uses.made(x) != uses.made(x).T).nnz * x, "compared"),
        (lambda x: linalg.splu(uses.system(x)).U.diagonal(), "SuperLU.U"),
        (lambda x: linalg.eigs(sp.diags_array(x), 1)[0], "scipy.sparse.linalg.eigs"),
    ],
)
def test_what_cannot_be_traced_is_refused(f, message):
    with pytest.raises(st.TracingError, match=message):
        st.jacobian_sparsity(f, X)


@pytest.mark.parametrize("seed", range(6))
def test_solutions_of_reducible_systems(seed):
    rng, n = np.random.default_rng(seed), 12
    dense = (np.where(rng.random((n, n)) < 0.11, rng.normal(size=(n, n)), 0) + 4 * np.eye(n))[rng.permutation(n)]
    f, inverse = partial(linalg.spsolve, sp.csc_array(dense)), np.linalg.inv(dense)
    for local in (False, True):
        np.testing.assert_array_equal(
            pattern_in_both_engines(f, np.ones(n), local=local).toarray(), abs(inverse) > 1e-14
        )
    np.testing.assert_allclose(st.jacobian(f)(np.ones(n)).toarray(), inverse, atol=1e-14)


def test_unknowns_of_one_block_branch_apart():
    def f(x):
        u = linalg.spsolve(sp.csc_array(DENSE[:2, :2]), x[:2])
        return x[2] if u[0] > 0 and u[1] < 0 else x[3]

    assert rows(pattern_in_both_engines(f, V)) == "0011"


def test_a_coupling_that_is_off_by_a_tie_stays():
    def f(x):
        links = np.where(x[:1] > 0, 1.0, 0.0) * np.ones(3)
        return linalg.spsolve(sp.diags_array([links, np.ones(4)], offsets=[-1, 0], format="csc"), x)

    assert rows(pattern_in_both_engines(f, np.array([0.0, 1, 2, 3]), local=True)) == "1000 1100 1110 1111"


def test_a_large_solve_needs_only_a_short_tape():
    n = 10_000

    def f(k):
        return linalg.spsolve(sp.diags_array([-1.0, 2 + k, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc"), b)[9]

    b, k = np.ones(n), np.linspace(0.1, 1, n)
    assert st.jacobian_sparsity(f, k, max_tape_bytes=1 << 24).nnz == n
    move = 1e-6 * np.cos(np.arange(n))
    assert st.gradient(f)(k) @ move == pytest.approx((f(k + move) - f(k - move)) / 2, rel=1e-6)


def test_a_complex_factorization_mixes_real_and_imaginary_parts():
    matrix = sp.csc_array(np.diag([2 + 1j, 1 + 3j]))
    for solve in (splu(matrix).solve, factorized(matrix)):
        assert (st.jacobian_sparsity(lambda x, solve=solve: solve(x).imag, np.ones(2)).toarray() == np.eye(2)).all()
