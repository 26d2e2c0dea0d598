"""Rows for the routines that find indices."""

import numpy as np
from scipy import spatial

from tests.lowerings.supported.checks import SPREADS, Row
from tests.lowerings.supported.reaching import ONE_JOIN, LibraryRow

POINTS = np.array([[0.11, 0.07], [1.03, 0.21], [0.18, 0.94], [0.87, 1.19], [0.52, 0.43]])
TREE, MESH = spatial.KDTree(POINTS), spatial.Delaunay(POINTS)
FOUND = "the number of results depends on the values"
ANY_INDEX = "an index that is unknown may be any"


def springs(x, pairs):
    return sum((np.sum((x[i] - x[j]) ** 2) ** 2 for i, j in pairs), 0.0)


def neighbors(x):
    tree = spatial.cKDTree(x)
    near = [(0, j) for j in tree.query_ball_point(x[0], r=0.7 + x[0, 0])]
    across = [(i, j) for i, found in enumerate(TREE.query_ball_tree(spatial.KDTree(x), 0.7)) for j in found]
    count = 1.0 * tree.count_neighbors(TREE, 0.7)
    return springs(x, tree.query_pairs(0.7)), springs(tree.data, near), springs(x, across) * count


def separations(x):
    tree = spatial.KDTree(x)
    return tree.sparse_distance_matrix(tree, 0.7).toarray(), TREE.sparse_distance_matrix(tree, 2.0, 3, "dict")[0, 1]


def nearest(x):
    lengths, found = spatial.KDTree(x, boxsize=9.0).query(x[:2], k=2)
    return lengths, x[found, 0], TREE.query(x[4] + 0.1)[0]


def meshes(x):
    mesh, hull = spatial.Delaunay(x), spatial.ConvexHull(x)
    ridges = spatial.Voronoi(x).ridge_points
    return np.sum(np.linalg.det(mesh.transform[:, :2]) ** -2), hull.volume, hull.area, springs(x, ridges)


def row(name, f, **options):
    return LibraryRow(name, f, POINTS, brief=True, **options)


ROWS = [
    row("KDTree searches", neighbors, local_only=FOUND),
    row("KDTree distances", separations, local_only=FOUND),
    row("KDTree.query", nearest),
    row("Qhull", meshes, local_only=FOUND),
    row("find_simplex", lambda x: MESH.transform[MESH.find_simplex(x[4] + 0.1), 0] @ x[4]),
    Row(np.unique, lambda x: np.unique(np.r_[x, x[:2]] ** 3, return_counts=True), local_only=FOUND, tame=SPREADS),
    Row(np.isin, lambda x: x * np.isin(np.floor(x), [0, 1])),
    Row(np.lexsort, lambda x: x[:3][np.lexsort([x[:3], x[3:]])]),
    Row(np.ravel_multi_index, lambda x: x[np.ravel_multi_index((x[0] > 0, x[1] > 0), (2, 3))], loose=ANY_INDEX),
    Row(np.histogram_bin_edges, lambda x: np.histogram_bin_edges(x, 3)),
    Row(np.histogram, lambda x: np.histogram(x, 3, density=True), loose=ONE_JOIN, tame=SPREADS),
    Row(np.histogram, lambda x: np.histogram(x[:3], [-1.0, 0.0, 1.0], weights=x[3:] ** 2)),
    Row(np.histogram, lambda x: np.histogram(x, [-1.0, 0.0, 1.0], weights=np.arange(6.0))),
]
