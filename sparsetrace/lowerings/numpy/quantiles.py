"""Quantiles whose rank is traced: at a traced level, by weights, or among the values that are not NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.joins import present
from sparsetrace.lowerings.numpy.ufuncs import deliver

# Hyndman and Fan's alpha and beta, for the methods that interpolate.
_PLOTTING_POSITIONS = {
    "interpolated_inverted_cdf": (0, 1),
    "hazen": (1 / 2, 1 / 2),
    "weibull": (0, 0),
    "linear": (1, 1),
    "median_unbiased": (1 / 3, 1 / 3),
    "normal_unbiased": (3 / 8, 3 / 8),
}
_ROUNDINGS: dict[str, Callable[[Any], Any]] = {
    "lower": np.floor,
    "higher": np.ceil,
    "nearest": np.rint,
    "midpoint": lambda r: (np.floor(r) + np.ceil(r)) / 2,
}


def _rank(trace: Trace, q: Any, count: Any, method: str) -> Any:
    if method in _PLOTTING_POSITIONS:
        alpha, beta = _PLOTTING_POSITIONS[method]
        return q * (count + 1 - alpha - beta) + (alpha - 1)
    if method == "inverted_cdf":
        return np.ceil(q * count - 1)
    if method not in _ROUNDINGS:
        trace.refuse(f"numpy.quantile has no tracing rule for method={method!r} with a traced level or NaN")
    return _ROUNDINGS[method](q * (count - 1))


def at_traced_rank(
    trace: Trace, a: Any, q: Any, axis: Any, out: Any, method: Any, keepdims: Any, weights: Any, skips_nan: bool = False
) -> Any:
    array, q = trace.lift(a, "f"), trace.operand(q)
    blank = None if weights is None else np.ones(np.shape(weights))
    np.quantile(np.zeros(array.shape), present(trace, q), axis, method=method, weights=blank)  # NumPy's complaints
    axes = normalize_axis_tuple(range(array.ndim) if axis is None else axis, array.ndim)

    def as_rows(values: Any) -> Any:
        values = np.moveaxis(values, axes, range(len(axes)))
        return values.reshape(-1, *values.shape[len(axes) :])

    rows = as_rows(array)
    levels = np.reshape(q, (-1,) + (1,) * (rows.ndim - 1))
    count = np.sum(~np.isnan(rows), 0) if skips_nan else len(rows)
    if weights is None:
        rank = np.broadcast_to(_rank(trace, levels, count, method), (q.size, *rows.shape[1:]))
    else:
        weights = as_rows(weights) if np.shape(weights) == array.shape else np.reshape(weights, (-1, *levels.shape[1:]))
        totals = np.cumsum(np.take_along_axis(np.where(np.isnan(rows), 0.0, weights), np.argsort(rows, 0), 0), 0)
        rank = 1.0 * np.sum((totals / totals[-1] < levels[:, None]) | (totals == 0), 1)
    rows, last = np.sort(rows, 0), np.maximum(count - 1, 0)
    rank = np.where(rank < 0, 0.0, np.where(rank > last, last, rank))
    below = np.minimum(np.floor(rank), np.maximum(last - 1, 0)).astype(np.intp)
    low, high = (np.take_along_axis(rows, place, 0) for place in (below, np.minimum(below + 1, last)))
    result = low * (1 - (rank - below)) + high * (rank - below)
    result = result if skips_nan else result + trace.apply("keep_if", rows[-1], np.isnan(rows[-1]))
    result = result.reshape(q.shape + rows.shape[1:])
    is_kept = keepdims is not private.NO_VALUE and keepdims
    return deliver(trace, np.expand_dims(result, [q.ndim + k for k in axes]) if is_kept else result, out)


@lowers(np.nanquantile)
def nanquantile(
    trace: Trace,
    a: Any,
    q: Any,
    axis: Any = None,
    out: Any = None,
    overwrite_input: bool = False,
    method: str = "linear",
    keepdims: Any = False,
    *,
    weights: Any = None,
) -> Any:
    return at_traced_rank(trace, a, q, axis, out, method, keepdims, weights, skips_nan=True)


@lowers(np.nanpercentile)
def nanpercentile(trace: Trace, a: Any, q: Any, *args: Any, **kwargs: Any) -> Any:
    return nanquantile(trace, a, np.divide(q, 100), *args, **kwargs)


@lowers(np.nanmedian)
def nanmedian(
    trace: Trace, a: Any, axis: Any = None, out: Any = None, overwrite_input: bool = False, keepdims: Any = False
) -> Any:
    return nanquantile(trace, a, 0.5, axis, out, keepdims=keepdims)
