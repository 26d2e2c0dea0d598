"""What ndarray's own methods do for a subclass: the result has that class too, and ``__array_finalize__`` is called.

The subclass's code runs as it is, on shells: see ``frontend/values/_shells.pxi``.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import bare, instance_of, is_foreign, is_shell, trace_of
from sparsetrace.frontend.values._values import TracerScalar
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace, as_shell
from sparsetrace.lowerings import private
from sparsetrace.lowerings.numpy.matrix import MATRICES, as_matrix

_GIVE_NO_INSTANCE = {"nonzero", "searchsorted", "tolist", "item", "__array__"}
_BY_ACCUMULATION = {"cumsum": np.add, "cumprod": np.multiply}


def is_subclassed(value: object) -> bool:
    return type(value) is not np.ndarray and issubclass(type(value), np.ndarray)


def as_instance(trace: Trace, cls: type, array: Any, parent: object = None) -> Any:
    """A number or an array, traced or not, as a ``cls``."""
    array = np.asarray(array) if trace_of(array) is None else trace.lift(bare(array))
    if cls in MATRICES and not trace.intercepting:
        return as_matrix(array)
    return array if cls is np.ndarray else instance_of(cls, array, parent)


def derived_from(trace: Trace, parent: np.ndarray, result: Any) -> Any:
    """An array in the class of the one that it came from. Any other result is as it was."""
    is_array = type(result) is not TracerScalar and isinstance(result, np.ndarray | TracerArray)
    if is_array and is_subclassed(parent):
        return as_instance(trace, type(parent), result, parent)
    return as_shell(result) if is_shell(parent) else result


def gives_view(array: np.ndarray, key: Any) -> bool:
    """Whether a key picks a proper part of an array, by slices and integers alone."""
    parts = key if type(key) is tuple else (key,)
    integers = sum(type(part) is int or issubclass(type(part), np.integer) for part in parts)
    others = sum(type(part) is slice or part is None or part is ... for part in parts)
    return key is not ... and integers + others == len(parts) and (others > 0 or integers < array.ndim)


def method_of_subclass(trace: Trace, name: str, array: np.ndarray, *args: Any, **kwargs: Any) -> Any:
    """ndarray's version of a method, for a shell or an instance of a subclass."""
    if is_subclassed(array):
        # These call ufuncs, which the subclass may override.
        if (source := private.method_source(trace, name)) is not None:
            return source(array, *args, **kwargs)
        if name in _BY_ACCUMULATION:
            return _accumulated(_BY_ACCUMULATION[name], array, *args, **kwargs)
        if name == "trace":
            return _sum_of_diagonal(array, *args, **kwargs)
        if name == "dot":
            return trace.call(np.ndarray.__array_function__, (array, np.dot, (), (array, *args), kwargs), {})
    if name == "_set_shape":  # from NumPy 2.5, which deprecates the setter that the hooks follow
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return vars(np.ndarray)["shape"].__set__(array, *args)
    if name == "view":
        return trace.lift(bare(array)).viewed(*args, **kwargs, parent=array, cls=type(array))
    if name == "__array__":
        return np.asarray(bare(array), *args, **kwargs)
    plain = bare(array)
    result = getattr(plain, name)(*map(bare, args), **{key: bare(value) for key, value in kwargs.items()})
    if kwargs.get("out") is not None or result is plain:
        return array if result is plain else kwargs["out"]
    if name in _GIVE_NO_INSTANCE or not kwargs.get("subok", True):
        return result
    return derived_from(trace, array, result)


def _sum_of_diagonal(
    array: np.ndarray, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None, out: Any = None
) -> Any:
    total = np.add.reduce(np.ndarray.diagonal(array, offset, axis1, axis2), -1, dtype, out)
    return total if total.ndim or out is not None else bare(total)[()]


def _accumulated(ufunc: np.ufunc, array: np.ndarray, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
    if axis is None:
        array, axis = np.ndarray.ravel(array), -1
    return ufunc.accumulate(array, axis, dtype, out)


@lowers(np.ndarray.__getattribute__, trigger="protocol")
def attribute_of_shell(trace: Trace, shell: np.ndarray, name: str) -> Any:
    array = bare(shell)
    value = None if name == "base" else getattr(array, name)
    return shell if value is array else derived_from(trace, shell, value)


@lowers(np.ndarray.__array_wrap__, trigger="unwrapped")
def array_wrap(trace: Trace, model: np.ndarray, array: Any, context: Any = None, return_scalar: Any = None) -> Any:
    if not is_subclassed(model):
        return bare(array)[()] if return_scalar and not np.ndim(array) else bare(array)
    return array if type(array) is type(model) else as_instance(trace, type(model), bare(array), model)


@lowers(np.ndarray.__new__, trigger="protocol")
def new_on_buffer(
    trace: Trace,
    cls: type,
    shape: Any,
    dtype: Any = float,
    buffer: Any = None,
    offset: int = 0,
    strides: Any = None,
    order: Any = None,
) -> Any:
    if trace_of(buffer) is None:
        return np.ndarray.__new__(cls, trace.plain(shape), dtype, buffer, trace.plain(offset), strides, order)
    array = trace.lift(bare(buffer))
    if array.dtype != dtype or offset or strides is not None or not array.flags.forc or array.size != np.prod(shape):
        trace.refuse("numpy.ndarray can take a traced array as its buffer only whole, and in its own type")
    return as_instance(trace, cls, array.ravel("K").reshape(shape, order=order or "C"))


def leaves(visit: Callable[[Any], Any], value: Any) -> Any:
    """With each foreign array replaced, also within lists and tuples."""
    if type(value) in (list, tuple):
        return type(value)(leaves(visit, item) for item in value) if is_foreign(value, 4) else value
    return visit(value) if is_foreign(value) else value
