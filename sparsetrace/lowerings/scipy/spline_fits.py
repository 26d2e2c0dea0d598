"""Splines that are fitted to traced data, and the integrals of splines."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
from scipy import interpolate

from sparsetrace.errors import UNTRACEABLE, WayOut
from sparsetrace.frontend.hooks._hooks import unhooked
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.basis import along_axis
from sparsetrace.lowerings.common.expansions import underivable
from sparsetrace.lowerings.common.implicit import all_of, is_unknown, needs_model, refined, valued_as
from sparsetrace.lowerings.common.indices import at_this_point
from sparsetrace.lowerings.common.joins import is_constant, opaque, present
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.scipy.interpolate import (
    clamped,
    holds_traced,
    increasing,
    is_traced_spline,
    through_moving_points,
)
from sparsetrace.lowerings.scipy.splines import per_point, tensor_spline

_FIXED_KNOTS = WayOut("Interpolate with s=0, or give the knots, or smooth with make_smoothing_spline and a fixed lam.")


def _by_name(trace: Trace, function: Any, args: Any, kwargs: Any, data: str) -> tuple[dict[str, Any], Any]:
    """The arguments of a fit, and apart from them its data. Of the others, only x may be traced."""
    bound = signature(unhooked(function)).bind(*args, **kwargs)
    bound.apply_defaults()
    values = trace.lift(bound.arguments.pop(data), "f")
    given = {name: value for name, value in bound.arguments.items() if name != "x" or not _is_moving(trace, value)}
    return bound.arguments | {name: trace.plain(value) for name, value in given.items()}, values


def _is_moving(trace: Trace, x: Any) -> bool:
    return trace_of(x) is not None and not is_constant(trace, x)


def _at_moving_points(trace: Trace, given: dict[str, Any], y: Any) -> tuple[Any, Any] | None:
    """The knots and the coefficients of plain interpolation, if x is traced. Then its values take its place."""
    x, ends = given["x"], given.get("bbox", (given.get("xb"), given.get("xe")))
    if not _is_moving(trace, x) or given.get("t") is not None or given.get("per") or list(ends) != [None, None]:
        given["x"] = trace.plain(x)
        return None
    given["x"] = increasing(trace, x)
    t, c, k = through_moving_points(trace, trace.lift(x, "f"), y, given["k"], 0).tck
    return t, np.append(c, np.zeros(k + 1))


def _require_fixed_knots(trace: Trace, function: Any, are_fixed: bool) -> None:
    if not are_fixed:
        reason = f"{name_of(function)} has no tracing rule for smoothing, which places the knots by the traced data"
        trace.refuse(reason, _FIXED_KNOTS, *UNTRACEABLE)


def _coefficients(trace: Trace, function: Any, fit: Callable[[np.ndarray], Any], y: Any, axis: int = 0) -> Any:
    return along_axis(trace, name_of(function), lambda units: np.column_stack([*map(fit, units)]), y, axis)


def _residual(trace: Trace, y: Any, is_exact: bool, fit: Callable[[np.ndarray], Any]) -> Any:
    if is_exact:
        return 0.0
    reason = "The residual that FITPACK reports has no tracing rule"
    return trace.result(underivable(trace, all_of(trace, y), fit(present(trace, y)), reason))


@lowers(*find(interpolate, "splrep"), named=True)
def splrep(function: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    given, y = _by_name(trace, function, args, kwargs, "y")
    is_exact = given["t"] is None and (given["s"] == 0 or (given["s"] is None and given["w"] is None))
    _require_fixed_knots(trace, function, (is_exact and not given["task"]) or given["t"] is not None)

    def fit(data: np.ndarray) -> Any:
        return function(y=data, **given | {"full_output": True})

    moving = _at_moving_points(trace, given, y)
    (t, _, k), _, *report = fit(np.zeros(y.shape))
    tck = *(moving or (t, _coefficients(trace, function, lambda data: _used(*fit(data)[0]), y))), k
    return (tck, _residual(trace, y, is_exact, lambda data: fit(data)[1]), *report) if given["full_output"] else tck


def _used(t: np.ndarray, c: np.ndarray, k: int) -> np.ndarray:
    """FITPACK's coefficients end in places that it leaves unset."""
    return np.where(np.arange(len(c)) < len(t) - k - 1, c, 0.0)


