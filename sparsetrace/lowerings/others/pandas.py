"""pandas's compiled routines. The rest of it is Python, and holds traced arrays as it would plain ones."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.hooks._hooks import natively, unhooked
from sparsetrace.frontend.values._adoption import instance_of, trace_of
from sparsetrace.frontend.values._values import TracerScalar
from sparsetrace.frontend.values.kinds import DTYPES
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.indices import at_this_point
from sparsetrace.lowerings.common.lookup import find

Function = Callable[..., Any]


def _lowers(module: str, names: str, owner: str | None = None, **options: Any) -> Callable[[Function], Function]:
    """These are private names. One that a release lacks gets no lowering, and so refuses traced values."""
    found = sys.modules.get(f"pandas.{module}")
    functions = find(getattr(found, owner, None) if owner else found, names)
    return lowers(*functions, named=True, trigger="unwrapped", **options)


# Types


@_lowers("_libs.lib", "is_float is_integer is_bool is_complex is_scalar is_list_like infer_dtype")
def _type_test(function: Function, trace: Trace, value: Any, *args: Any, **kwargs: Any) -> Any:
    return natively(function, _blank(value), *args, **kwargs)


def _blank(value: Any) -> Any:
    """Plain numbers of the same types and shapes."""
    if type(value) is TracerScalar:
        one = DTYPES[value.kind].type(1)
        return one.item() if value.builtin else one
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_blank, value))
    return value if trace_of(value) is None else np.ones(value.shape, value.dtype)


@_lowers("_libs.lib", "item_from_zerodim")
def _item(function: Function, trace: Trace, value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


@_lowers("_libs.missing", "checknull")
def _is_null(function: Function, trace: Trace, value: Any) -> Any:
    return np.isnan(value) if type(value) is TracerScalar else False


def _has_traced_items(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == object and trace_of(value.ravel().tolist()) is not None


@_lowers("_libs.lib", "maybe_convert_objects", also_for=_has_traced_items)
def _as_numbers(function: Function, trace: Trace, objects: Any, **options: Any) -> Any:
    items = objects.tolist()
    blank = natively(function, np.fromiter(map(_blank, items), object, len(items)), **options)
    if type(blank) is not np.ndarray or blank.dtype == object:
        return objects
    return np.array([np.nan if item is None else item for item in items], blank.dtype)


@_lowers("_libs.missing", "isnaobj", also_for=_has_traced_items)
def _are_null(function: Function, trace: Trace, objects: Any) -> Any:
    pairs = zip(objects.flat, natively(function, objects).flat, strict=True)
    flags = [np.isnan(item) if type(item) is TracerScalar else flag for item, flag in pairs]
    return np.reshape(flags, objects.shape)


@_lowers("_libs.algos", "ensure_float64")
def _as_floats(function: Function, trace: Trace, values: Any) -> Any:
    return np.asarray(values, float)


@_lowers("_libs.algos", "ensure_platform_int ensure_int64")
def _as_indices(function: Function, trace: Trace, values: Any) -> Any:
    return function(trace.plain(values))


@_lowers("core.arrays.numpy_", "__init__", owner="NumpyExtensionArray")
def _as_extension_array(function: Function, trace: Trace, array: Any, values: Any, *args: Any, **options: Any) -> Any:
    """Its compiled base class only keeps the values, but insists on a true ndarray."""
    return unhooked(function)(array, instance_of(np.ndarray, trace.lift(values)), *args, **options)


# Moving entries. pandas itself moves their places, with NaN for a gap.


def _places(values: Any) -> np.ndarray:
    return np.arange(values.size, dtype=float).reshape(values.shape)


def _gathered(values: Any, places: np.ndarray, fill: Any) -> Any:
    gaps = np.isnan(places)
    entries = np.append(values, np.nan if fill is None else fill) if gaps.any() else np.ravel(values)
    return entries[np.where(gaps, -1, places).astype(np.intp)]


@_lowers("core.array_algos.take", "_take_nd_ndarray")
def _take(
    function: Function, trace: Trace, arr: Any, indexer: Any, axis: int, fill_value: Any, allow_fill: bool
) -> Any:
    if trace_of([arr, fill_value]) is None:
        return function(arr, trace.plain(indexer), axis, fill_value, allow_fill)
    return _gathered(arr, function(_places(arr), trace.plain(indexer), axis, np.nan, allow_fill), fill_value)


@_lowers("core.array_algos.take", "take_2d_multi")
def _take_on_both_axes(function: Function, trace: Trace, arr: Any, indexer: Any, fill_value: Any = np.nan) -> Any:
    return _gathered(arr, function(_places(arr), trace.plain(indexer)), fill_value)


@_lowers("core.missing", "_pad_1d _pad_2d _backfill_1d _backfill_2d")
def _fill_gaps(function: Function, trace: Trace, values: Any, *args: Any, **options: Any) -> Any:
    places = np.where(trace.plain(np.isnan(values)), np.nan, _places(values))
    places, mask = function(places, *args, **{name: trace.plain(value) for name, value in options.items()})
    values[...] = _gathered(values, places, np.nan)
    return values, mask


@_lowers("core.algorithms", "diff")
def _diff(function: Function, trace: Trace, arr: Any, n: Any, axis: int = 0) -> Any:
    places = _places(arr)
    return arr - _gathered(arr, places - function(places, trace.plain(n), axis), np.nan)


# Statistics of windows and of groups


@_lowers("core.algorithms", "factorize_array")
def _distinct_keys(function: Function, trace: Trace, values: Any, *args: Any, **options: Any) -> Any:
    """The keys become labels, which have no derivatives. So they must be booleans or integers."""
    at_this_point(trace, values, "a grouping by traced keys in pandas")
    return function(trace.plain(values), *args, **options)


def _statistic(how: str, values: Any, members: np.ndarray, sizes: np.ndarray, least: int, ddof: int = 1) -> Any:
    """Along the last axis, of each run of ``members``. Gaps are skipped, and fewer numbers than ``least`` give one."""
    starts = np.cumsum(sizes + 1) - sizes - 1
    # Each run starts with a gap, so that none is empty.
    terms = np.insert(values[..., members], starts - np.arange(len(sizes)), np.nan, axis=-1)
    is_number = ~np.isnan(terms)
    count = np.add.reduceat(np.where(is_number, 1.0, 0.0), starts, axis=-1)

    def reduced(ufunc: np.ufunc, terms: Any, neutral: float) -> Any:
        return ufunc.reduceat(np.where(is_number, terms, neutral), starts, axis=-1)

    if how in _REDUCTIONS:
        ufunc, neutral = _REDUCTIONS[how]
        result, least = reduced(ufunc, terms, neutral), max(least, ufunc.identity is None)
    else:
        result, least = reduced(np.add, terms, 0.0) / np.maximum(count, 1), max(least, 1)
    if how in ("var", "std"):
        deviations = np.where(is_number, terms, 0.0) - np.repeat(result, sizes + 1, axis=-1)
        result, least = reduced(np.add, deviations**2, 0.0) / np.maximum(count - ddof, 1), max(least, ddof + 1)
    return np.where(count > least - 0.5, np.sqrt(result) if how == "std" else result, np.nan)


_REDUCTIONS: dict[str, tuple[np.ufunc, float]] = {
    "sum": (np.add, 0.0),
    "prod": (np.multiply, 1.0),
    "max": (np.maximum, -np.inf),
    "min": (np.minimum, np.inf),
}


@_lowers("_libs.window.aggregations", "roll_sum roll_mean roll_var roll_max roll_min")
def _rolling(function: Function, trace: Trace, values: Any, start: Any, end: Any, minp: int, ddof: int = 1) -> Any:
    sizes = np.maximum(end - start, 0)
    members = np.arange(sizes.sum()) + np.repeat(start - np.cumsum(sizes) + sizes, sizes)
    return _statistic(function.__name__.removeprefix("roll_"), values, members, sizes, minp, ddof)


@_lowers("core.groupby.ops", "_call_cython_op", owner="WrappedCythonOp")
def _by_group(function: Function, trace: Trace, operation: Any, values: Any, **options: Any) -> Any:
    groups, count, how = trace.plain(options["comp_ids"]), options["ngroups"], operation.how
    is_usual = options.get("skipna", True) and options.get("mask") is None and not options.get("initial")
    if how not in (*_REDUCTIONS, "mean", "var", "std") or not is_usual or values.dtype.kind != "f":
        trace.refuse(f"This {how} by groups in pandas has no tracing rule")
    members = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
    sizes = np.bincount(groups[members], minlength=count)
    return _statistic(how, values, members, sizes, options["min_count"], options.get("ddof", 1))
