"""Calls with an array of another class among their arguments, dispatched by NumPy's own rules.

An argument that overrides ``__array_ufunc__`` or ``__array_function__`` is handed the call. Otherwise a ufunc works on
the bare numbers and ``__array_wrap__`` gets the result, and a function that is written in Python runs as it is.
"""

import inspect
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodDescriptorType
from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import bare, is_foreign, is_foreign_call, is_shell, trace_of, wraps_traced
from sparsetrace.frontend.values._values import Traced
from sparsetrace.frontend.values.foreign import overrides, unwrapped
from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.registry import LOWERINGS, lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.numpy.matrix import MATRICES, MatrixOfScalars, as_matrix
from sparsetrace.lowerings.numpy.records import is_records, on_records, refuse_records
from sparsetrace.lowerings.numpy.sources import by_source
from sparsetrace.lowerings.numpy.subclasses import (
    as_instance,
    derived_from,
    gives_view,
    is_subclassed,
    leaves,
    method_of_subclass,
)

Function = Callable[..., Any]
Arguments = Sequence[Any]
Keywords = dict[str, Any]

_DISPATCHER = type(np.sum)
_CONVERTERS = {np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.asfortranarray}
_TO_NUMBER: dict[Any, str] = {float: "__float__", int: "__int__", complex: "__complex__"}

# Each method of a ufunc: how many operands it has, and the names of the arguments that follow them.
_UFUNC_METHODS: dict[str, tuple[int, list[str]]] = {
    "reduce": (1, ["axis", "dtype", "out", "keepdims", "initial", "where"]),
    "accumulate": (1, ["axis", "dtype", "out"]),
    "reduceat": (2, ["axis", "dtype", "out"]),
    "outer": (2, []),
    "at": (3, []),
}

# Functions that end in compiled code, by the class that their result has.
_LIKE_FIRST = {*find(np, "empty_like zeros_like ones_like full_like"), *find(np.linalg, "inv pinv cholesky")}
_LIKE_HIGHEST = {np.dot, np.inner}
_BARE = {
    *find(np, "where einsum copyto putmask place interp convolve correlate vdot outer shape ndim size result_type"),
    *find(np, "can_cast shares_memory may_share_memory array_equal array2string array_str array_repr count_nonzero"),
    *find(np.linalg, "det slogdet norm eigvalsh"),
}
# Functions of linear algebra with several results, and the places of those that have the class.
_FACTORS: dict[Any, tuple[int, ...]] = {
    np.linalg.eig: (1,),
    np.linalg.eigh: (1,),
    np.linalg.lstsq: (0, 1),
    np.linalg.qr: (0, 1),
    np.linalg.svd: (0, 2),
}
_LIKE_SECOND = {np.linalg.solve, np.linalg.lstsq}
_OF_KNOWN_CLASS = {*_LIKE_FIRST, *_LIKE_SECOND, *_LIKE_HIGHEST, *_FACTORS, *_BARE, np.concatenate}


@lowers(is_foreign_call, trigger="protocol")
def dispatch(trace: Trace, function: Any, args: Arguments, kwargs: Keywords) -> Any:
    if args and is_records(args[0]):
        return on_records(trace, function, args, kwargs)
    if type(function) is _DISPATCHER and args and type(args[0]) in (list, tuple) and any(map(is_records, args[0])):
        refuse_records(trace, function)
    if type(function) is np.ufunc:
        outs = args[function.nin :]
        return _ufunc(trace, function, "__call__", args[: function.nin], kwargs | ({"out": outs} if outs else {}))
    if type(function) is _DISPATCHER:
        return _function(trace, function, args, kwargs)
    owner = function.__objclass__ if type(function) is MethodDescriptorType else None
    if owner is np.ufunc:
        count, names = _UFUNC_METHODS[function.__name__]
        named = dict(zip(names, args[1 + count :], strict=False))
        return _ufunc(trace, args[0], function.__name__, args[1 : 1 + count], named | kwargs)
    if function in _TAKE_THEM_AS_THEY_ARE:
        return trace.lower_plainly(function, args, kwargs)
    if owner is np.ndarray and is_foreign(args[0]):
        return method_of_subclass(trace, function.__name__, *args, **kwargs)
    if function is operator.setitem and is_subclassed(args[0]) and gives_view(args[0], args[1]):
        args = [args[0][args[1]], ..., args[2]]  # NumPy too writes through the subclass's own view
    if function in (operator.getitem, operator.setitem, operator.truth):
        result = trace.lower_plainly(function, leaves(_numbers, tuple(args)), {})
        return derived_from(trace, args[0], result)
    if function in _CONVERTERS:
        return _converted(trace, function, args, kwargs)
    if function in _TO_NUMBER or getattr(function, "__module__", None) in ("math", "cmath"):
        numbers = [_as_number(arg, _TO_NUMBER.get(function, "__float__")) for arg in args]
        return _call(trace, function, leaves(_numbers, numbers), kwargs)
    if trace_of([*args, *kwargs.values()]) is None and any(map(wraps_traced, _foreign_among(args))):
        return _call(trace, function, *_each(partial(_stripped, trace), args, kwargs))
    return trace.lower_plainly(function, *_each(_out_of_shell, args, kwargs))


