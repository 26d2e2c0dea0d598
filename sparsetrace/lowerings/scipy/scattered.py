"""Interpolation of scattered data: by triangles, by the nearest point, and by radial basis functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, spatial

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.implicit import all_of, is_unknown, needs_model, valued_as
from sparsetrace.lowerings.common.indices import at_this_point
from sparsetrace.lowerings.common.joins import is_constant, keeping_zeros, opaque, present
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.distance import distances
from sparsetrace.lowerings.scipy.spatial import Built


@lowers(*private.point_reader(interpolate))
def as_points(trace: Trace, points: Any, ndim: int | None = None) -> Any:
    """Coordinates along a last axis, from an array of them or a tuple with an array for each."""
    if isinstance(points, tuple) and len(points) == 1:
        (points,) = points
    if isinstance(points, tuple):
        return np.stack(np.broadcast_arrays(*points), -1).astype(float)
    points = np.asarray(points)
    return points.reshape(-1, ndim or 1) if points.ndim == 1 else points


def _scaled(interpolator: Any, points: Any) -> Any:
    return points if interpolator.scale is None else (points - interpolator.offset) / interpolator.scale


def _wanted(trace: Trace, interpolator: Any, coordinates: tuple[Any, ...]) -> Any:
    points = as_points(trace, coordinates, interpolator.points.shape[1]).astype(float)
    if points.shape[-1] != interpolator.points.shape[1]:
        raise ValueError("number of dimensions in xi does not match x")
    return _scaled(interpolator, points)


class _TracedTriangles(interpolate.LinearNDInterpolator):
    """The type of one that holds traced values, since the hook on SciPy's compiled call sees only the arguments."""

    def __call__(self, *coordinates: Any) -> Any:
        trace: Any = trace_of([self.values, self.points, self.fill_value])
        return trace.call(interpolate.LinearNDInterpolator, (self, *coordinates), {})


@lowers(*find(interpolate.LinearNDInterpolator, "__init__"), named=True)
def triangulate(
    initialize: Any,
    trace: Trace,
    interpolator: Any,
    points: Any,
    values: Any,
    fill_value: Any = np.nan,
    rescale: Any = False,
) -> None:
    if type(interpolator) is not interpolate.LinearNDInterpolator:
        trace.refuse("A subclass of scipy.interpolate.LinearNDInterpolator has no tracing rule for traced data")
    values = trace.lift(values) * 1.0
    if isinstance(points, spatial.Delaunay):
        mesh, points = points.here if isinstance(points, Built) else points, points.points
    else:
        points = as_points(trace, points)
        mesh = at_this_point(trace, points, "scipy.interpolate.LinearNDInterpolator")
    initialize(interpolator, mesh, np.zeros(values.shape, values.dtype), np.nan, rescale)
    interpolator.points, interpolator.values = _scaled(interpolator, points), values.reshape(len(values), -1)
    interpolator.fill_value, interpolator.__class__ = fill_value, _TracedTriangles


@lowers(interpolate.LinearNDInterpolator, trigger="instance")
def on_triangles(trace: Trace, interpolator: Any, *coordinates: Any) -> Any:
    wanted = _wanted(trace, interpolator, coordinates)
    flat = wanted.reshape(-1, wanted.shape[-1])
    simplex = interpolator.tri.find_simplex(trace.values(flat) if is_constant(trace, flat) else flat)
    corners = interpolator.tri.simplices[simplex]
    is_inside = simplex >= 0
    if is_constant(trace, interpolator.points):
        transform = np.nan_to_num(interpolator.tri.transform)[simplex]
        shares = np.sum(transform[:, :-1] * (flat - transform[:, -1])[:, None], -1)
    else:
        ends = interpolator.points[corners]
        sides = np.where(is_inside[:, None, None], (ends[:, :-1] - ends[:, -1:]).mT, np.eye(flat.shape[1]))
        shares = np.linalg.solve(sides, (flat - ends[:, -1])[..., None])[..., 0]
    shares = np.concatenate([shares, 1 - shares.sum(-1, keepdims=True)], -1)[..., None]
    values = np.sum(keeping_zeros(trace, interpolator.values[corners] * shares, shares), 1)
    values = np.where(is_inside[:, None], values, interpolator.fill_value)
    return values.reshape(wanted.shape[:-1] + interpolator.values_shape)


