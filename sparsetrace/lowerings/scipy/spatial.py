"""Trees and triangulations of ``scipy.spatial``. SciPy finds the indices at the point, and lengths follow from them."""

from collections.abc import Callable
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import spatial

from sparsetrace.frontend.values._values import Traced
from sparsetrace.frontend.values.array import same_as
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.indices import any_index, at_this_point
from sparsetrace.lowerings.common.joins import is_constant, opaque, pooled, uncertainty_of
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.distance import distances
from sparsetrace.rules import UNKNOWN

_OF_STRUCTURE = """
    n m leafsize size indices boxsize ndim npoints nsimplex simplices neighbors coplanar vertex_to_simplex
    vertex_neighbor_vertices convex_hull furthest_site good ridge_points ridge_vertices ridge_dict regions point_region
    close
""".split()


class Built(Traced):
    """Stands in for what SciPy builds on traced points. It shows the attributes that hold no coordinates."""

    def __init__(self, trace: Trace, kind: type, points: Any, build: Callable[[np.ndarray], Any]) -> None:
        self.context, self._kind, self._build = trace, kind, build
        self.points = trace.lift(points, "f").copy()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._kind if self.context.running else type(self)

    @cached_property
    def here(self) -> Any:
        """SciPy's own object."""
        return self._build(at_this_point(self.context, self.points, f"scipy.spatial.{self._kind.__name__}"))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.here, name)
        if name not in _OF_STRUCTURE and not is_constant(self.context, self.points):
            self.context.refuse(f"scipy.spatial.{self._kind.__name__}.{name} has no tracing rule")
        return found

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<traced {self._kind.__name__}>"

    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__


def built_here(value: Any) -> Any:
    return value.here if isinstance(value, Built) else value


class _Tree(Built):
    data = property(lambda self: self.points)
    n, m = property(lambda self: len(self.points)), property(lambda self: self.points.shape[1])
    mins, maxes = property(lambda self: self.points.min(0)), property(lambda self: self.points.max(0))
    query, query_ball_point, query_ball_tree, query_pairs, count_neighbors, sparse_distance_matrix = map(
        same_as,
        find(
            spatial.cKDTree, "query query_ball_point query_ball_tree query_pairs count_neighbors sparse_distance_matrix"
        ),
    )


class _Triangulation(Built):
    find_simplex = same_as(spatial.Delaunay.find_simplex)

    @cached_property
    def transform(self) -> Any:
        corners = self.points[self.simplices]
        return np.concatenate([np.linalg.inv((corners[:, :-1] - corners[:, -1:]).mT), corners[:, -1:]], 1)


class _Hull(Built):
    vertices = property(lambda self: self.here.vertices)

    @cached_property
    def volume(self) -> Any:
        center = self.here.points[self.vertices].mean(0)
        return np.sum(abs(np.linalg.det(self.points[self.simplices] - center))) / factorial(self.ndim)

    @cached_property
    def area(self) -> Any:
        corners = self.points[self.simplices]
        sides = corners[:, 1:] - corners[:, :1]
        return np.sum(np.sqrt(np.linalg.det(sides @ sides.mT))) / factorial(self.ndim - 1)


_STAND_INS = {
    spatial.cKDTree: _Tree,
    spatial.KDTree: _Tree,
    spatial.Delaunay: _Triangulation,
    spatial.ConvexHull: _Hull,
    spatial.Voronoi: Built,
}


@lowers(*_STAND_INS, named=True)
def _build(kind: type, trace: Trace, /, *args: Any, **kwargs: Any) -> Built:
    points = args[0] if args else kwargs.pop("data" if "data" in kwargs else "points")
    # A traced box would give the distances derivatives of its own.
    args, kwargs = trace.plain(args[1:]), {name: trace.plain(value) for name, value in kwargs.items()}
    if trace.lift(points).kind == "c":
        raise TypeError(f"{kind.__name__} does not work with complex data")
    return _STAND_INS[kind](trace, kind, points, lambda here: kind(here, *args, **kwargs))