def _call(trace: Trace, function: Function, args: Arguments, kwargs: Keywords) -> Any:
    if trace_of([*args, *kwargs.values()]) is None:
        return function(*args, **kwargs)
    if any(arg is private.NO_VALUE for arg in args):  # as an override passes on NumPy's own defaults
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        args, kwargs = args[:1], dict(list(given.items())[1:])
    return trace.lower_plainly(function, args, _given(kwargs))


def _given(options: Keywords) -> Keywords:
    return {name: value for name, value in options.items() if value is not private.NO_VALUE}


def _each(visit: Function, args: Arguments, kwargs: Keywords) -> tuple[Arguments, Keywords]:
    return leaves(visit, tuple(args)), {name: leaves(visit, value) for name, value in kwargs.items()}


def _out_of_shell(value: Any) -> Any:
    return bare(value) if type(value) is np.ndarray else value


def _numbers(value: Any) -> Any:
    """For a use in which NumPy itself takes no notice of the class."""
    if type(value) is MatrixOfScalars:
        return value.numbers()
    return unwrapped(value) if hasattr(type(value), "__array__") else value


def _stripped(trace: Trace, value: Any) -> Any:
    """For a use in which it may."""
    return bare(value) if type(value) is np.ndarray else trace.foreign.strip(trace, value)


