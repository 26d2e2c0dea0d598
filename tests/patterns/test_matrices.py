import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_equal

import sparsetrace as st
from sparsetrace.patterns.matrices import as_pattern, unchecked_csr


def test_an_unchecked_matrix_is_what_scipy_would_make():
    dense = np.array([[0.0, 2, 3], [4, 0, 0]])
    checked = sp.csr_array(dense)
    checked.has_canonical_format = True
    arrays = checked.data, checked.indices, checked.indptr
    first, second = (unchecked_csr(*map(np.copy, arrays), (2, 3)) for _ in range(2))
    assert_equal(vars(first), vars(checked))
    first.resize(1, 2)
    assert_equal(second.toarray(), dense)


def test_a_pair_of_indices_is_no_matrix():
    for pair in np.nonzero(np.eye(2)), np.nonzero(np.eye(6)), ([0, 1, 2], range(3)):
        with pytest.raises(TypeError, match="row and column indices"):
            as_pattern(pair)
    for rows in (
        ([1, 0, 1], [0, 1, 0]),
        [[2, 0, 3], [0, 4, 0]],
        ((2, 0, 3), (0, 4, 0)),
        tuple(np.eye(2, 3) + np.eye(2, 3, 2)),
        (np.array([1, 0, 1]), np.array([0, 1, 0])),
    ):
        assert as_pattern(rows).toarray().tolist() == [[1, 0, 1], [0, 1, 0]]
    with pytest.warns(RuntimeWarning, match="two rows"):
        assert as_pattern(list(np.nonzero(np.eye(3)))).shape == (2, 3)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, sp.coo_array, sp.lil_array, sp.dok_array])
def test_nan_is_an_entry_and_draws_a_warning(kind):
    pattern = kind(np.array([[1, np.nan], [0, 1]]))
    for use in st.color_jacobian, st.color_hessian, lambda pattern: st.jacobian(np.sin, sparsity=pattern):
        with pytest.warns(RuntimeWarning, match="NaN .* in 1 of its places") as caught:
            assert use(pattern).pattern[0, 1]
        assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        assert np.isnan(st.color_jacobian(np.ones((2, 2))).compress(pattern)).any()


def test_nullable_tables():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(np.eye(3)).astype({0: "Int64", 1: "boolean", 2: "Float32"})
    with warnings.catch_warnings(action="error"):
        assert as_pattern(table).toarray().tolist() == np.eye(3).tolist()
    table.iloc[0, 1] = pd.NA
    with pytest.warns(RuntimeWarning, match="missing value"):
        assert as_pattern(table).nnz == 4
    with pytest.raises(TypeError, match="numbers"):
        as_pattern(table.astype({0: "string"}))
