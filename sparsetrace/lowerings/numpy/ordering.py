"""Sorting and searching. An order that is unknown, or tied, joins its candidates at a cost linear in their number."""

import bisect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.joins import is_constant, is_open, joined, present, uncertainty_of
from sparsetrace.lowerings.common.layout import in_order_of
from sparsetrace.lowerings.common.taylor import with_value
from sparsetrace.lowerings.numpy.pieces import bisected
from sparsetrace.lowerings.numpy.quantiles import at_traced_rank
from sparsetrace.lowerings.numpy.ufuncs import deliver
from sparsetrace.rules import KNOWN, UNKNOWN


def _real(trace: Trace, a: Any) -> Any:
    array = trace.lift(a)
    if array.kind == "c":
        trace.refuse("Traced complex values cannot be put in order")
    return array


def _compared(trace: Trace, a: Any, b: Any) -> TracerArray:
    """Zeros that are uncertain where the order of a and b is. The run relies on that order."""
    a, b = trace.lift_alike([a, b])
    if trace.order:
        for test in (a < b, a > b, np.isnan(a), np.isnan(b)):
            trace.pinned(test)
    elif trace.open_logs:  # a solver replays its callback for as long as the guards hold
        trace.engine.guard(trace.apply("stop_gradient", a < b).cells)
    return uncertainty_of(trace, a < b)


def _positions(trace: Trace, here: Any, uncertainty: Any, may_jump: bool = True) -> Any:
    """Indices found from the values here: plain ones, unless they could be others."""
    if is_open(trace, uncertainty):
        return trace.result(trace.apply("add", here, uncertainty, "i"))
    if may_jump and trace.open_logs and not trace.order:
        trace.engine.guard(trace.lift(uncertainty).cells)  # a solver's result moves with the place of a jump
    return here


def _arg_extreme(
    function: Any, trace: Trace, a: Any, axis: Any = None, out: Any = None, *, keepdims: Any = False
) -> Any:
    array = _real(trace, a)
    rows = array.ravel() if axis is None else np.moveaxis(np.atleast_1d(array), axis, -1)
    here = function(trace.values(rows), -1, keepdims=True)
    others = np.arange(rows.shape[-1] - 1)
    rivals, winner = (np.take_along_axis(rows, index, -1) for index in (others + (others >= here), here))
    shape = function(
        np.broadcast_to(0, array.shape), axis, keepdims=keepdims is not private.NO_VALUE and bool(keepdims)
    ).shape
    uncertainty = _compared(trace, rivals, winner).sum(-1, keepdims=True).reshape(shape)
    positions = _positions(trace, here.reshape(shape)[()], uncertainty)
    return positions if out is None else deliver(trace, positions, out)


lowers(np.argmax)(partial(_arg_extreme, np.argmax))
lowers(np.argmin)(partial(_arg_extreme, np.argmin))


class _Ranking:
    """The order of values along an axis. Attributes have that axis last."""

    def __init__(self, trace: Trace, a: Any, axis: int | None, **options: Any) -> None:
        array = _real(trace, a)
        array = array.ravel() if axis is None else array
        self.array = array
        self.trace, self.axis = trace, normalize_axis_index(-1 if axis is None else axis, array.ndim)
        rows = np.moveaxis(array, self.axis, -1)
        self.values = trace.values(rows).astype(rows.dtype if trace.certainty(rows) <= KNOWN else float)
        self.order = np.argsort(self.values, **options)
        self.picked = np.take_along_axis(rows, self.order, -1)
        self.gaps = _compared(trace, self.picked[..., :-1], self.picked[..., 1:])
        self.whole_row = uncertainty_of(trace, rows, -1)
        self.uncertainty = np.broadcast_to(self.whole_row, rows.shape).copy()
        self.uncertainty[..., :-1] += self.gaps
        self.uncertainty[..., 1:] += self.gaps

    def sorted(self) -> Any:
        """Each run of values that might change places is one pool of candidates."""
        trace, shape = self.trace, self.picked.shape
        if not is_open(trace, self.uncertainty):
            return self.picked
        starts = np.ones(shape, bool)
        starts[..., 1:] = np.maximum(trace.certainties(self.gaps), trace.certainties(self.whole_row)) <= KNOWN
        runs = np.cumsum(starts) - 1
        return joined(
            trace, self.picked, trace.sums(self.picked, runs, runs[-1] + 1)[runs.reshape(shape)], self.uncertainty
        )

    def in_place(self, rows: Any) -> Any:
        return np.moveaxis(rows, -1, self.axis).copy()