def _foreign_among(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        if type(value) in (list, tuple):
            yield from _foreign_among(value) if is_foreign(value, 3) else ()
        elif is_foreign(value) and type(value) is not np.ndarray:
            yield value


def _have_their_say(trace: Trace, operands: list[Any]) -> bool:
    """False where the operands are to be stripped. One that holds traced values never is."""
    can_hold = trace.intercepting or all(type(each) in MATRICES for each in filter(is_subclassed, operands))
    if not operands or any(map(is_shell, operands)) or (can_hold and trace.foreign.defers()):
        return True
    return any(map(wraps_traced, operands))


def _overriding(operands: Iterable[Any], protocol: str) -> list[Any]:
    """One of each class that has the protocol: from left to right, but a subclass before its base."""
    ordered: list[Any] = []
    for operand in operands:
        if overrides(operand, protocol) and all(type(operand) is not type(other) for other in ordered):
            place = next((k for k, other in enumerate(ordered) if isinstance(operand, type(other))), len(ordered))
            ordered.insert(place, operand)
    return ordered


def _priority(value: Any) -> float:
    return float(getattr(value, "__array_priority__", 0.0))


# Ufuncs


def _ufunc(trace: Trace, ufunc: np.ufunc, method: str, inputs: Arguments, options: Keywords) -> Any:
    options = _given(options)
    out = options.pop("out", None)
    outs = tuple(out) if isinstance(out, list | tuple) else (out,)
    if any(each is not None and each is not ... for each in outs):
        options["out"] = outs
    operands = [each for each in (*inputs, *outs, options.get("where")) if is_foreign(each)]
    operands = [each for each in operands if type(each) is not np.ndarray]
    if not _have_their_say(trace, operands):
        return _on_numbers(trace, ufunc, method, *_each(_out_of_shell, inputs, options))
    overriding = _overriding(operands, "__array_ufunc__")
    for operand in overriding:
        if (result := operand.__array_ufunc__(ufunc, method, *inputs, **options)) is not NotImplemented:
            return result
    if overriding or any(getattr(operand, "__array_ufunc__", True) is None for operand in operands):
        raise TypeError(f"operand type(s) all returned NotImplemented from __array_ufunc__ for {name_of(ufunc)}")
    results = _on_numbers(trace, ufunc, method, *_each(_numbers, inputs, options))
    if method == "at":
        return None
    wrapper = _wrapper_among(inputs[: 1 if method == "reduceat" else None]) if options.get("subok", True) else None

    def wrapped(k: int, result: Any) -> Any:
        given = outs[k] if "out" in options else None
        model = wrapper if given is None else given
        if given is None and (out is ... or model is not None):
            result = as_instance(trace, np.ndarray, result)
        array = result if given is None else given
        if not is_foreign(model) or type(model) is np.ndarray:
            return array
        context = (ufunc, (*inputs, *options.get("out", ())), k) if method in ("__call__", "outer") else None
        return _wrap(trace, model, array, context, given is None and out is not ... and not array.ndim)

    return tuple(map(wrapped, range(ufunc.nout), results)) if type(results) is tuple else wrapped(0, results)


def _on_numbers(trace: Trace, ufunc: np.ufunc, method: str, inputs: Arguments, options: Keywords) -> Any:
    if len(options.get("out", ())) == 1:
        options = options | {"out": options["out"][0]}
    if trace_of([*inputs, *options.values()]) is None and not is_foreign_call(inputs, options):
        return getattr(ufunc, method)(*inputs, **options)
    if method == "__call__":
        return trace.lower_plainly(ufunc, inputs, options)
    return trace.lower_plainly(getattr(np.ufunc, method), (ufunc, *inputs), options)


def _wrapper_among(inputs: Arguments) -> Any:
    """The first input of the highest priority that has ``__array_wrap__``. A plain array has 0, and yields at that."""
    candidates = [each for each in inputs if is_foreign(each) and type(each) is not np.ndarray]
    best = max((each for each in candidates if hasattr(each, "__array_wrap__")), key=_priority, default=None)
    has_plain = any(isinstance(each, np.ndarray) and not is_subclassed(each) for each in inputs)
    return None if has_plain and _priority(best) < 0 else best


def _wrap(trace: Trace, model: Any, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
    """NumPy still takes the two older signatures."""
    if type(model) in MATRICES and not trace.intercepting:
        return as_matrix(array)
    code = getattr(model.__array_wrap__, "__code__", None)
    count = 3 if code is None or code.co_flags & inspect.CO_VARARGS else code.co_argcount - 1
    return model.__array_wrap__(*(array, context, return_scalar)[:count])


@lowers(np.ndarray.__array_ufunc__, trigger="unwrapped")
def default_ufunc(trace: Trace, _: np.ndarray, ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
    if _overriding([*inputs, *options.get("out", ()), options.get("where")], "__array_ufunc__"):
        return NotImplemented
    return getattr(ufunc, method)(*inputs, **options)


# Other functions


def _function(trace: Trace, function: Function, args: Arguments, kwargs: Keywords) -> Any:
    operands = list(_foreign_among([*args, *kwargs.values()]))
    if not operands or not _have_their_say(trace, operands):
        return trace.lower_plainly(function, *_each(_out_of_shell, args, kwargs))
    if not (overriding := _overriding(operands, "__array_function__")):
        return _implementation(function, trace, *args, **kwargs)
    types = [type(operand) for operand in operands if hasattr(operand, "__array_function__")]
    if any(isinstance(arg, np.ndarray) and not is_subclassed(arg) for arg in args):
        types.append(np.ndarray)
    for operand in overriding:
        result = operand.__array_function__(function, tuple(dict.fromkeys(types)), tuple(args), kwargs)
        if result is not NotImplemented:
            return result
    if np.ndarray in types and all(issubclass(cls, np.ndarray) for cls in types):
        return _implementation(function, trace, *args, **kwargs)
    raise TypeError(f"no implementation found for {name_of(function)!r} on types that implement __array_function__")


@lowers(np.ndarray.__array_function__, trigger="unwrapped")
def default_function(trace: Trace, _: Any, function: Function, types: Any, args: Arguments, kwargs: Keywords) -> Any:
    if not all(issubclass(cls, np.ndarray | Traced) for cls in types):
        return NotImplemented
    return _implementation(function, trace, *args, **kwargs)


def _implementation(function: Function, trace: Trace, /, *args: Any, **kwargs: Any) -> Any:
    """What the function does once no argument has taken the call."""
    if function in _OF_KNOWN_CLASS:
        result = _call(trace, function, *_each(_numbers, args, kwargs))
        if kwargs.get("out") is not None:
            return kwargs["out"]
        return _in_its_class(trace, function, result, args) if kwargs.get("subok", True) else result
    source = private.python_source(function)
    has_matrix = any(type(operand) in MATRICES for operand in _foreign_among(args))
    may_run = (trace.intercepting or has_matrix) and _source_heeds(function, args, kwargs)
    if isinstance(source, FunctionType) and may_run and (function not in LOWERINGS or trace.foreign.defers()):
        result = source(*args, **kwargs)
        return result.view(MatrixOfScalars) if not trace.intercepting and _has_objects(result) else result
    return _call(trace, function, *_each(partial(_stripped, trace), args, kwargs))


def _has_objects(value: Any) -> bool:
    return type(value) is np.matrix and value.dtype == object


# An override may call what stands behind the dispatch. Where that is written in Python, it traces as it is.
for _public in find(np, "concatenate dot inner vdot where copyto putmask empty_like bincount result_type"):
    if type(_compiled := private.python_source(_public)) is BuiltinFunctionType:
        lowers(_compiled, trigger="unwrapped")(partial(_implementation, _public))


def _source_heeds(function: Function, args: Arguments, kwargs: Keywords) -> bool:
    """Whether the function's Python source makes more of these arguments than their numbers."""
    if function.__module__ in ("numpy.linalg", "numpy.fft") and function is not np.linalg.matrix_power:
        return function not in LOWERINGS or getattr(LOWERINGS[function].compute, "func", None) is by_source
    operands = list(_foreign_among([*args, *kwargs.values()]))
    name = {"amax": "max", "amin": "min", "around": "round"}.get(function.__name__, function.__name__)
    if hasattr(np.ndarray, name):
        # It calls the method of that name, and a traced array's would lead back here.
        subject = args[function is np.compress] if len(args) > (function is np.compress) else None
        return any(subject is operand for operand in operands) and (hasattr(subject, name) or name == "ravel")
    return any(map(is_subclassed, operands)) or function not in LOWERINGS


def _in_its_class(trace: Trace, function: Function, result: Any, args: Arguments) -> Any:
    if function is np.concatenate:
        model: Any = max(filter(is_subclassed, args[0]), key=_priority, default=None)
        return as_instance(trace, type(model), result) if _priority(model) > 0 else result
    if function in _LIKE_HIGHEST:
        return derived_from(trace, max(args[:2], key=lambda arg: _priority(arg) if is_subclassed(arg) else 0), result)
    place = int(function in _LIKE_SECOND)
    if function in _BARE or len(args) <= place or not is_subclassed(model := args[place]):
        return result
    if isinstance(result, tuple):
        parts = [_wrap(trace, model, part) if k in _FACTORS[function] else part for k, part in enumerate(result)]
        return tuple(parts) if type(result) is tuple else type(result)(*parts)
    if function.__module__ == "numpy.linalg":
        return result if function is np.linalg.svd else _wrap(trace, model, result)
    return derived_from(trace, model, trace.lift(result) if result.dtype.kind in "fc" else result)


_TAKE_THEM_AS_THEY_ARE = {
    *find(np.ndarray, "__array_ufunc__ __array_function__ __array_wrap__ __getattribute__"),
    *(function for function, how in LOWERINGS.items() if getattr(how.compute, "func", None) is _implementation),
}


# Conversions


def _converted(trace: Trace, function: Function, args: Arguments, kwargs: Keywords) -> Any:
    source = args[0] if args else kwargs.pop("a" if "a" in kwargs else "object")
    if type(source) in (list, tuple):
        # NumPy takes an item without axes for a number.
        numbers = leaves(lambda item: _numbers(item if np.ndim(item) else _as_number(item, "__float__")), source)
    else:
        numbers = leaves(_numbers, source)
    result = _call(trace, function, (numbers, *args[1:]), kwargs)
    keeps_class = function is np.asanyarray or kwargs.get("subok", False)
    if issubclass(type(source), np.ndarray) and result is numbers and (keeps_class or type(source) is np.ndarray):
        return source
    return derived_from(trace, source, result) if keeps_class else result


def _as_number(value: Any, method: str) -> Any:
    """By the class's own method, if it is written in Python: ``float`` itself would insist on a plain result."""
    has_own = is_foreign(value) and type(getattr(type(value), method, None)) is FunctionType
    return getattr(value, method)() if has_own else value