class _TracedCubic:
    """Stands in for a ``CloughTocher2DInterpolator`` of traced values, which is linear in them."""

    def __init__(self, trace: Trace, values: Any, build: Callable[..., Any]) -> None:
        self._trace, self._values, self._build = trace, values, build

    def __call__(self, *coordinates: Any) -> Any:
        trace, values, coordinates = self._trace, self._values, self._trace.plain(coordinates)
        found = self._build(present(trace, values))(*coordinates)
        if not needs_model(trace, values):
            return opaque(trace, all_of(trace, values), found)
        # SciPy iterates for the slopes at the points. These are the derivatives of what it tends to.
        responses = self._build(np.eye(len(values)), fill_value=0.0, tol=1e-13, maxiter=10_000)(*coordinates)
        return valued_as(trace, np.tensordot(responses, values, 1), found)


@lowers(interpolate.CloughTocher2DInterpolator, named=True)
def cubic_triangles(kind: type, trace: Trace, points: Any, values: Any, *args: Any, **kwargs: Any) -> _TracedCubic:
    given = dict(zip(("fill_value", "tol", "maxiter", "rescale"), args, strict=False)) | kwargs
    points, given = trace.plain(points), {name: trace.plain(value) for name, value in given.items()}
    return _TracedCubic(trace, trace.lift(values) * 1.0, lambda data, **others: kind(points, data, **given | others))


def _holds_traced(value: Any) -> bool:
    if isinstance(value, interpolate.NearestNDInterpolator):
        return trace_of(value.values) is not None
    return isinstance(value, interpolate.RBFInterpolator) and trace_of(value.d) is not None


@lowers(*find(interpolate.NearestNDInterpolator, "__init__"), named=True)
def plant_tree(initialize: Any, trace: Trace, interpolator: Any, x: Any, y: Any, *args: Any, **kwargs: Any) -> None:
    points = at_this_point(trace, as_points(trace, x), "scipy.interpolate.NearestNDInterpolator")
    initialize(interpolator, points, np.zeros(np.shape(y)), *args, **kwargs)
    interpolator.values = np.asarray(y)


@lowers(*find(interpolate.NearestNDInterpolator, "__call__"), also_for=_holds_traced)
def at_nearest(trace: Trace, interpolator: Any, *coordinates: Any, **options: Any) -> Any:
    values = interpolator.values
    _, nearest = interpolator.tree.query(_wanted(trace, interpolator, coordinates), **options)
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[nearest]


# Radial basis functions, of the squared distance

_KERNELS: dict[str, Callable[[Any], Any]] = {
    "linear": lambda s: -np.sqrt(s),
    "thin_plate_spline": lambda s: s * np.log(np.where(s == 0, 1.0, s)) / 2,
    "cubic": lambda s: s**1.5,
    "quintic": lambda s: -(s**2.5),
    "multiquadric": lambda s: -np.sqrt(s + 1),
    "inverse_multiquadric": lambda s: 1 / np.sqrt(s + 1),
    "inverse_quadratic": lambda s: 1 / (s + 1),
    "gaussian": lambda s: np.exp(-s),
}


def _basis(trace: Trace, rbf: Any, x: Any, centers: Any, shift: Any, scale: Any) -> Any:
    """For each point, the kernel at each center and then the monomials."""
    first, second = np.indices((len(x), len(centers))).reshape(2, -1)
    squares = distances(trace, trace.lift(x)[first], trace.lift(centers)[second], "sqeuclidean", {})
    kernel = _KERNELS[rbf.kernel](keeping_zeros(trace, squares * rbf.epsilon**2, squares))
    monomials = np.prod(((x - shift) / scale)[:, None] ** rbf.powers, -1)
    return np.concatenate([kernel.reshape(len(x), len(centers)), monomials], 1)