@lowers(np.sort)
def sort(trace: Trace, a: Any, axis: Any = -1, kind: Any = None, order: None = None, *, stable: Any = None) -> Any:
    if (array := trace.lift(a)).kind == "c":
        array = array.ravel() if axis is None else array
        return in_order_of(array, np.take_along_axis(array, argsort(trace, array, axis or 0), axis or 0))
    ranking = _Ranking(trace, array, axis, kind=kind, order=order, stable=stable)
    return in_order_of(ranking.array, ranking.in_place(ranking.sorted()).converted(ranking.array.dtype))


@lowers(np.argsort)
def argsort(trace: Trace, a: Any, axis: Any = -1, kind: Any = None, order: None = None, *, stable: Any = None) -> Any:
    if (array := trace.lift(np.atleast_1d(a))).kind == "c":
        array = array.ravel() if axis is None else array
        return np.lexsort([array.imag, array.real, np.isnan(array.imag), np.isnan(array.real)], axis or 0)
    ranking = _Ranking(trace, array, axis, kind=kind, order=order, stable=stable)
    return ranking.in_place(_positions(trace, ranking.order, ranking.uncertainty))


@lowers(np.partition)
def partition(trace: Trace, a: Any, kth: Any, axis: Any = -1, kind: Any = "introselect", order: None = None) -> Any:
    ranking = _Ranking(trace, a, axis)
    ranks = np.partition(ranking.values, trace.plain(kth), -1, kind, order).argsort(kind="stable").argsort()
    return in_order_of(ranking.array, ranking.in_place(np.take_along_axis(ranking.sorted(), ranks, -1)))


@lowers(np.argpartition)
def argpartition(trace: Trace, a: Any, kth: Any, axis: Any = -1, kind: Any = "introselect", order: None = None) -> Any:
    ranking = _Ranking(trace, a, axis)
    here = np.argpartition(ranking.values, trace.plain(kth), -1, kind, order)
    return ranking.in_place(_positions(trace, here, ranking.uncertainty.sum(-1, keepdims=True)))


@lowers(sorted, trigger="iterator")
def builtin_sorted(trace: Trace, iterable: Any, /, *, key: Any = None, reverse: bool = False) -> list[Any]:
    items = list(iterable)
    ranks = items if key is None else [key(item) for item in items]
    if all(map(_is_real_number, items + ranks)) and not _has_nan(trace, ranked := trace.lift(ranks)):
        array = trace.lift(items)
        if key is None:
            return list(np.sort(array)[:: -1 if reverse else 1])
        return list(array[np.argsort(-1 * ranked if reverse else ranked, stable=True)])
    order = list(range(len(items)))
    order.sort(key=ranks.__getitem__, reverse=reverse)
    return [items[k] for k in order]


def _has_nan(trace: Trace, ranks: TracerArray) -> bool:
    """Where Python's sort leaves a NaN depends on the order of its comparisons."""
    return bool((np.isnan(trace.values(ranks)) & (trace.certainties(ranks) < UNKNOWN)).any())


def _is_real_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)


@lowers(np.searchsorted)
def searchsorted(trace: Trace, a: Any, v: Any, side: Any = "left", sorter: Any = None) -> Any:
    is_plain_search = trace.may_look_up and sorter is None and side in ("left", "right") and np.ndim(a) == 1
    if is_plain_search and (places := bisected(trace, a, v, side)) is not None:
        trace.lookups += places.size
        return trace.result(places)
    table = _real(trace, a)
    return _search(trace, table if sorter is None else table[sorter], _real(trace, v), side, may_jump=True)


def piece_of(trace: Trace, breaks: Any, x: Any) -> Any:
    """The number of breaks up to each x, for a curve that is continuous across them."""
    if (piece := bisected(trace, breaks, x, "right")) is not None:
        return piece
    return _search(trace, _real(trace, breaks), _real(trace, x), "right", may_jump=False)


def _search(trace: Trace, table: TracerArray, wanted: TracerArray, side: Any, may_jump: bool) -> Any:
    here = np.searchsorted(values := trace.values(table), trace.values(wanted), side)
    # Constants of their own give the tape the same structure wherever the points lie.
    entries = values if is_constant(trace, table) else table
    uncertainty = uncertainty_of(trace, table, 0).reshape(())
    if len(table):
        for neighbor in (here - 1, here):
            uncertainty = uncertainty + _compared(trace, entries[np.clip(neighbor, 0, len(table) - 1)], wanted)
    return _positions(trace, here, uncertainty, may_jump)


