import numpy as np
import pytest
from hypothesis import given, settings
from scipy.sparse.csgraph import connected_components

from sparsetrace.testing import strategies

few = settings(max_examples=25)


@few
@given(strategies.points(np.ones((2, 3)), bounds=(-1, [1, 2, np.inf])))
def test_points_keep_their_shape_and_bounds(x):
    assert x.shape == (2, 3)
    assert ((x >= -1) & (x <= [1, 2, np.inf]) & np.isfinite(x)).all()


@few
@given(strategies.patterns(9))
def test_patterns_are_canonical(pattern):
    assert (pattern.format, pattern.dtype, pattern.has_canonical_format) == ("csr", bool, True)
    assert pattern.data.all()
    assert 1 <= min(pattern.shape) <= max(pattern.shape) <= 9


@few
@given(strategies.banded())
def test_banded(pattern):
    i, j = pattern.nonzero()
    full = np.triu(np.tril(np.ones(pattern.shape), max(j - i)), min(j - i))
    np.testing.assert_array_equal(pattern.toarray(), full)


@few
@given(strategies.block())
def test_block(pattern):
    owner = connected_components(pattern)[1]
    assert (np.diff(owner) >= 0).all()
    np.testing.assert_array_equal(pattern.toarray(), owner[:, None] == owner)


@few
@given(strategies.arrow())
def test_arrow(pattern):
    full = pattern.toarray().all(axis=1)
    assert full[0] or full[-1]
    np.testing.assert_array_equal(pattern.toarray(), full | full[:, None] | np.eye(len(full), dtype=bool))


@few
@given(strategies.symmetric())
def test_symmetric(pattern):
    assert (pattern != pattern.T).nnz == 0


def test_bad_input():
    with pytest.raises(ValueError, match="max_size"):
        strategies.random(0)
    with pytest.raises(ValueError, match="finite"):
        strategies.points([np.nan])
    with pytest.raises(TypeError, match="real"):
        strategies.points(["a"])
