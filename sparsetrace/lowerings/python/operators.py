"""Operators of Python's own types: indexing of lists, division and powers of numbers, and ``%`` on text."""

import operator
import re
from types import WrapperDescriptorType
from typing import Any

import numpy as np

from sparsetrace.frontend.control.handlers import raise_where
from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_open


@lowers(list.__getitem__, trigger="protocol")
def item_of_sequence(trace: Trace, items: Any, index: Any) -> Any:
    """A list or tuple, at a traced index. Numbers are joined, and other items are arms."""
    if index.kind != "i" or not is_open(trace, index):
        return items[operator.index(index)]
    if items and all(isinstance(item, int | float | np.number) for item in items):
        return trace.lift(items)[index]
    raise_where(trace, lambda: (index < -len(items)) | (index >= len(items)), IndexError("index out of range"))
    for position, item in enumerate(items[:-1]):
        if (index == position) | (index == position - len(items)):
            return item
    return items[-1]


@lowers(WrapperDescriptorType, trigger="protocol")
def method_of_float(trace: Trace, name: str, *operands: Any) -> Any:
    """``float.__mul__(a, b)`` and its kin."""
    if not all(isinstance(operand, float | int) for operand in operands):
        return NotImplemented
    numbers, name = [float(operand) for operand in operands], name.strip("_")
    if name in _UNARY_METHODS:
        return _UNARY_METHODS[name](*numbers)
    if name.startswith("r"):
        numbers, name = numbers[::-1], name[1:]
    return (divmod if name == "divmod" else getattr(operator, name))(*numbers)


_UNARY_METHODS: dict[str, Any] = {"float": float, "int": int, "bool": bool, "repr": repr, "hash": hash}

# Python's own numbers raise where NumPy's give infinity, and the model may count on that.

_DIVISIONS = {
    operator.truediv: np.divide,
    operator.floordiv: np.floor_divide,
    operator.mod: np.remainder,
    divmod: np.divmod,
}


@lowers(*_DIVISIONS, named=True, trigger="protocol")
def division(divide: Any, trace: Trace, left: Any, right: Any) -> Any:
    raise_where(trace, lambda: right == 0, ZeroDivisionError("division by zero"))
    return trace.call(_DIVISIONS[divide], (left, right), {})


@lowers(operator.pow, trigger="protocol")
def power(trace: Trace, left: Any, right: Any) -> Any:
    if trace_of(right) is not None or right.real < 0:
        raise_where(trace, lambda: (left == 0) & (right.real < 0), ZeroDivisionError("0.0 to a negative power"))
    raise_where(trace, lambda: np.isinf(np.power(left, right * 1.0)), OverflowError("result too large"))
    return trace.call(np.power, (left, right), {})


_CONVERSION = re.compile(r"%(\([^)]*\))?([-+ #0]*\d*(?:\.\d*)?)[hlL]?([a-zA-Z%])")


@lowers(str.__mod__, trigger="protocol")
def percent_format(trace: Trace, template: str, values: Any) -> str:
    """``"%f" % value`` would ask for a plain float, so a traced value is shown as ``%s`` would show it."""
    remaining = iter(values if type(values) is tuple else [values])

    def convert(match: re.Match[str]) -> str:
        if match[3] == "%":
            return "%"
        value = values[match[1][1:-1]] if match[1] else next(remaining, None)
        return str(value) if trace_of(value) is not None else f"%{match[2]}{match[3]}" % (value,)

    return _CONVERSION.sub(convert, template)