@lowers(np.digitize)
def digitize(trace: Trace, x: Any, bins: Any, right: bool = False) -> Any:
    edges, side = _real(trace, bins), "left" if right else "right"
    if not is_open(trace, edges):
        np.digitize(0, trace.values(edges))  # NumPy's complaint about bins out of order
    if len(edges) > 1 and present(trace, edges[0] > edges[-1]):
        return len(edges) - searchsorted(trace, edges[::-1], x, side)
    return searchsorted(trace, edges, x, side)


def _bisect(side: str, trace: Trace, a: Any, x: Any, lo: int = 0, hi: int | None = None) -> Any:
    if not all(map(_is_real_number, [x, *a])):
        trace.refuse("bisect can be traced only on numbers")
    return int(lo + searchsorted(trace, a[lo:hi], x, side))


lowers(bisect.bisect_left)(partial(_bisect, "left"))
lowers(bisect.bisect_right)(partial(_bisect, "right"))


@lowers(np.quantile)
def quantile(
    trace: Trace,
    a: Any,
    q: Any,
    axis: Any = None,
    out: Any = None,
    overwrite_input: bool = False,
    method: Any = "linear",
    keepdims: bool = False,
    *,
    weights: Any = None,
) -> Any:
    if weights is not None or not is_constant(trace, q):
        return at_traced_rank(trace, _real(trace, a), q, axis, out, method, keepdims, weights)
    q = trace.plain(q)
    numpys = partial(np.quantile, q=q, axis=axis, method=method, keepdims=keepdims)
    return deliver(trace, _as_numpy_has_it(trace, _quantile(trace, a, q, axis, method, keepdims), numpys, a), out)


def _quantile(trace: Trace, a: Any, q: Any, axis: Any, method: Any, keepdims: bool) -> TracerArray:
    given = _real(trace, a)
    array: Any = trace.lift(given, "f")
    axes = normalize_axis_tuple(range(array.ndim) if axis is None else axis, array.ndim)
    rows = np.moveaxis(array, axes, range(len(axes)))
    rows = np.sort(rows.reshape(-1, *rows.shape[len(axes) :]), 0)
    # NumPy's own method, on the ranks, says which two neighbors to mix and how.
    ranks = np.asarray(np.quantile(np.arange(len(rows)), q, method=method))
    below, above = np.floor(ranks).astype(np.intp), np.ceil(ranks).astype(np.intp)
    share = (ranks - below).reshape(ranks.shape + (1,) * (rows.ndim - 1))
    mixed = np.where(share > 0, rows[below] * (1 - share) + rows[above] * share, rows[below])
    result = trace.lift(mixed + trace.apply("keep_if", rows[-1], np.isnan(rows[-1])))
    result = result.converted(given.dtype) if ranks.dtype.kind == "i" else result
    return trace.lift(np.expand_dims(result, [ranks.ndim + k for k in axes])) if keepdims else result


def _as_numpy_has_it(trace: Trace, result: TracerArray, numpys: Callable[[np.ndarray], Any], a: Any) -> TracerArray:
    """NumPy's own function gives the order in memory, and what becomes of an infinite neighbor."""
    array = trace.lift(a)
    plain = np.zeros_like(array.cells, float)
    if has_infinity := trace.certainty(array) < UNKNOWN and present(trace, np.isinf(array).any()):
        plain[...] = present(trace, array)
    if not has_infinity and result.ndim < 2:
        return result
    with np.errstate(all="ignore"):
        model = np.asarray(numpys(plain))
    return in_order_of(model, with_value(trace, result, model) if has_infinity else result)


@lowers(np.percentile)
def percentile(trace: Trace, a: Any, q: Any, *args: Any, **kwargs: Any) -> Any:
    return quantile(trace, a, np.divide(q, 100), *args, **kwargs)


@lowers(np.median)
def median(
    trace: Trace, a: Any, axis: Any = None, out: Any = None, overwrite_input: bool = False, keepdims: bool = False
) -> Any:
    numpys = partial(np.median, axis=axis, keepdims=keepdims)
    return deliver(trace, _as_numpy_has_it(trace, _quantile(trace, a, 0.5, axis, "linear", keepdims), numpys, a), out)
