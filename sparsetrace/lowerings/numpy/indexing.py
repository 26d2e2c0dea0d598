"""Indexing and assignment. Traced masks and indices need no branching: the candidates are joined."""

import operator
from math import prod
from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import DTYPES, kind_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_constant, is_open, joined
from sparsetrace.lowerings.numpy.deferred import OpenView
from sparsetrace.lowerings.numpy.keys import Key
from sparsetrace.lowerings.numpy.pieces import picked_on_tape
from sparsetrace.lowerings.numpy.protocols import object_array
from sparsetrace.lowerings.numpy.selection import Selection, full_forms, is_lazy
from sparsetrace.lowerings.numpy.where import choose_between


def has_choice(trace: Trace, key: Any) -> bool:
    """Whether a key could select other elements than it does at this point."""
    parts = key if type(key) is tuple else (key,)
    return any(is_lazy(part) or (trace_of(part) is not None and is_open(trace, part)) for part in parts)


@lowers(operator.getitem, trigger="protocol")
def getitem(trace: Trace, source: Any, key: Any) -> Any:
    if trace_of(source) is None and not (_is_numeric(source) and has_choice(trace, key)):
        picked = picked_on_tape(trace, source, key) if trace.may_look_up and type(source) is np.ndarray else None
        return source[trace.plain(key)] if picked is None else picked
    array = trace.lift(source)
    if trace_of(key) is None:
        return _picked(trace, array, key)
    key = Key(trace, key, array.shape)
    if key.selection is not None:
        full = array.like(array.cells[key.plain])
        return Selection(full, key.selection.mask, key.indexed_axis(full.ndim))
    if not key.open_axes:
        return _picked(trace, array, key.plain)
    result = _any_of(trace, array, key)
    if not result.ndim or any(np.ndim(part) for part in key.plain):
        return trace.result(result)
    return OpenView(
        result,
        lambda: _any_of(trace, trace.lift(source), key),
        lambda value: _set_any_of(trace, trace.target(source), key, value),
    )


def _is_numeric(array: np.ndarray) -> bool:
    return type(array) is np.ndarray and kind_of(array.dtype) in DTYPES


def _picked(trace: Trace, array: TracerArray, key: Any) -> Any:
    cells = array.cells[key]
    return array.like(cells) if type(cells) is np.ndarray else trace.result(array.like(cells))


def _any_of(trace: Trace, array: TracerArray, key: Key) -> TracerArray:
    picked = array.like(array.cells[key.plain])
    pools = trace.lift(0, array.kind) if is_constant(trace, array) else array.sum(key.open_axes, keepdims=True)
    pool = pools.like(np.broadcast_to(pools.cells, array.shape)[key.plain])
    return joined(trace, picked, pool, key.uncertainty(picked.ndim))


@lowers(operator.setitem, trigger="protocol")
def setitem(trace: Trace, destination: Any, key: Any, value: Any) -> None:
    if trace_of(destination) is None:
        adoptable = destination.dtype.kind in "fc"
        if not adoptable or (trace_of(value) is None and not has_choice(trace, key)):
            _set_plain(trace, destination, trace.plain(key), value)
            return
    target = trace.target(destination)
    if trace_of(key) is not None:
        parsed = Key(trace, key, target.shape)
        if parsed.selection is not None:
            if _set_selected(trace, target, parsed, parsed.selection, value):
                return
            parsed = Key(trace, key, target.shape, lazy=False)
        if parsed.open_axes:
            _set_any_of(trace, target, parsed, trace.lift(value, target.kind))
            return
        key = parsed.plain
    cells = trace.lift(value).converted(target.dtype).cells
    target.cells[key] = cells if cells.ndim else cells[()]


def _set_selected(trace: Trace, target: TracerArray, key: Key, selection: Selection, value: Any) -> bool:
    """Assign by choosing between the new and the old value of each element, if the value lines up with the mask."""
    old = target.like(target.cells[key.plain])
    place = Selection(old, selection.mask, key.indexed_axis(old.ndim))
    if key.repeats() or (forms := full_forms(trace, place, [value])) is None:
        return False
    new = choose_between(trace, place.where, np.broadcast_to(trace.lift(forms[0], target.kind), old.shape), old)
    inside = tuple(part[key.inside] if np.ndim(part) else part for part in key.plain)
    target.cells[inside] = new.cells.compress(key.inside, place.axis)
    return True


def _set_any_of(trace: Trace, target: TracerArray, key: Key, value: Any) -> None:
    old = target.like(target.cells[key.plain])
    value = np.broadcast_to(value, old.shape)
    target.cells[key.plain] = joined(trace, value, old, key.uncertainty(old.ndim)).cells[()]
    spread(trace, target, key, value)


def spread(trace: Trace, target: TracerArray, key: Key, value: Any) -> None:
    """Join each value into all the places that its uncertain indices could name."""
    shape = [1 if axis in key.open_axes else length for axis, length in enumerate(target.shape)]
    lanes = np.broadcast_to(np.arange(prod(shape)).reshape(shape), target.shape)[key.plain]
    pool, uncertainty = (
        trace.sums(np.broadcast_to(terms, lanes.shape), np.ravel(lanes), prod(shape)).reshape(shape)
        for terms in (value, key.uncertainty(lanes.ndim))
    )
    target[...] = joined(trace, target, pool, uncertainty)


def _set_plain(trace: Trace, destination: np.ndarray, key: Any, value: Any) -> None:
    """An array of objects takes traced values as they are. One of integers or booleans needs plain ones."""
    if trace_of(value) is None:
        destination[key] = value
    elif destination.dtype != object:
        destination[key] = trace.plain(trace.lift(value, kind_of(destination.dtype)))
    elif np.ndim(np.broadcast_to(False, destination.shape)[key]) == 0:
        destination[*np.index_exp[key], ...] = np.fromiter(iter([value]), object).reshape(())
    else:
        destination[key] = object_array(trace.lift(value))