def _fitted(trace: Trace, rbf: Any, chosen: Any) -> tuple[Any, Any, Any]:
    """The shift and the scale of the monomials, which do not change the interpolant, and its coefficients."""
    centers, count = rbf.y[chosen], len(rbf.powers)
    here = present(trace, centers)
    shift, scale = (here.max(0) + here.min(0)) / 2, np.where(np.ptp(here, 0) > 0, np.ptp(here, 0) / 2, 1.0)
    upper = _basis(trace, rbf, centers, centers, shift, scale)
    upper[np.diag_indices(len(centers))] += rbf.smoothing[chosen]
    system = np.concatenate([upper, np.pad(upper[:, len(centers) :].T, [(0, 0), (0, count)])])
    return shift, scale, np.linalg.solve(system, np.pad(rbf.d[chosen], [(0, count), (0, 0)]))


@lowers(*find(interpolate.RBFInterpolator, "__init__"), named=True)
def fit_radial(
    initialize: Any,
    trace: Trace,
    rbf: Any,
    y: Any,
    d: Any,
    neighbors: int | None = None,
    smoothing: Any = 0.0,
    kernel: str = "thin_plate_spline",
    epsilon: Any = None,
    degree: int | None = None,
) -> None:
    y, d = trace.lift(y, "f"), trace.lift(d) * 1.0
    if neighbors is not None:
        here = at_this_point(trace, y, "scipy.interpolate.RBFInterpolator with neighbors")
    else:
        here = np.random.default_rng(0).random(y.shape) if is_unknown(trace, y) else present(trace, y)
    shape = None if epsilon is None else float(present(trace, epsilon, fill=1))
    initialize(
        rbf, here, np.zeros(d.shape, d.dtype), neighbors, present(trace, smoothing, fill=1)[()], kernel, shape, degree
    )
    columns = np.stack([d.real, d.imag], -1) if d.kind == "c" else d
    rbf.y, rbf.d, rbf.smoothing = y, columns.reshape(len(d), -1), np.broadcast_to(smoothing, len(y))
    rbf.epsilon = rbf.epsilon if epsilon is None else epsilon
    if neighbors is None:
        private.set_radial_fit(trace, rbf, _fitted(trace, rbf, slice(None)))


@lowers(*find(interpolate.RBFInterpolator, "__call__"), also_for=_holds_traced)
def radial(trace: Trace, rbf: Any, x: Any) -> Any:
    x = trace.lift(x, "f")
    if x.ndim != 2 or x.shape[1] != rbf.y.shape[1]:
        raise ValueError(f"`x` must be a 2-dimensional array whose second axis has length {rbf.y.shape[1]}.")
    if rbf.neighbors is None:
        *scaling, coefficients = private.radial_fit(trace, rbf)
        values = _basis(trace, rbf, x, rbf.y, *scaling) @ coefficients
    else:
        here = at_this_point(trace, x, "scipy.interpolate.RBFInterpolator with neighbors")
        nearest = spatial.KDTree(present(trace, rbf.y)).query(here, rbf.neighbors)[1].reshape(len(x), -1)
        groups, group_of = np.unique(np.sort(nearest), return_inverse=True, axis=0)
        values = trace.lift(np.zeros((len(x), rbf.d.shape[1])))
        for k, chosen in enumerate(groups):
            *scaling, coefficients = _fitted(trace, rbf, chosen)
            members = group_of.ravel() == k
            values[members] = _basis(trace, rbf, x[members], rbf.y[chosen], *scaling) @ coefficients
    if np.dtype(rbf.d_dtype).kind == "c":
        values = trace.complex(values[:, ::2], values[:, 1::2])
    return values.reshape(len(x), *rbf.d_shape)
