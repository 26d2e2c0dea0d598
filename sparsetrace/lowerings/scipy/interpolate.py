"""``scipy.interpolate``: splines at traced points, and through traced data where they are linear in it."""

from math import comb
from typing import Any

import numpy as np
from scipy import interpolate

from sparsetrace.frontend.control.handlers import raise_where
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.implicit import is_unknown
from sparsetrace.lowerings.common.joins import is_constant, present
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.elimination import solve_entries
from sparsetrace.lowerings.scipy.splines import b_splines, per_point, power_series, tensor_spline

_EXTENSIONS = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}
_OUTSIDE = "a point is outside the interpolation range"


def holds_traced(value: Any) -> bool:
    parts = [getattr(value, name, None) for name in ("c", "x", "t", "values", "grid", "tck")]
    return trace_of([*parts, private.curve_coefficients(value)]) is not None


def is_traced_spline(value: Any) -> bool:
    return isinstance(value, interpolate.BSpline) and holds_traced(value)


def _outside(x: Any, low: Any, high: Any) -> Any:
    return (x < low) | (x > high)


def clamped(x: Any, low: Any, high: Any) -> Any:
    """Unlike ``clip``, this has the whole slope at an end, as from inside."""
    return np.where(x < low, low, np.where(x > high, high, x))


def _require_inside(trace: Trace, outside: Any) -> None:
    """A point that is not known is taken to be inside, unless the model would catch the error."""
    if present(trace, outside).any():
        raise ValueError(_OUTSIDE)
    raise_where(trace, lambda: outside, ValueError(_OUTSIDE))


def _curve(trace: Trace, spline: Any, x: Any, extrapolate: Any, ends: tuple[Any, Any], evaluate: Any) -> Any:
    x, extrapolate = trace.lift(x, "f"), spline.extrapolate if extrapolate is None else extrapolate
    flat = x.ravel()
    if extrapolate == "periodic":
        flat = ends[0] + (flat - ends[0]) % (ends[1] - ends[0])
    values = evaluate(flat)
    if not extrapolate:
        values = np.where(per_point(_outside(flat, min(ends), max(ends)), values), np.nan, values)
    values, axes = values.reshape(x.shape + values.shape[1:]), np.arange(x.ndim)
    return np.moveaxis(values, axes, axes + spline.axis) if spline.axis else values


def _in_powers(spline: interpolate.BPoly) -> interpolate.PPoly:
    degree, widths = len(spline.c) - 1, per_point(np.diff(spline.x), spline.c[0])
    rows = [comb(degree, k) * np.diff(spline.c[: k + 1], k, 0)[0] / widths**k for k in range(degree, -1, -1)]
    return interpolate.PPoly.construct_fast(np.stack(rows), spline.x, spline.extrapolate, spline.axis)


