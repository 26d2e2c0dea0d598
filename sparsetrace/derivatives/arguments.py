"""Keeps a replayed tape true to the arguments that are not differentiated."""

from collections import UserDict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import byte_bounds

from sparsetrace.frontend.arguments.contents import attributes_of, is_record
from sparsetrace.frontend.arguments.inputs import is_branch
from sparsetrace.frontend.arguments.tables import is_table


def holds_only_floats(value: Any) -> bool:
    """Whether an argument can be an input of the tape. A list cannot: f would get an array in its place."""
    if type(value) is np.ndarray:
        return value.dtype == np.float64
    if type(value) is dict:
        value = tuple(value.values())
    if type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
        return bool(value) and all(map(holds_only_floats, value))
    return type(value) in (float, np.float64)


def holds_stencil(value: Any) -> bool:
    """Whether an argument of floats holds a matrix with zeros, which count as sparsity only while it is a constant."""
    if isinstance(value, dict | tuple):
        return any(map(holds_stencil, value.values() if isinstance(value, dict) else value))
    return np.ndim(value) > 1 and not value.all()


def form_of(value: object) -> object:
    """What f can tell of a live argument besides its shapes and values: the containers, and the memory order."""
    if isinstance(value, np.ndarray):
        return "F" if value.flags.fnc else "C"
    if isinstance(value, float):
        return "number"
    if isinstance(value, Mapping):
        return type(value), [(key, form_of(item)) for key, item in value.items()]
    if is_record(value):
        return type(value), [form_of(item) for item in attributes_of(value).values()]
    if is_branch(value):
        return type(value), [form_of(item) for item in cast(Iterable[object], value)]
    return "C" if isinstance(value, list) else "number"


def sharing_memory(args: Sequence[Any], positions: Sequence[int]) -> set[int]:
    """Those of these arguments whose arrays overlap. On a tape each would get a copy, and miss the other's writes."""
    arrays = [(array, position) for position in positions for array in arrays_in(args[position]) if array.size]
    shared: set[int] = set()
    if len(arrays) > 1:
        reach, owner = 0, 0
        for (start, stop), position in sorted((byte_bounds(array), position) for array, position in arrays):
            if start < reach:
                shared |= {owner, position}
            reach, owner = max((reach, owner), (stop, position))
    return shared


def arrays_in(value: object) -> list[np.ndarray]:
    """In containers, dataclasses, tables and sparse matrices."""
    arrays, waiting, seen = [], [value], set()
    while waiting:
        if isinstance(value := waiting.pop(), np.ndarray):
            arrays.append(value)
        elif id(value) not in seen:
            seen.add(id(value))
            waiting += [item for item in _items(value) if type(item) not in (int, float)]
    return arrays


def _items(value: Any) -> Iterable[object]:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict | UserDict):
        return value.values()
    if is_table(value):
        return [np.asarray(value)]
    return attributes_of(value).values() if is_record(value) or sp.issparse(value) else ()


def overlaps(buffer: object, values: Iterable[object]) -> bool:
    """Whether writing to the buffer would change one of these."""
    arrays = arrays_in(list(values)) if isinstance(buffer, np.ndarray) else ()
    return any(np.may_share_memory(buffer, array) and np.shares_memory(buffer, array) for array in arrays)