@lowers(
    *find(
        [interpolate.UnivariateSpline, interpolate.InterpolatedUnivariateSpline, interpolate.LSQUnivariateSpline],
        "__init__",
    ),
    named=True,
)
def fit_curve(initialize: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> None:
    given, y = _by_name(trace, initialize, args, kwargs, "y")
    _require_fixed_knots(trace, initialize, given.get("s", 0) == 0)
    spline = given.pop("self")

    def fit(data: np.ndarray) -> Any:
        initialize(spline, y=data, **given)
        return spline

    def coefficients(data: np.ndarray) -> np.ndarray:
        return _used(*private.knots_and_coefficients(trace, fit(data)))

    moving = _at_moving_points(trace, given, y)
    knots = private.knots_and_coefficients(trace, fit(np.zeros(y.shape)))[0]
    t, c = moving or (knots, _coefficients(trace, initialize, coefficients, y))
    residual = _residual(trace, y, "t" not in given, lambda data: fit(data).get_residual())
    private.set_curve(trace, spline, y, t, c, residual)


@lowers(*find(interpolate.RectBivariateSpline, "__init__"), named=True)
def fit_surface(initialize: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> None:
    given, z = _by_name(trace, initialize, args, kwargs, "z")
    _require_fixed_knots(trace, initialize, given["s"] == 0)
    given["x"] = trace.plain(given["x"])
    initialize(z=np.zeros(z.shape), **given)
    spline = given["self"]
    for axis, (name, t, k) in enumerate(zip("xy", spline.tck, spline.degrees, strict=False)):
        z = np.moveaxis(interpolate.make_interp_spline(np.ravel(given[name]), z, k, t, axis=axis).c, 0, axis)
    spline.tck = (*spline.tck[:2], z.ravel())


@lowers(*find(interpolate, "make_lsq_spline"), named=True)
def make_lsq_spline(function: Any, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    given, y = _by_name(trace, function, args, kwargs, "y")
    axis, given["x"] = given.pop("axis") % y.ndim, trace.plain(given["x"])
    blank = function(y=np.zeros(y.shape[axis]), **given)
    c = along_axis(trace, name_of(function), lambda units: function(y=units, **given).c, np.moveaxis(y, axis, 0))
    return interpolate.BSpline.construct_fast(blank.t, c, blank.k, axis=axis)


@lowers(*private.grid_spline_fit(interpolate), named=True)
def fit_on_grid(function: Any, trace: Trace, points: Any, values: Any, *args: Any, **kwargs: Any) -> Any:
    """SciPy solves for the coefficients by iteration, so its own values stand."""
    points, c = trace.plain(points), trace.operand(values)
    found = function(points, np.zeros(c.shape) if is_unknown(trace, c) else present(trace, c), *args, **kwargs)
    for axis, (at, t, k) in enumerate(zip(points, found.t, found.k, strict=True)):
        c = np.moveaxis(interpolate.make_interp_spline(at, c, k, t, axis=axis).c, 0, axis)
    return type(found)(found.t, c if is_unknown(trace, c) else valued_as(trace, c, found.c), found.k)


@lowers(*find(interpolate.NdBSpline, "__call__"), also_for=holds_traced)
def tensor_product(trace: Trace, spline: Any, xi: Any, *, nu: Any = None, extrapolate: Any = None) -> Any:
    xi, count = trace.lift(xi, "f"), len(spline.t)
    if xi.shape[-1:] != (count,):
        raise ValueError(f"points of shape {xi.shape} do not fit a spline in {count} dimensions")
    points = list(xi.reshape(-1, count).T)
    values: Any = tensor_spline(trace, spline.t, spline.k, spline.c, points, [0] * count if nu is None else nu)
    for at, t, k in zip(points, spline.t, spline.k, strict=True):
        if not (spline.extrapolate if extrapolate is None else extrapolate):
            values = np.where(per_point((at < t[k]) | (at > t[-k - 1]), values), np.nan, values)
    return values.reshape(xi.shape[:-1] + values.shape[1:])


@lowers(*find(interpolate.PPoly, "solve"), also_for=holds_traced)
def crossings(trace: Trace, spline: Any, y: Any = 0.0, discontinuity: bool = True, extrapolate: Any = None) -> Any:
    if spline.c.ndim > 2:
        trace.refuse("scipy.interpolate.PPoly.solve has no tracing rule for a spline with several values")
    c, breaks, level = (at_this_point(trace, part, "scipy.interpolate.PPoly.solve") for part in (spline.c, spline.x, y))
    here, pool = interpolate.PPoly(c, breaks, spline.extrapolate), all_of(trace, spline.c, spline.x, y)
    found = here.solve(float(level), discontinuity, extrapolate)
    if not needs_model(trace, pool):
        return opaque(trace, pool, found)
    slopes, size = here(found, 1, True), np.abs(here(breaks)).max() + abs(level)
    is_simple = (abs(here(found, 0, True) - level) <= 1e-9 * size) & (abs(slopes) * np.ptp(breaks) > 1e-7 * size)
    roots = trace.lift(found)
    roots[is_simple] = refined(trace, found[is_simple], lambda x: (spline(x, 0, True) - y) / slopes[is_simple])
    roots[~is_simple] = underivable(
        trace, pool, found[~is_simple], "A root that is no simple crossing has no derivative"
    )
    return roots


# Integrals


@lowers(*find(interpolate.PPoly, "antiderivative"), also_for=holds_traced)
def antiderivative(trace: Trace, spline: Any, nu: int = 1) -> Any:
    if nu <= 0:
        return spline.derivative(-nu)
    c: Any = trace.lift(spline.c)
    widths = per_point(np.diff(spline.x), c[0])
    for _ in range(nu):
        c = c / per_point(np.arange(len(c), 0, -1), c)
        areas: Any = sum(row * widths**power for row, power in zip(c, range(len(c), 0, -1), strict=True))
        c = np.concatenate([c, np.concatenate([np.zeros_like(areas[:1]), np.cumsum(areas[:-1], 0)])[None]])
    return spline.construct_fast(c, spline.x, spline.extrapolate != "periodic" and spline.extrapolate, spline.axis)


def _integral(trace: Trace, spline: Any, breaks: Any, degree: int, a: Any, b: Any) -> Any:
    """Of the spline as its end pieces continue it."""

    def at(function: Any, points: Any) -> Any:
        return np.moveaxis(function(points, extrapolate=True), spline.axis, 0)

    if not is_constant(trace, breaks, a, b):
        first, last = at(spline.antiderivative(), np.stack([a, b]))
        return last - first
    # Gauss's rule is exact on each piece, and leaves out the pieces beyond the limits.
    breaks, a, b = map(trace.values, (breaks, a, b))
    edges = np.unique(np.clip([a, *breaks, b], min(a, b), max(a, b)))
    nodes, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    halves = np.diff(edges)[:, None] / 2
    values = at(spline, (edges[:-1, None] + halves * (nodes + 1)).ravel())
    return np.tensordot(np.sign(b - a) * (halves * weights).ravel(), values, 1)


@lowers(*find([interpolate.PPoly, interpolate.BSpline], "integrate"), also_for=holds_traced)
def integrate(trace: Trace, spline: Any, a: Any, b: Any, extrapolate: Any = None) -> Any:
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    is_b_spline = isinstance(spline, interpolate.BSpline)
    degree = spline.k if is_b_spline else len(spline.c) - 1
    breaks = spline.t[degree : len(spline.t) - degree] if is_b_spline else spline.x
    first, last = breaks[0], breaks[-1]
    if extrapolate == "periodic":
        (before, a), (after, b) = divmod(a - first, last - first), divmod(b - first, last - first)
        total = _integral(trace, spline, breaks, degree, first + a, first + b)
        if not trace.constant_zeros(after - before):
            total = total + (after - before) * _integral(trace, spline, breaks, degree, first, last)
    elif extrapolate:
        total = _integral(trace, spline, breaks, degree, a, b)
    else:
        ends = [clamped(end, np.minimum(first, last), np.maximum(first, last)) for end in (a, b)]
        total = _integral(trace, spline, breaks, degree, *ends)
        total = total if is_b_spline else np.where((ends[0] == a) & (ends[1] == b), total, np.nan)
    return np.asarray(total)


@lowers(*find(interpolate, "splint"), also_for=is_traced_spline)
def splint(trace: Trace, a: Any, b: Any, tck: Any, full_output: Any = 0) -> Any:
    if full_output:
        trace.refuse("scipy.interpolate.splint has no tracing rule for full_output")
    t, c, k = tck.tck if isinstance(tck, interpolate.BSpline) else tck
    if np.ndim(c) > 1:
        return [splint(trace, a, b, (t, part, k)) for part in c]
    return integrate(trace, interpolate.BSpline.construct_fast(np.asarray(t), np.asarray(c), k), a, b, False)[()]


@lowers(*find(interpolate.UnivariateSpline, "integral"), also_for=holds_traced)
def curve_integral(trace: Trace, spline: Any, a: Any, b: Any) -> Any:
    return splint(trace, a, b, private.knots_and_coefficients(trace, spline))


@lowers(*find(interpolate.RectBivariateSpline, "integral"), also_for=holds_traced)
def surface_integral(trace: Trace, spline: Any, xa: Any, xb: Any, ya: Any, yb: Any) -> Any:
    (tx, ty, c), (kx, ky) = spline.tck, spline.degrees
    along_x = interpolate.BSpline.construct_fast(tx, c.reshape(len(tx) - kx - 1, -1), kx)
    return splint(trace, ya, yb, (ty, integrate(trace, along_x, xa, xb, False), ky))
