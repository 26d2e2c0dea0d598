"""The methods of ufuncs, and the reductions that are built on them."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from sparsetrace.frontend.control.handlers import raise_where
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import LOWERINGS, lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.joins import present
from sparsetrace.lowerings.common.layout import laid_out_as, memory_of
from sparsetrace.lowerings.numpy.gathering import scatter_operands
from sparsetrace.lowerings.numpy.selection import Selection, is_lazy
from sparsetrace.lowerings.numpy.ufuncs import deliver, result_kind, rule_for
from sparsetrace.lowerings.numpy.where import choose_between
from sparsetrace.rules import OP

_EXTREMES: dict[np.ufunc, float] = {np.maximum: -np.inf, np.minimum: np.inf}


def _terms(trace: Trace, ufunc: np.ufunc, a: Any, dtype: Any) -> TracerArray:
    """The operand, in the kind that the reduction works in."""
    if ufunc not in LOWERINGS:
        trace.refuse(f"{name_of(ufunc)} has no tracing rule")
    array = trace.lift(a) if dtype is None else trace.lift(a).astype(dtype, copy=False)
    if dtype is None and array.kind in "bi" and ufunc in (np.add, np.multiply):
        return array.converted(np.intp)
    return trace.lift(array, "b" if ufunc.__name__.startswith("logical") else result_kind(ufunc, array.kind * 2))


def _fold(trace: Trace, ufunc: np.ufunc, terms: TracerArray, bounds: np.ndarray) -> TracerArray:
    """Reduce the segments of flat terms. None is empty."""
    if (rule := rule_for(ufunc, terms.kind)) is not None:
        return terms.like(trace.engine.fold(OP[rule], terms.cells, bounds.astype(np.int64)))
    if terms.kind == "c" and ufunc is np.add:
        return trace.complex(_fold(trace, ufunc, terms.real, bounds), _fold(trace, ufunc, terms.imag, bounds))
    starts, lengths = bounds[:-1], np.diff(bounds)
    totals = terms[starts]
    for k in range(1, lengths.max(initial=0)):
        longer = lengths > k
        totals[longer] = ufunc(totals[longer], terms[starts[longer] + k])
    return totals


def _has_neutral_term(trace: Trace, ufunc: np.ufunc, a: Selection, initial: Any) -> bool:
    """Whether a reduction along a mask can put a term that changes nothing where the mask does not hold."""
    if ufunc.identity is not None or (initial is not None and ufunc in _EXTREMES):
        return True
    return ufunc in _EXTREMES and a.kind == "f" and bool(present(trace, a.mask.any(), True))


@lowers(np.ufunc.reduce)
def reduce(
    trace: Trace,
    ufunc: np.ufunc,
    a: Any,
    axis: Any = 0,
    dtype: Any = None,
    out: Any = None,
    keepdims: Any = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    if is_lazy(a) and where is True:
        if not a.is_among(axis) and out is None:
            return a.reduced(reduce(trace, ufunc, a.full, axis, dtype, None, keepdims, initial), axis, keepdims)
        if a.is_among(axis) and _has_neutral_term(trace, ufunc, a, initial):
            if ufunc.identity is None and initial is None:
                raise_where(trace, partial(np.logical_not, a.mask.any()), ValueError("zero-size array to reduction"))
            a, where, initial = a.full, a.where, _EXTREMES.get(ufunc) if initial is None else initial
    if dtype is None and isinstance(out, np.ndarray) and out.dtype.kind == "f" and trace.lift(a).kind == "i":
        dtype = out.dtype
    given = terms = _terms(trace, ufunc, a, dtype)
    everything = axis is None or (terms.ndim == 0 and axis in (0, -1))
    axes = tuple(range(terms.ndim)) if everything else normalize_axis_tuple(axis, terms.ndim)
    kept = [k for k in range(terms.ndim) if k not in axes]
    shape = [1 if k in axes else length for k, length in enumerate(terms.shape) if keepdims or k not in axes]
    count, length = prod(shape), prod(terms.shape[k] for k in axes)
    if where is not True:
        if ufunc.identity is None and initial is None:
            raise ValueError(f"reduction operation '{ufunc.__name__}' needs an initial value to use a where mask")
        neutral = trace.lift(initial if ufunc.identity is None else ufunc.identity, terms.kind)
        terms = choose_between(trace, where, terms, neutral)
    rows = terms.cells.transpose(*kept, *sorted(axes)).reshape(count, length)
    if initial is None and (not length or (length == 1 and ufunc is np.hypot)):
        if ufunc.identity is None:
            raise ValueError(f"zero-size array to reduction operation {ufunc.__name__} which has no identity")
        initial = ufunc.identity
    if initial is not None:
        rows = np.column_stack([np.broadcast_to(trace.lift(initial, terms.kind).cells, count), rows])
    totals = _fold(trace, ufunc, terms.like(rows.ravel()), np.arange(count + 1) * rows.shape[1])
    totals = _as_terms(totals, given).reshape(shape)
    if totals.ndim > 1 and terms.size:
        first = tuple((slice(1) if keepdims else 0) if k in axes else slice(None) for k in range(terms.ndim))
        masks = [] if where is True else [np.broadcast_to(memory_of(trace.operand(where)), terms.shape)]
        totals = laid_out_as(totals, *(each[first] for each in [given.cells, *masks]))
    return deliver(trace, totals, out, casting="unsafe")


def _as_terms(totals: TracerArray, terms: TracerArray) -> TracerArray:
    """Totals of narrow integers wrap around."""
    return totals.converted(np.intp).converted(terms.dtype) if terms.kind == "i" else totals


@lowers(np.ufunc.accumulate)
def accumulate(trace: Trace, ufunc: np.ufunc, a: Any, axis: int = 0, dtype: Any = None, out: Any = None) -> Any:
    terms = _terms(trace, ufunc, a, dtype).swapaxes(axis, -1)
    if (rule := rule_for(ufunc, terms.kind)) is not None:
        totals = terms.like(trace.engine.scan(OP[rule], terms.cells))
    else:
        totals = terms.copy()
        for k in range(1, terms.shape[-1]):
            totals[..., k] = ufunc(totals[..., k - 1], totals[..., k])
    totals = laid_out_as(_as_terms(totals, terms), terms.cells)
    return deliver(trace, totals.swapaxes(axis, -1), out, casting="unsafe")


@lowers(np.ufunc.reduceat)
def reduceat(
    trace: Trace, ufunc: np.ufunc, a: Any, indices: Any, axis: int = 0, dtype: Any = None, out: Any = None
) -> Any:
    terms = _terms(trace, ufunc, a, dtype).swapaxes(axis, -1)
    starts = np.asarray(trace.plain(indices), np.intp)
    lengths = np.add.reduceat(np.ones(terms.shape[-1], np.intp), starts)
    gathered = terms[..., np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())]
    bounds = np.concatenate([[0], np.cumsum(np.tile(lengths, prod(terms.shape[:-1])))])
    totals = _fold(trace, ufunc, gathered.ravel(), bounds).reshape(*terms.shape[:-1], len(starts))
    return deliver(trace, totals.swapaxes(axis, -1).copy(), out, casting="unsafe")


@lowers(np.ufunc.outer)
def outer(trace: Trace, ufunc: np.ufunc, a: Any, b: Any, **kwargs: Any) -> Any:
    a, b = trace.lift(a), trace.lift(b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b, **kwargs)


@lowers(np.ufunc.at)
def at(trace: Trace, ufunc: np.ufunc, a: Any, indices: Any, b: Any = None) -> None:
    target = trace.target(a)
    if trace_of(indices) is not None:
        indices, b = scatter_operands(trace, ufunc, target, indices, b)
    chosen = np.arange(target.size).reshape(target.shape)[indices]
    if b is None:
        places, repeats = np.unique(chosen, return_counts=True)
        for k in range(repeats.max(initial=0)):
            target.flat[places[repeats > k]] = ufunc(target.flat[places[repeats > k]])
        return
    # Each place's own value, then its operands in the order given.
    places, repeats = np.unique(chosen, return_counts=True)
    operands = np.broadcast_to(trace.lift(b, target.kind).cells, np.shape(chosen))
    terms = np.concatenate([target.cells.flat[places], operands.ravel()])
    order = np.argsort(np.concatenate([places, np.ravel(chosen)]), kind="stable")
    bounds = np.concatenate([[0], np.cumsum(repeats + 1)])
    target.flat[places] = _fold(trace, ufunc, target.like(terms[order]), bounds)


def _given(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in kwargs.items() if value is not private.NO_VALUE}


def _typed_reduction(ufunc: np.ufunc, trace: Trace, a: Any, axis: Any = None, *args: Any, **kwargs: Any) -> Any:
    return reduce(trace, ufunc, a, axis, *args, **_given(kwargs))


def _untyped_reduction(ufunc: np.ufunc, trace: Trace, a: Any, axis: Any = None, *args: Any, **kwargs: Any) -> Any:
    return reduce(trace, ufunc, a, axis, None, *args, **_given(kwargs))


def _cumulative(ufunc: np.ufunc, trace: Trace, a: Any, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
    array = trace.lift(a)
    return accumulate(trace, ufunc, array.ravel() if axis is None else array, axis or 0, dtype, out)


lowers(np.sum)(partial(_typed_reduction, np.add))
lowers(np.prod)(partial(_typed_reduction, np.multiply))
lowers(np.max, np.amax)(partial(_untyped_reduction, np.maximum))
lowers(np.min, np.amin)(partial(_untyped_reduction, np.minimum))
lowers(np.all)(partial(_untyped_reduction, np.logical_and))
lowers(np.any)(partial(_untyped_reduction, np.logical_or))
lowers(np.cumsum)(partial(_cumulative, np.add))
lowers(np.cumprod)(partial(_cumulative, np.multiply))


@lowers(np.mean)
def mean(
    trace: Trace, a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: Any = False, where: Any = True
) -> Any:
    array, options = a if is_lazy(a) else trace.lift(a), _given({"keepdims": keepdims, "where": where})
    result = np.sum(array, axis, dtype, **options) / count_terms(array, axis, **options)
    if out is not None:
        return deliver(trace, result, out, casting="unsafe")
    return result if dtype is None else result.astype(dtype)


def count_terms(a: Any, axis: Any, keepdims: Any = False, where: Any = True) -> Any:
    """How many terms each result of a reduction has."""
    if is_lazy(a) and where is True:
        a, where = a.full, a.where if a.is_among(axis) else True
    if where is True:
        return prod(a.shape if axis is None else [a.shape[k] for k in normalize_axis_tuple(axis, a.ndim)])
    return np.sum(np.broadcast_to(where, a.shape), axis, keepdims=keepdims)


@lowers(np.diff)
def diff(trace: Trace, a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    array: Any = trace.lift(a)
    if n < 0 or not array.ndim:
        raise ValueError("diff needs an order that is not negative, and at least one dimension")
    axis = normalize_axis_index(axis, array.ndim)
    if n and (prepend is not None or append is not None):
        edge = (*array.shape[:axis], 1, *array.shape[axis + 1 :])
        parts = [trace.lift(part) for part in (prepend, array, append) if part is not None]
        array = np.concatenate([part if part.ndim else np.broadcast_to(part, edge) for part in parts], axis)
    before = (slice(None),) * axis
    for _ in range(n):
        array = (np.not_equal if array.kind == "b" else np.subtract)(
            array[(*before, slice(1, None))], array[(*before, slice(-1))]
        )
    return array


@lowers(np.ediff1d)
def ediff1d(trace: Trace, ary: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    flat = trace.lift(ary).ravel()
    return np.concatenate([np.ravel(part) for part in (to_begin, flat[1:] - flat[:-1], to_end) if part is not None])


@lowers(np.apply_along_axis)
def apply_along_axis(trace: Trace, func1d: Any, axis: int, arr: Any, *args: Any, **kwargs: Any) -> Any:
    axis = normalize_axis_index(axis, np.ndim(arr))
    rows = np.moveaxis(arr, axis, -1)
    if 0 in (outer := rows.shape[:-1]):
        raise ValueError("Cannot apply_along_axis when any iteration dimensions are 0")
    returned = [func1d(rows[index], *args, **kwargs) for index in np.ndindex(outer)]
    if all(each is None for each in returned):  # it has changed the rows in place
        return np.full(outer, None)
    results = trace.lift(returned)
    extra = np.arange(results.ndim - 1)
    return np.moveaxis(results.reshape(outer + results.shape[1:]), extra + len(outer), extra + axis)
