"""Indexing and assignment."""

import operator
from typing import Any

import numpy as np

from sparsetrace.frontend.interception._adoption import trace_of
from sparsetrace.frontend.lowerings.protocols import object_array
from sparsetrace.frontend.registry import lowers
from sparsetrace.frontend.trace import Trace


@lowers(operator.getitem)
def getitem(trace: Trace, source: Any, key: Any) -> Any:
    if trace_of(source) is None:
        return source[trace.plain(key)]
    array = trace.lift(source)
    cells = array.cells[trace.plain(key)]
    return array.like(cells) if type(cells) is np.ndarray else trace.result(array.like(cells))


@lowers(operator.setitem)
def setitem(trace: Trace, destination: Any, key: Any, value: Any) -> None:
    key = trace.plain(key)
    if trace_of(destination) is None and (trace_of(value) is None or destination.dtype.kind not in "fc"):
        _set_plain(trace, destination, key, value)
        return
    target = trace.target(destination)
    cells = trace.lift(value, target.kind).cells
    target.cells[key] = cells if cells.ndim else cells[()]


@lowers(np.nonzero)
def nonzero(trace: Trace, a: Any) -> Any:
    return np.nonzero(trace.plain(trace.lift(a, "b")))


def _set_plain(trace: Trace, destination: np.ndarray, key: Any, value: Any) -> None:
    """An array of objects takes traced values as they are. One of integers or booleans needs plain ones."""
    if trace_of(value) is None:
        destination[key] = value
    elif destination.dtype != object:
        destination[key] = trace.plain(trace.lift(value, destination.dtype.kind.replace("u", "i")))
    elif np.ndim(np.broadcast_to(False, destination.shape)[key]) == 0:
        destination[*np.index_exp[key], ...] = np.fromiter((item for item in [value]), object, 1).reshape(())
    else:
        destination[key] = object_array(trace.lift(value))
