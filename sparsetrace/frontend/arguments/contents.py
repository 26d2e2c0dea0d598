"""Looks into the objects that an argument holds, to compare, copy or search them."""

import dataclasses
import gc
import numbers
from collections import deque
from collections.abc import Iterator, Mapping
from datetime import date
from enum import Enum
from functools import cached_property, partial
from logging import Logger
from pathlib import PurePath
from threading import Lock, RLock
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.frontend.arguments.tables import is_table
from sparsetrace.frontend.frames.origin import Origin, origin_of_class
from sparsetrace.frontend.values._adoption import trace_of

_ROUNDING = 1e-14
_MOST_LINKS, _MOST_PARTS = 6, 200
_ATOMS = numbers.Number, np.generic, str, bytes, type(None), Enum, type, ModuleType, range, slice, np.dtype, np.ufunc
_ATOMS += Logger, PurePath, BuiltinFunctionType, CodeType  # type: ignore[assignment]
_WITHOUT_NUMBERS = tuple, list, dict, set, frozenset, deque, date, type(Lock()), type(RLock())  # of their own


def is_record(value: object) -> bool:
    return hasattr(cls := type(value), "__dataclass_fields__") and not hasattr(cls, "__array__")


def attributes_of(value: Any) -> dict[str, Any]:
    """Fields first. What a ``cached_property`` has stored is left out, since it holds for the old numbers."""
    cls, state = type(value), object.__getstate__(value)
    stored = (state[0] or {}) | state[1] if isinstance(state, tuple) else state or {}
    fields = [field.name for field in dataclasses.fields(cls)] if is_record(value) else []
    attributes = {name: getattr(value, name) for name in fields if hasattr(value, name)} | stored  # type: ignore[operator]
    return {name: item for name, item in attributes.items() if type(getattr(cls, name, None)) is not cached_property}


def with_attributes(instance: Any, attributes: dict[str, Any]) -> Any:
    for name, item in attributes.items():
        object.__setattr__(instance, name, item)  # past a frozen class's guard
    return instance


def copied(value: Any, outer: tuple[int, ...] = ()) -> Any:
    """A copy of its arrays, tables, builtin containers and dataclasses, which shares all else."""
    if id(value) in outer:
        return value
    copy = partial(copied, outer=(*outer, id(value)))
    if type(value) in (list, tuple):
        return type(value)(map(copy, value))
    if type(value) is dict:
        return {key: copy(item) for key, item in value.items()}
    if is_record(value):
        return with_attributes(object.__new__(type(value)), copy(attributes_of(value)))
    if isinstance(value, np.ndarray) and trace_of(value) is None:
        return value.copy("K")
    return value.copy() if type(value) is set or sp.issparse(value) or is_table(value) else value


def rebound(copy: Any, original: object) -> Any:
    """The copy. The methods and closures among its attributes now refer to it, where they did to the original."""
    for name, item in attributes_of(copy).items() if original is not None else ():
        if type(item) is MethodType and item.__self__ is original:
            with_attributes(copy, {name: MethodType(item.__func__, copy)})
        elif type(item) is FunctionType and any(_held_by(cell) is original for cell in item.__closure__ or ()):
            cells = tuple(CellType(copy) if _held_by(cell) is original else cell for cell in item.__closure__ or ())
            function = FunctionType(item.__code__, item.__globals__, item.__name__, item.__defaults__, cells)
            function.__kwdefaults__, function.__dict__ = item.__kwdefaults__, item.__dict__
            with_attributes(copy, {name: function})
    return copy


def are_alike(first: Any, second: Any, owners: tuple[object, object]) -> bool:
    """False where that cannot be seen, as for two compiled objects. Each may refer back to its owner."""
    waiting, seen = [(first, second)], {(id(owners[0]), id(owners[1])): owners}
    while waiting:
        a, b = pair = waiting.pop()
        if a is b or (id(a), id(b)) in seen:
            continue
        seen[id(a), id(b)] = pair
        if type(a) is not type(b):
            return False
        if isinstance(a, numbers.Number | np.generic | np.ndarray) and not _holds_objects(a):
            if not _have_same_numbers(np.asarray(a), np.asarray(b)):
                return False
        elif not (ours := _parts(a)):
            if _parts(b) or not (_is_blank(a) or np.all(a == b)):
                return False
        elif ours.keys() != (theirs := _parts(b)).keys():
            return False
        else:
            waiting += [(part, theirs[name]) for name, part in ours.items()]
    return True


def reachable(value: object, beyond: object) -> Iterator[object]:
    """The value and all that it holds, but not by way of ``beyond``."""
    waiting, seen = [value], {id(beyond): beyond}
    while waiting:
        if id(item := waiting.pop()) not in seen:
            seen[id(item)] = item
            yield item
            if trace_of(item) is None:
                waiting += _parts(item).values() or (() if isinstance(item, _ATOMS) else gc.get_referents(item))


def refers_to(value: object, owner: object) -> bool:
    """Within a few links, and not as a method or a closure does, which can be rebound."""
    level = [] if type(value) in (MethodType, FunctionType) else [value]
    for _ in range(_MOST_LINKS):
        level = gc.get_referents(*(item for item in level[:_MOST_PARTS] if not _leads_everywhere(item)))
        if id(owner) in map(id, level):
            return True
    return False


def _leads_everywhere(value: object) -> bool:
    return issubclass(type(value), type | ModuleType | FunctionType | Logger)


def may_hold_floats(value: object, owner: object) -> bool:
    """Other than by way of its owner. A compiled object, such as a factorisation, may hold anything."""
    return any(map(_may_be_floats, reachable(value, owner)))


def _may_be_floats(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "fcV"
    if isinstance(value, numbers.Number):
        return not isinstance(value, numbers.Integral)
    is_open = isinstance(value, (*_ATOMS, *_WITHOUT_NUMBERS)) or callable(value) or hasattr(value, "__dict__")
    return not (is_open or _parts(value))


def _is_blank(value: object) -> bool:
    """For a value without parts: whether its class is a script's, so that it could hold nothing but attributes."""
    return all(origin_of_class(base) is Origin.SCRIPT for base in type(value).__mro__[:-1]) and hasattr(
        value, "__dict__"
    )


def _held_by(cell: CellType) -> object:
    return None if cell == CellType() else cell.cell_contents


def _have_same_numbers(first: np.ndarray, second: np.ndarray) -> bool:
    """To rounding, since a vector that is normalised again may move by that much."""
    if first.dtype != second.dtype or first.shape != second.shape:
        return False
    is_inexact = first.dtype.kind in "fc"
    return np.array_equal(first, second) or (is_inexact and np.allclose(first, second, _ROUNDING, 0, equal_nan=True))


def _holds_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, _ATOMS):
        return {}
    if isinstance(value, np.ndarray):
        return dict(np.ndenumerate(value)) if value.dtype == object else {}
    if isinstance(value, tuple | list | deque):
        return dict(enumerate(value))
    if isinstance(value, Mapping):
        return dict(value.items())
    if isinstance(value, FunctionType):
        cells = [_held_by(cell) for cell in value.__closure__ or ()]
        return {"code": value.__code__, "cells": cells, "defaults": (value.__defaults__, value.__kwdefaults__)}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if sp.issparse(value):  # it notes lazily whether it is sorted
        return {"shape": value.shape, "coords": (entries := value.tocoo()).coords, "data": entries.data}
    if hasattr(type(value), "__pandas_priority__"):
        return {"numbers": np.asarray(value), "labels": [np.asarray(axis) for axis in getattr(value, "axes", ())]}
    return attributes_of(value)
