"""Patterns in every form, and arguments that must be refused."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetrace.coloring import Coloring, color_hessian, color_jacobian
from sparsetrace.errors import LimitError
from sparsetrace.patterns.matrices import as_pattern

from .patterns import band, scattered

DENSE = scattered((6, 8), 0.4).toarray()


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("format", ["csr", "csc", "coo", "lil", "dok"])
def test_sparse_formats(format, kind):
    pattern = as_pattern(getattr(sp, f"{format}_{kind}")(DENSE * 2.5))
    assert type(pattern) is sp.csr_array
    assert (pattern.dtype, pattern.indices.dtype, pattern.indptr.dtype) == (bool, np.int32, np.int32)
    assert np.array_equal(pattern.toarray(), DENSE)


@pytest.mark.filterwarnings("ignore:pattern holds NaN")
@pytest.mark.parametrize("dense", [DENSE, DENSE.tolist(), DENSE * 1j, np.where(DENSE, np.nan, 0), DENSE[:2], DENSE[:0]])
def test_dense_forms(dense):
    assert np.array_equal(as_pattern(dense).toarray(), np.asarray(dense) != 0)


def test_stored_zeros_count():
    stored = sp.coo_array(([0.0, 1.0, -1.0], ([0, 1, 1], [1, 0, 0])), shape=(2, 2))
    for matrix in (stored, stored.tocsr(), stored.tocsc()):
        assert as_pattern(matrix).toarray().tolist() == [[False, True], [True, False]]
    assert np.array_equal(as_pattern(sp.dia_array((np.zeros((1, 4)), [1]), (3, 4))).toarray(), np.eye(3, 4, 1))
    blocks = sp.bsr_array((np.zeros((1, 2, 3)), [1], [0, 0, 1]), shape=(4, 6))
    assert np.array_equal(as_pattern(blocks).toarray(), np.kron([[0, 0], [0, 1]], np.ones((2, 3))))


@pytest.mark.parametrize("indices", [[2, 0, 2, 1], [0, 2, 2, 1]])
def test_unsorted_repeated_wide_indices_leave_the_caller_untouched(indices):
    matrix = sp.csr_array((np.arange(4.0), np.array(indices, np.int64), np.array([0, 3, 3, 4], np.int64)), (3, 3))
    before = copy.deepcopy(matrix)
    pattern = as_pattern(matrix)
    assert (pattern.indices.tolist(), pattern.indptr.tolist()) == ([0, 2, 1], [0, 2, 2, 3])
    color_jacobian(matrix).compress(matrix)
    for name in ("data", "indices", "indptr"):
        assert np.array_equal(getattr(matrix, name), getattr(before, name))


def test_a_stale_sorted_flag_is_not_trusted():
    matrix = sp.csr_array(np.ones((1, 2)))
    assert matrix.has_canonical_format
    matrix.indices[:] = [1, 0]
    assert as_pattern(matrix).indices.tolist() == [0, 1]


def test_indices_too_large_for_int32():
    assert as_pattern(sp.coo_array(([1], ([0], [2**33])), shape=(1, 2**34))).indices.tolist() == [2**33]


@pytest.mark.parametrize("format", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("indices", [0, 1, 3]),
        ("indices", [0, -1, 2]),
        ("indices", [0, 1, 2**32]),
        ("indices", [0, 1]),
        ("indices", [0.0, 1.0, 2.0]),
        ("indices", [[0, 1, 2]]),
        ("indptr", [0, 2, 1, 3]),
        ("indptr", [0, 1, 2, 9]),
        ("indptr", [1, 1, 2, 3]),
        ("indptr", [0, -1, 2, 3]),
        ("indptr", [0, 3]),
    ],
)
def test_corrupt_compressed_indices(format, name, value):
    matrix = sp.eye_array(3, format=format)
    setattr(matrix, name, np.array(value))
    with pytest.raises(ValueError, match=r"the ind.* of pattern must"):
        as_pattern(matrix)


def test_corrupt_indices_in_other_formats():
    coo, short, lil, dia = (sp.eye_array(3, format=format) for format in ("coo", "coo", "lil", "dia"))
    coo.coords[0][1] = 7
    short.coords = (short.row, short.col[:2])
    lil.rows[0][0] = 3
    dia.offsets = np.array([0, 1])
    for matrix in (coo, short, lil, dia):
        with pytest.raises(ValueError, match="pattern"):
            as_pattern(matrix)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: color_jacobian(np.ones(3)), ValueError, "must be a matrix"),
        (lambda: color_jacobian(sp.coo_array(np.ones(3))), ValueError, "must be a matrix"),
        (lambda: color_jacobian([[1], [1, 2]]), ValueError, "rows of one length"),
        (lambda: color_jacobian(None), TypeError, "not NoneType"),
        (lambda: color_jacobian([["a"]]), TypeError, "of numbers"),
        (lambda: color_jacobian(DENSE, "columns"), ValueError, "partition must be one of"),
        (lambda: color_jacobian(DENSE, decompression="star"), ValueError, "decompression must be one of"),
        (lambda: color_jacobian(DENSE, order="fastest"), ValueError, "order must be one of"),
        (lambda: color_jacobian(DENSE, "row", order=range(8)), ValueError, "the 6 rows, but its length is 8"),
        (lambda: color_jacobian(DENSE, "both", order=range(8)), ValueError, "the 14 columns and rows"),
        (lambda: color_jacobian(DENSE, reverse_cost=0), ValueError, "positive and finite"),
        (lambda: color_jacobian(DENSE, reverse_cost=np.nan), ValueError, "positive and finite"),
        (lambda: color_jacobian(DENSE, reverse_cost="2"), TypeError, "must be a number"),
        (lambda: color_jacobian(DENSE, seed=None), TypeError, "seed must be an integer"),
        (lambda: color_jacobian(DENSE, seed=-1), ValueError, "seed must not be negative"),
        (lambda: color_jacobian(DENSE, time_limit=-1), ValueError, "time_limit"),
        (lambda: color_hessian(DENSE), ValueError, "must be square"),
        (lambda: color_hessian([[0, 1, 0], [0, 0, 0], [1, 0, 0]]), ValueError, r"holds \(0, 1\) and not \(1, 0\)"),
        (lambda: color_hessian(np.roll(np.eye(3), 1, 0)), ValueError, "must be symmetric"),
        (lambda: color_hessian(band(3), order=[0, 1, 1]), ValueError, "2 is missing"),
        (lambda: color_hessian(band(3), order=[0, 1, -1]), ValueError, "2 is missing"),
        (lambda: color_hessian(band(3), order=[0.0, 1.0, 2.0]), ValueError, "array of integers"),
        (lambda: color_hessian(band(3), order=None), ValueError, "a name or"),
        (lambda: Coloring(DENSE), TypeError, "comes from color_jacobian"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_length_of_a_permutation_says_what_it_orders():
    assert color_jacobian(DENSE, order=range(8)).partition == "column"
    assert color_jacobian(DENSE, order=range(6)).partition == "row"


@pytest.mark.parametrize("color", [color_jacobian, color_hessian])
@pytest.mark.parametrize("shape", [(2**40, 3), (3, 2**40), (2**40, 2**40)])
def test_a_vast_shape_is_refused_before_it_takes_memory(color, shape):
    with pytest.raises(LimitError, match="can be colored up to"):
        color(sp.coo_array(shape))


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "dia"])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_small_pattern_is_read_as_a_large_one_is(format, dtype):
    rng = np.random.default_rng(0)
    for count in range(0, 60, 3):
        m, n = rng.integers(1, 12, 2)
        rows, columns = np.sort(rng.integers(m, size=count, dtype=dtype)), rng.integers(n, size=count, dtype=dtype)
        unsorted = sp.csr_array((np.zeros(count), columns, rows.searchsorted(np.arange(m + 1)).astype(dtype)), (m, n))
        matrix = unsorted.T if format == "csc" else unsorted.asformat(format)
        colored, expected = color_jacobian(matrix).pattern, as_pattern(matrix)
        assert colored.shape == expected.shape
        assert np.array_equal(colored.indptr, expected.indptr)
        assert np.array_equal(colored.indices, expected.indices)


@pytest.mark.parametrize("triangle", [sp.tril, sp.triu])
def test_one_triangle_of_a_hessian(triangle):
    half = sp.random_array((30, 30), density=0.1, random_state=0)
    matrix = sp.csr_array(half + half.T)
    coloring = color_hessian(triangle(matrix))
    assert (coloring.pattern != (matrix != 0)).nnz == 0
    np.testing.assert_array_equal(coloring.decompress(matrix @ coloring.forward_seed()).toarray(), matrix.toarray())
