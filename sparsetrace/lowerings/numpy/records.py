"""Structured arrays as work arrays. The records stay plain, and each field of floats is a work array of its own."""

import operator
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from sparsetrace.frontend.hooks._hooks import natively
from sparsetrace.frontend.values._adoption import bare, is_shell, owner_of, trace_of
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace

# These give a view, a copy in the same order, or nothing that depends on the numbers.
_VIEWS_AND_COPIES = set(
    """array asarray asanyarray ascontiguousarray atleast_1d copy __copy__ __deepcopy__ flatten ravel reshape squeeze
    transpose view getfield""".split()
)
_READ_NO_NUMBERS = set("shape ndim size zeros_like ones_like empty_like shares_memory may_share_memory".split())


def is_records(value: Any) -> bool:
    return issubclass(type(value), np.ndarray | np.void) and not is_shell(value) and value.dtype.names is not None


def on_records(trace: Trace, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """A call whose first argument is a structured array or one record."""
    name, (records, *rest) = getattr(function, "__name__", ""), args
    if function is operator.getitem:
        return _item(trace, records, trace.plain(rest[0]))
    if function is operator.setitem:
        return assign(_as_array(records), trace.plain(rest[0]), rest[1])
    if name == "setfield":
        return _as_array(records).getfield(*rest[1:], **kwargs).__setitem__(..., rest[0])
    if name in _READ_NO_NUMBERS:
        return natively(function, *args, **kwargs)
    if name in _VIEWS_AND_COPIES and trace_of([*rest, *kwargs.values()]) is None:
        if name == "getfield" and isinstance(records, np.void):
            return _as_array(records).getfield(*rest, **kwargs)[()]
        result = natively(function, *args, **kwargs)
        if _is_view(result, records):
            return result
        if is_records(result) and result.dtype == records.dtype and _as_array(records).flags.c_contiguous:
            return _copied(result, _as_array(records).reshape(result.shape), ...)
    refuse_records(trace, function)


def refuse_records(trace: Trace, function: Any) -> NoReturn:
    trace.refuse(f"{name_of(function)} has no tracing rule for a structured array; apply it to each field")


lowers(np.void.getfield, trigger="unwrapped", named=True)(
    lambda function, trace, *args, **kwargs: on_records(trace, function, args, kwargs)
)


def _as_array(records: Any) -> np.ndarray:
    return bare(natively(np.void.__getitem__, records, ...) if isinstance(records, np.void) else records)


def _is_view(result: Any, records: Any) -> bool:
    return isinstance(result, np.ndarray | np.void) and owner_of(_as_array(result)) is owner_of(_as_array(records))


def _item(trace: Trace, records: Any, key: Any) -> Any:
    if isinstance(records, np.void):
        names = records.dtype.names or ()
        return _as_array(records)[names[key] if isinstance(key, int | np.integer) else key][()]
    picked = natively(np.ndarray.__getitem__, records, key)
    return picked if trace_of(records) is None or _is_view(picked, records) else _copied(picked, bare(records), key)


def _copied(model: np.ndarray, source: np.ndarray, key: Any) -> np.ndarray:
    """``source[key]`` in memory of its own, like ``model``, which has only the poison."""
    copy = natively(np.zeros_like, model)
    for name in source.dtype.names or ():
        field = source[name]
        bare(copy)[name] = field[_within(key, field.ndim - source.ndim)]
    return copy


def _within(key: Any, axes: int) -> Any:
    """A key for records, as one for a field with that many axes of its own."""
    parts = np.index_exp[key]
    return (*parts, *[slice(None)] * axes) if any(part is ... for part in parts) else key


def assign(records: np.ndarray, key: Any, value: Any) -> None:
    """``records[key] = value``. Records and tuples fill the fields by position, and numbers fill them all."""
    if isinstance(key, str) or (isinstance(key, list) and key and isinstance(key[0], str)):
        records[key][...] = value
        return
    names = records.dtype.names or ()
    fields = [records[name] for name in names]
    # All are read before any is written, since the value may be a view of other fields.
    parts = [_field_of(value, position, len(names), field.ndim - records.ndim) for position, field in enumerate(fields)]
    parts = [part.copy() if isinstance(part, np.ndarray) and not is_records(part) else part for part in parts]
    for field, part in zip(fields, parts, strict=True):
        field[_within(key, field.ndim - records.ndim)] = part


def _field_of(value: Any, position: int, count: int, axes: int) -> Any:
    if isinstance(value, list):
        return [_field_of(item, position, count, axes) for item in value]
    if not (isinstance(value, tuple) or is_records(value)):
        return np.reshape(value, (*np.shape(value), *[1] * axes)) if axes else value
    if len(value if isinstance(value, tuple) else value.dtype.names) != count:
        raise ValueError(f"could not assign this value to a structure with {count} fields")
    return value[position if isinstance(value, tuple) else value.dtype.names[position]]


def from_tuples(items: Any, dtype: np.dtype[Any]) -> np.ndarray:
    """``np.array(items, dtype)``, for a structured type."""
    shape, first = [], items
    while isinstance(first, list):
        shape.append(len(first))
        first = first[0]
    records = np.zeros((*shape, *(() if isinstance(first, tuple) else np.shape(first))), dtype)
    assign(records, ..., items)
    return records