@lowers(*find(interpolate.PPoly, "__call__"), also_for=holds_traced)
def piecewise_polynomial(trace: Trace, spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    if isinstance(spline, interpolate.BPoly):
        spline = _in_powers(spline)
    if nu < 0:
        raise ValueError("Order of derivative cannot be negative")
    ends = spline.x[0], spline.x[-1]
    return _curve(trace, spline, x, extrapolate, ends, lambda at: power_series(trace, spline.x, spline.c, at, nu))


@lowers(*find(interpolate.BSpline, "__call__"), also_for=holds_traced)
def b_spline(trace: Trace, spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    t, c, k = spline.tck
    ends = t[k], t[-k - 1]
    return _curve(trace, spline, x, extrapolate, ends, lambda at: tensor_spline(trace, [t], [k], c, [at], [nu]))


def increasing(trace: Trace, x: Any) -> np.ndarray:
    """Abscissas for SciPy to check. Those that are unknown are taken to be in order."""
    return np.arange(np.size(x), dtype=float).reshape(np.shape(x)) if is_unknown(trace, x) else present(trace, x)


@lowers(*private.cubic_preparation(interpolate), named=True)
def prepare_cubic(prepare: Any, trace: Trace, x: Any, y: Any, axis: int, dydx: Any = None, **options: Any) -> Any:
    """SciPy's checks, less the one for finite data, which would be a branch."""
    data: list[Any] = [None if part is None else trace.lift(part) * 1.0 for part in (y, dydx)]
    blanks = [None if part is None else np.zeros(part.shape, part.dtype) for part in data]
    here, _, _, axis, _ = prepare(increasing(trace, x), blanks[0], axis, blanks[1], **options)
    x = here if is_constant(trace, x) else trace.lift(x, "f").copy()
    steps = np.diff(x)
    y, dydx = (None if part is None else np.moveaxis(part, axis, 0) for part in data)
    return x, steps, y, axis, dydx


@lowers(*find(interpolate, "make_interp_spline"))
def make_interp_spline(
    trace: Trace, x: Any, y: Any, k: int = 3, t: Any = None, bc_type: Any = None, axis: int = 0, check_finite: Any = 1
) -> Any:
    """The coefficients are linear in the data and the derivatives at the ends, so SciPy's for a basis give them all."""
    if not is_constant(trace, x) and t is None and bc_type is None and k > 0:
        return through_moving_points(trace, trace.lift(x, "f"), trace.operand(y), k, axis)
    x, t, y = trace.plain(x), trace.plain(t), np.moveaxis(trace.operand(y), axis, 0)
    ends = bc_type if isinstance(bc_type, tuple | list) else []
    given = [value for end in ends if isinstance(end, tuple | list) for _, value in end]
    data = np.concatenate([y, *(np.broadcast_to(value, y.shape[1:])[None] for value in given)])
    units = np.eye(len(data))
    if bc_type == "periodic":
        units[-1] = units[0]
    rest = iter(units[len(y) :])
    ends = [[(order, next(rest)) for order, _ in end] if isinstance(end, tuple | list) else end for end in ends]
    basis = interpolate.make_interp_spline(x, units[: len(y)], k, t, ends or bc_type)
    coefficients = (basis.c @ data.reshape(len(data), -1)).reshape(len(basis.c), *y.shape[1:])
    return interpolate.BSpline.construct_fast(basis.t, coefficients, k, basis.extrapolate, axis % y.ndim)


def through_moving_points(trace: Trace, x: Any, y: Any, k: int, axis: int) -> Any:
    """By collocation. The knots are the points, or for an even degree their midpoints, less those next to the ends."""
    interpolate.make_interp_spline(increasing(trace, x), np.zeros(y.shape), k, axis=axis)  # for SciPy's complaints
    n, y = len(x), np.moveaxis(y, axis, 0)
    inner = (x if k % 2 else (x[:-1] + x[1:]) / 2)[(k + 1) // 2 :][: n - k - 1]
    t = np.concatenate([x[[0] * (k + 1)], inner, x[[-1] * (k + 1)]])
    first = np.clip(np.arange(n) - k // 2, 0, n - k - 1)
    entries, columns = np.stack(b_splines(trace, t, k, x, 0, first)[1], 1), first[:, None] + np.arange(k + 1)
    c = solve_entries(trace, np.repeat(np.arange(n), k + 1), columns.ravel(), entries.ravel(), y.reshape(n, -1))
    return interpolate.BSpline.construct_fast(t, c.reshape(y.shape), k, axis=axis % y.ndim)


@lowers(*find(interpolate, "splev"), also_for=is_traced_spline)
def splev(trace: Trace, x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    t, c, k = tck.tck if isinstance(tck, interpolate.BSpline) else tck
    if ext not in range(4) or not 0 <= der <= k:
        raise ValueError(f"ext must be 0, 1, 2 or 3, and der between 0 and {k}")
    t, c, x = np.asarray(t), np.asarray(c), trace.lift(x, "f")
    if c.ndim > 1:
        return [splev(trace, x, (t, part, k), der, ext) for part in c]
    outside = _outside(x, t[k], t[-k - 1])
    if ext == 2:
        _require_inside(trace, outside)
    if ext == 3 and not der:
        x = clamped(x, t[k], t[-k - 1])
    values = tensor_spline(trace, [t], [k], c, [np.ravel(x)], [der]).reshape(np.shape(x))
    return np.where(outside, 0.0, values) if ext == 1 else values


@lowers(*find(interpolate.UnivariateSpline, "__call__"), also_for=holds_traced)
def univariate_spline(trace: Trace, spline: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    tck = private.knots_and_coefficients(trace, spline)
    return splev(trace, x, tck, nu, spline.ext if ext is None else _EXTENSIONS.get(ext, ext))


@lowers(*find(interpolate.RectBivariateSpline, "__call__"), also_for=holds_traced)
def bivariate_spline(trace: Trace, spline: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    (*knots, c), degrees = spline.tck, spline.degrees
    x, y = trace.lift(x, "f"), trace.lift(y, "f")
    x, y = np.broadcast_arrays(*((x.reshape(-1, 1), y.ravel()) if grid else (x, y)))
    points = [clamped(at.ravel(), t[k], t[-k - 1]) for at, t, k in zip((x, y), knots, degrees, strict=True)]
    c = c.reshape([len(t) - k - 1 for t, k in zip(knots, degrees, strict=True)])
    return tensor_spline(trace, knots, degrees, c, points, (dx, dy)).reshape(x.shape)


@lowers(*private.interp1d_bounds_check(interpolate))
def check_bounds(trace: Trace, line: Any, x: Any) -> Any:
    below, above = x < line.x[0], x > line.x[-1]
    if not line.bounds_error:
        return below, above
    _require_inside(trace, below | above)
    return np.zeros(x.shape, bool), np.zeros(x.shape, bool)


@lowers(*find(interpolate.RegularGridInterpolator, "__call__"), also_for=holds_traced)
def on_regular_grid(trace: Trace, table: Any, xi: Any, method: Any = None, *, nu: Any = None) -> Any:
    grid, method = table.grid, method or table.method
    if isinstance(xi, tuple) and len(xi) > 1:
        xi = trace.lift(np.stack(np.broadcast_arrays(*xi), axis=-1), "f")
    else:
        xi = trace.lift(xi[0] if isinstance(xi, tuple) else xi, "f")
        xi = xi.reshape(-1, len(grid)) if xi.ndim == 1 else xi
    if xi.shape[-1:] != (len(grid),):
        raise ValueError(f"points of shape {xi.shape} do not fit a grid with {len(grid)} dimensions")
    points, nus = list(xi.reshape(-1, len(grid)).T), [0] * len(grid) if nu is None else nu
    if method == "nearest":
        middles = [(axis[1:] + axis[:-1]) / 2 for axis in grid]
        values = table.values[*map(np.searchsorted, middles, points)]
    elif method == "linear" and min(map(len, grid)) > 1:
        knots = [np.concatenate([axis[:1], axis, axis[-1:]]) for axis in grid]
        values = tensor_spline(trace, knots, [1] * len(grid), table.values, points, nus)
    elif method == table.method and (spline := private.grid_spline(table)) is not None:
        values = tensor_spline(trace, spline.t, spline.k, spline.c, points, nus)
    else:
        trace.refuse(f"This RegularGridInterpolator has no tracing rule for method={method!r}")
    outside = np.any([_outside(at, axis[0], axis[-1]) for at, axis in zip(points, grid, strict=True)], axis=0)
    if table.bounds_error:
        _require_inside(trace, outside)
    elif table.fill_value is not None:
        values = np.where(per_point(outside, values), table.fill_value, values)
    return values.reshape(xi.shape[:-1] + values.shape[1:])
