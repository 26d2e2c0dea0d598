"""The coloring that a derivative's first sweeps use."""

import numpy as np
import pytest
import scipy.sparse as sp

import sparsetrace as st
from sparsetrace.coloring.draft import MOST_COLORS, draft_coloring
from sparsetrace.patterns.matrices import as_pattern
from sparsetrace.testing import check_coloring
from tests.coloring.patterns import arrow, cross, scattered, stencil


@pytest.mark.parametrize("partition", ["auto", "column", "row", "symmetric"])
@pytest.mark.parametrize("size", [0, 1, 40])
def test_a_draft_is_a_coloring(partition, size):
    is_symmetric = partition == "symmetric"
    pattern = as_pattern(scattered((size, size if is_symmetric else 30), 0.1, symmetric=is_symmetric))
    coloring = draft_coloring(pattern, partition)
    check_coloring(coloring, pattern)
    assert coloring.symmetric == is_symmetric
    assert partition in ("auto", "symmetric", coloring.partition)


def test_a_draft_takes_the_cheaper_side():
    dense_row = as_pattern(sp.vstack([sp.eye_array(500), np.ones((1, 500))]))
    assert draft_coloring(dense_row, "auto").ncolors == draft_coloring(as_pattern(dense_row.T), "auto").ncolors == 2


def test_there_is_no_draft_where_a_search_saves_much():
    assert draft_coloring(as_pattern(arrow(MOST_COLORS + 1)), "auto") is None


def test_a_derivative_shows_the_coloring_of_a_full_search():
    matrix = sp.csr_array(stencil((12, 12), cross(2)), dtype=float)
    assert draft_coloring(as_pattern(matrix), "auto").ncolors > 5
    jac, x = st.jacobian(lambda x: matrix @ x**2), np.linspace(1, 2, 144)
    for _ in range(2):  # before the search and after it
        np.testing.assert_allclose(jac(x).toarray(), matrix.toarray() * 2 * x)
        assert jac.coloring.ncolors == 5
