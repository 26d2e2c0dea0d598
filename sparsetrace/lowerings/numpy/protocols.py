"""The special methods through which a traced value could become a plain one, and the fallback for other functions."""

import operator
from functools import partial
from types import FunctionType, MethodDescriptorType
from typing import Any

import numpy as np

from sparsetrace.frontend.frames.callers import is_nearest_caller
from sparsetrace.frontend.values._values import Traced, as_builtin
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.kinds import DTYPES, kind_of
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.numpy.ufuncs import as_elementwise
from sparsetrace.rules import CONSTANT


@lowers(Traced.__array_function__, trigger="protocol")
def without_a_rule(trace: Trace, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Trace through NumPy's own Python source, where there is some. What it calls must have rules."""
    if type(function) is np.ufunc and function.signature is None:
        return as_elementwise(function, trace, *args, **kwargs)
    source = private.python_source(function)
    if not isinstance(source, FunctionType) or not trace.intercepting:
        trace.refuse(
            f"{name_of(function)} has no tracing rule" + ("" if trace.intercepting else " with intercept=False")
        )
    return source(*args, **kwargs)


def only_item(trace: Trace, value: Any) -> TracerArray:
    array = trace.lift(value)
    if array.size != 1:
        raise TypeError("only length-1 arrays can be converted to Python scalars")
    return array.reshape(())


@lowers(operator.truth, trigger="protocol")
def truth(trace: Trace, value: Any) -> bool:
    array = trace.lift(value, "b")
    if array.size != 1:
        return bool(np.zeros(array.shape))  # NumPy's own complaint
    return trace.decide(array.cells.flat[0])


def as_answer(trace: Trace, value: Any) -> Any:
    """The result of a test that gives a Python ``bool``: that very object, if the model may ask ``is True``."""
    return bool(value) if trace.tests_booleans else as_builtin(value)


@lowers(Traced.__float__, trigger="protocol")
def plain_float(trace: Trace, value: Any) -> float:
    return float(trace.plain(only_item(trace, value)))


@lowers(Traced.__complex__, trigger="protocol")
def plain_complex(trace: Trace, value: Any) -> complex:
    return complex(trace.plain(only_item(trace, value)))


@lowers(Traced.__int__, trigger="protocol")
def plain_int(trace: Trace, value: Any) -> int:
    return int(trace.plain(trace.lift(only_item(trace, value), "i" if value.kind == "f" else None)))


@lowers(Traced.__index__, trigger="protocol")
def plain_index(trace: Trace, value: Any) -> int:
    if value.ndim or value.kind in "fc":
        raise TypeError(f"a traced {value.dtype} {'array' if value.ndim else 'value'} cannot be used as an integer")
    return int(trace.plain(value))


@lowers(Traced.__hash__, trigger="protocol")
def hash_of_value(trace: Trace, value: Any) -> int:
    if value.ndim:
        raise TypeError("unhashable type: 'numpy.ndarray'")
    if value.kind in "fc":
        trace.refuse("A traced value cannot be a key of a dict, a set or a cache")
    key = trace.keys[value.cell] = trace.plain(value)
    return hash(key)


@lowers(Traced.__reduce_ex__, trigger="protocol")
def pickled(trace: Trace, value: Any) -> Any:
    trace.refuse("A traced value cannot be pickled or sent to another process")


@lowers(memoryview, trigger="protocol")
def memory(trace: Trace, array: TracerArray) -> None:
    if trace.intercepting and array.kind in "fc" and trace.certainty(array) != CONSTANT:
        trace.refuse("Traced values were handed to compiled code that has no tracing rule")
    raise BufferError("a traced array has no buffer")  # NumPy goes on to ask for __array__


@lowers(TracerArray.__array__, trigger="protocol")
def plain_array(trace: Trace, array: TracerArray, dtype: Any) -> np.ndarray:
    kind = None if dtype is None else kind_of(dtype)
    if kind is None and not trace.intercepting and is_nearest_caller(private.SPARSE_PRODUCT):
        return np.empty((), object)  # SciPy leaves ``A @ x`` to x only if x converts to this
    if kind == "O" or (kind is None and not trace.intercepting and array.kind in "fc"):
        return object_array(array)
    plain = trace.plain(trace.lift(array, kind if kind in DTYPES and kind in "bi" else None))
    # It is a copy, so a write to it would be lost.
    plain.flags.writeable = False
    return plain if dtype is None else plain.astype(dtype, copy=False)


def object_array(array: TracerArray) -> np.ndarray:
    return np.fromiter(array.flat, object, array.size).reshape(array.shape)


_SCALAR_METHODS = {"is_integer": lambda value: value == np.floor(value), "item": as_builtin, "tolist": as_builtin}


@lowers(getattr, trigger="protocol")
def scalar_attribute(trace: Trace, scalar: Traced, name: str) -> Any:
    if name in _SCALAR_METHODS:
        return partial(_SCALAR_METHODS[name], scalar)
    if isinstance(ufunc := getattr(np, name, None), np.ufunc):
        return partial(ufunc, scalar)  # how NumPy applies a ufunc to an object array
    attribute = getattr(trace.lift(scalar), name)
    if name in ("copy", "astype", "squeeze", "transpose"):
        return lambda *args, **kwargs: trace.result(trace.lift(attribute(*args, **kwargs)))
    return trace.result(attribute) if type(attribute) is TracerArray else attribute


def _is_hooked_method(name: str, method: Any) -> bool:
    is_special = name.startswith("__") and name not in ("__copy__", "__deepcopy__")
    return isinstance(method, MethodDescriptorType) and name not in ("reshape", "view") and not is_special


@lowers(*(method for name, method in vars(np.ndarray).items() if _is_hooked_method(name, method)), named=True)
@lowers(*find(np.ndarray, "reshape view __array__ __format__"), named=True, trigger="unwrapped")  # for shells
def method_of_plain_array(method: Any, trace: Trace, array: np.ndarray, *args: Any, **kwargs: Any) -> Any:
    """A method of an ndarray that is given traced values, or is a view of an adopted array."""
    name = method.__name__
    if name in ("fill", "put") and array.dtype.kind in "bi":
        return getattr(array, name)(*map(trace.plain, args), **kwargs)
    if name == "fill" and array.dtype == object:
        array[...] = args[0]
        return None
    if name == "dot":
        return np.dot(array, *args, **kwargs)
    return getattr(trace.target(array) if name in ("fill", "put") else trace.lift(array), name)(*args, **kwargs)