@lowers(*find(spatial.cKDTree, "query_ball_point query_ball_tree query_pairs"), named=True)
def _search(method: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    def here(value: Any) -> Any:
        if isinstance(value, Built | spatial.cKDTree | str | None):
            return built_here(value)
        return at_this_point(trace, value, f"scipy.spatial.KDTree.{method.__name__}")[()]

    return method(*map(here, args), **{name: here(value) for name, value in kwargs.items()})


@lowers(spatial.cKDTree.count_neighbors)
def count_neighbors(
    trace: Trace, tree: Any, other: Any, r: Any, p: float = 2.0, weights: Any = None, cumulative: bool = True
) -> Any:
    r = at_this_point(trace, r, "scipy.spatial.KDTree.count_neighbors")[()]
    return built_here(tree).count_neighbors(built_here(other), r, trace.plain(p), trace.plain(weights), cumulative)


def _separations(trace: Trace, tree: Any, u: Any, v: Any, p: float) -> Any:
    if (box := built_here(tree).boxsize) is not None:
        turns = np.rint((trace.values(u) - trace.values(v)) / np.where(box > 0, box, np.inf))
        v = np.where(turns != 0, v + turns * box, v)
    return distances(trace, u, v, "euclidean", {}) if p == 2 else distances(trace, u, v, "minkowski", {"p": p})


@lowers(spatial.cKDTree.query)
def query(
    trace: Trace,
    tree: Any,
    x: Any,
    k: Any = 1,
    eps: float = 0.0,
    p: float = 2.0,
    distance_upper_bound: Any = np.inf,
    workers: int = 1,
) -> Any:
    x, data, (k, eps, p) = trace.lift(x, "f"), trace.lift(tree.data), trace.plain([k, eps, p])
    if trace.certainty(x, data, distance_upper_bound) == UNKNOWN:
        shape = np.shape(spatial.cKDTree(np.zeros((1, data.shape[1]))).query(np.zeros(x.shape), k)[1])
        pool = pooled(trace, x, -1) + data.sum() + uncertainty_of(trace, distance_upper_bound)
        pool = pool if len(shape) == x.ndim else pool[..., 0]
        return trace.result(opaque(trace, pool, np.ones(shape))), any_index(trace, shape, uncertainty_of(trace, pool))
    lengths, found = built_here(tree).query(trace.pinned(x), k, eps, p, trace.pinned(distance_upper_bound)[()], workers)
    is_found = np.asarray(found) < len(data)
    sources = np.broadcast_to(x if is_found.ndim < x.ndim else x[..., None, :], (*is_found.shape, data.shape[1]))
    result = trace.lift(np.array(lengths))
    result[is_found] = _separations(trace, tree, sources[is_found], data[np.asarray(found)[is_found]], p)
    return trace.result(result), found


@lowers(spatial.cKDTree.sparse_distance_matrix)
def sparse_distance_matrix(
    trace: Trace, tree: Any, other: Any, max_distance: Any, p: float = 2.0, output_type: str = "dok_matrix"
) -> Any:
    limit, p = at_this_point(trace, max_distance, "scipy.spatial.KDTree.sparse_distance_matrix")[()], trace.plain(p)
    if output_type == "ndarray":
        trace.refuse("scipy.spatial.KDTree.sparse_distance_matrix has no tracing rule for output_type='ndarray'")
    pairs = built_here(tree).sparse_distance_matrix(built_here(other), limit, p, "ndarray")
    rows, columns = pairs["i"], pairs["j"]
    lengths = _separations(trace, tree, trace.lift(tree.data)[rows], trace.lift(other.data)[columns], p)
    if output_type == "dict":
        return dict(zip(zip(rows.tolist(), columns.tolist(), strict=True), lengths.tolist(), strict=True))
    if output_type not in ("dok_matrix", "coo_matrix", "dok_array", "coo_array"):
        raise ValueError("Invalid output type")
    matrix = getattr(sp, f"coo{output_type[3:]}")((lengths, (rows, columns)), shape=(tree.n, other.n))
    return matrix.asformat(output_type[:3])


@lowers(spatial.Delaunay.find_simplex)
def find_simplex(trace: Trace, mesh: Any, xi: Any, bruteforce: bool = False, tol: Any = None) -> Any:
    xi = trace.lift(xi, "f")
    if trace.certainty(xi, mesh.points) == UNKNOWN:
        uncertainty = uncertainty_of(trace, xi).sum(-1) + uncertainty_of(trace, mesh.points).sum()
        return any_index(trace, xi.shape[:-1], uncertainty)
    return built_here(mesh).find_simplex(trace.pinned(xi), bruteforce, tol)
