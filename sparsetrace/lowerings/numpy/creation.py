"""Making arrays from traced values, and conversions between types."""

from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import Adopted, trace_of
from sparsetrace.frontend.values._values import Traced
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import kind_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.joins import present
from sparsetrace.lowerings.numpy.protocols import object_array
from sparsetrace.lowerings.numpy.records import from_tuples
from sparsetrace.lowerings.numpy.selection import is_lazy, lazily
from sparsetrace.lowerings.numpy.ufuncs import deliver


@lowers(np.array)
def array(
    trace: Trace,
    object: Any,
    dtype: Any = None,
    *,
    copy: Any = True,
    order: Any = "K",
    subok: Any = False,
    ndmin: int = 0,
) -> Any:
    kind = None if dtype is None else kind_of(dtype)
    if kind == "O":
        return _objects(trace, object)
    if kind == "V" and np.dtype(dtype).names and not ndmin:
        return from_tuples(object, np.dtype(dtype))
    if is_lazy(object) and kind in (None, object.kind) and ndmin <= object.ndim:
        return object.copy() if copy else object
    lifted = trace.lift(object) if dtype is None else trace.lift(object).astype(dtype, order or "K", copy=False)
    cells = np.array(
        lifted.cells, copy=None if copy is private.COPY_IF_NEEDED else copy or None, order=order, ndmin=ndmin
    )
    if cells is not lifted.cells:
        return lifted.like(cells)
    return object if type(object) is Adopted and lifted.kind == object.kind else lifted


def _objects(trace: Trace, items: Any) -> np.ndarray:
    try:
        return object_array(trace.lift(items))
    except (TypeError, ValueError):
        return np.fromiter((item for item in items), object, len(items))  # ragged, or not all numbers


@lowers(np.asarray, np.asanyarray)
def asarray(trace: Trace, a: Any, dtype: Any = None, order: Any = None, *, device: Any = None, copy: Any = None) -> Any:
    return array(trace, a, dtype, copy=copy, order=order)


@lowers(np.ascontiguousarray)
def ascontiguousarray(trace: Trace, a: Any, dtype: Any = None) -> Any:
    return array(trace, a, dtype, copy=None, order="C", ndmin=1)


@lowers(np.asfortranarray)
def asfortranarray(trace: Trace, a: Any, dtype: Any = None) -> Any:
    return array(trace, a, dtype, copy=None, order="F", ndmin=1)


@lowers(np.asarray_chkfinite)
def asarray_chkfinite(trace: Trace, a: Any, dtype: Any = None, order: Any = None) -> Any:
    converted = asarray(trace, a, dtype, order)
    if not present(trace, np.isfinite(converted), True).all():
        raise ValueError("array must not contain infs or NaNs")
    return converted


@lowers(np.fromiter, trigger="iterator")
def fromiter(trace: Trace, iter: Any, dtype: Any, count: int = -1) -> Any:
    items = iter if count < 0 else islice(iter, count)
    # The iterator may fill one buffer again and again.
    items = [item.copy() if isinstance(item, list | np.ndarray) and kind_of(dtype) != "O" else item for item in items]
    if len(items) < count:
        raise ValueError(f"iterator too short: Expected {count} but iterator had only {len(items)} items.")
    if trace_of(items) is None:
        return np.fromiter(items, dtype)
    if kind_of(dtype) == "O":
        return np.frompyfunc(items.__getitem__, 1, 1)(np.arange(len(items)))
    return trace.lift(items, kind_of(np.dtype(dtype).base))


@lowers(np.arange)
def arange(trace: Trace, *bounds: Any, **options: Any) -> Any:
    """Of whole numbers, which are then fixed."""
    return np.arange(*trace.plain(bounds), **{name: trace.plain(value) for name, value in options.items()})


@lowers(np.linspace)
def linspace(
    trace: Trace,
    start: Any,
    stop: Any,
    num: Any = 50,
    endpoint: bool = True,
    retstep: bool = False,
    dtype: Any = None,
    axis: int = 0,
    *,
    device: Any = None,
) -> Any:
    first, last = np.broadcast_arrays(trace.lift(start), trace.lift(stop))
    shares, step = np.linspace(0, 1, trace.plain(num), endpoint, retstep=True)
    shares = shares.reshape(-1, *[1] * first.ndim)
    points = np.where(shares == 0, first, np.where(shares == 1, last, first + shares * (last - first)))
    points = np.moveaxis(points, 0, axis)
    if dtype is not None:
        points = (np.floor(points) if kind_of(dtype) == "i" else points).astype(dtype)
    return (points, step * (last - first)) if retstep else points


@lowers(np.astype)
def astype(trace: Trace, x: Any, dtype: Any, *, copy: bool = True, device: Any = None) -> Any:
    return trace.lift(x).astype(dtype, copy=copy)


@lowers(np.float64, np.float32, np.longdouble, np.complex128, np.complex64, np.int64, np.int32, named=True)
def scalar_type(dtype: type, trace: Trace, value: Any) -> Any:
    return trace.result(trace.lift(value).converted(dtype))


@lowers(np.full_like)
def full_like(
    trace: Trace,
    a: Any,
    fill_value: Any,
    dtype: Any = None,
    order: Any = "K",
    subok: bool = True,
    shape: Any = None,
    *,
    device: Any = None,
) -> Any:
    if shape is None and (selected := lazily(trace, partial(np.full_like, dtype=dtype), a, fill_value)) is not None:
        return selected
    model = trace.operand(a)
    layout = model.cells if type(model) is TracerArray else model
    blank = np.zeros_like(layout, model.dtype if dtype is None else dtype, order, shape=shape)
    # A plain array is the more faithful, but only interception lets it take traced values later.
    filled = blank if trace.intercepting or blank.dtype == object else array(trace, blank, order=order)
    if isinstance(fill_value, Traced) or trace_of(fill_value) is not None or np.count_nonzero(fill_value):
        filled[...] = fill_value
    return filled


@lowers(np.zeros_like, np.empty_like)
def zeros_like(trace: Trace, a: Any, *args: Any, **kwargs: Any) -> Any:
    return full_like(trace, a, 0, *args, **kwargs)


@lowers(np.ones_like)
def ones_like(trace: Trace, a: Any, *args: Any, **kwargs: Any) -> Any:
    return full_like(trace, a, 1, *args, **kwargs)


@lowers(np.copyto)
def copyto(trace: Trace, dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    if where is True and casting == "unsafe":
        dst[...] = src
    else:
        deliver(trace, src, dst, where, casting)


@lowers(np.result_type)
def result_type(trace: Trace, *operands: Any) -> Any:
    return np.result_type(*(operand.dtype if trace_of(operand) is not None else operand for operand in operands))


@lowers(np.can_cast)
def can_cast(trace: Trace, from_: Any, to: Any, casting: Any = "safe") -> bool:
    return bool(np.can_cast(from_.dtype, to, casting))
