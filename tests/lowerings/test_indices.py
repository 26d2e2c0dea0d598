"""Routines from which only indices come out hold at the point, and are asked again when it moves."""

import numpy as np
import pytest
from scipy import spatial

import sparsetrace as st
from tests.derivatives.oracles import assert_close, by_differences


def pairs(x):
    return np.array([sum((x[i] - x[j]) ** 2 for i, j in spatial.cKDTree(x[:, None]).query_pairs(0.4)) + x[0]])


def triangles(x):
    points = x.reshape(-1, 2)
    return np.sum(points[spatial.Delaunay(points).simplices] ** 3, (0, 1))


def distinct(x):
    _, inverse, counts = np.unique(np.floor(3 * x), return_inverse=True, return_counts=True)
    return x * counts[inverse] + np.unique(x)[0]


def counts(x):
    return x * np.bincount(np.floor(4 * x).astype(int)).max()


def binned(x):
    return np.histogram(x, 3, weights=x**2, density=True)[0]


def nearest(x):
    return spatial.KDTree(x[:6, None]).query(x[6:, None])[0]


@pytest.mark.parametrize("f", [pairs, triangles, distinct, counts, binned, nearest])
@pytest.mark.parametrize("replay", [False, True])
def test_derivatives_follow_the_indices(f, replay):
    jac = st.jacobian(f, replay=replay)
    for x in np.random.default_rng(0).random((5, 10)):
        expected = by_differences(f, x, 1e-6)
        assert_close(jac(x), expected, 1e-7)
        assert st.jacobian_sparsity(f, x, local=True).toarray()[abs(expected) > 1e-6].all()


@pytest.mark.parametrize(("f", "name"), [(pairs, "cKDTree"), (triangles, "Delaunay"), (distinct, "unique")])
def test_there_is_no_global_pattern(f, name):
    with pytest.raises(st.TracingError, match=f"(?s){name} finds.*test_indices.py.*local=True"):
        st.jacobian_sparsity(f, np.random.default_rng(0).random(10))


def test_a_nearest_point_may_be_any():
    assert st.jacobian_sparsity(nearest, np.arange(10.0) ** 2).toarray()[:, :6].all()


def test_coordinates_that_qhull_computes_are_refused():
    with pytest.raises(st.TracingError, match=r"Voronoi\.vertices has no tracing rule"):
        st.jacobian(lambda x: spatial.Voronoi(x).vertices)(np.random.default_rng(0).random((6, 2)))


def test_a_row_that_a_traced_index_picks_is_a_view():
    def f(x):
        rows = x.reshape(2, 2).copy()
        row = rows[(x[0] < x[1]) * 1]
        row *= 3
        return rows

    assert st.jacobian(f, verify=False)(np.arange(4.0)).diagonal().tolist() == [1, 1, 3, 3]


def test_what_a_mask_keeps_from_a_ufunc_keeps_its_dependence():
    def f(x):
        return np.add(x[0], 1, out=2 * x, where=[False, True, False])

    assert st.jacobian(f, format="dense", verify=False)(np.ones(3)).tolist() == [[2, 0, 0], [1, 0, 0], [0, 0, 2]]
