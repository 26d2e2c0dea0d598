"""Python's builtins, and the ``math`` and ``cmath`` modules."""

import cmath
import functools
import math
import operator
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsetrace.frontend._values import TracerScalar, as_builtin
from sparsetrace.frontend.handlers import raise_where
from sparsetrace.frontend.interception._adoption import trace_of
from sparsetrace.frontend.interception.hooks import CALLED_INSTANCES, READS_ITERATOR, SCALAR_RULES
from sparsetrace.frontend.lowerings.joins import is_open
from sparsetrace.frontend.lowerings.protocols import as_answer, only_item
from sparsetrace.frontend.registry import LOWERINGS, lowers
from sparsetrace.frontend.trace import Trace
from sparsetrace.rules import UNKNOWN


@lowers(float)
def to_float(trace: Trace, value: Any) -> Any:
    return _number(trace, value, "f")


@lowers(int)
def to_int(trace: Trace, value: Any) -> Any:
    whole = _number(trace, value, "i")
    return whole if is_open(trace, whole) else int(trace.plain(whole))


@lowers(complex)
def to_complex(trace: Trace, real: Any = 0, imag: Any = 0) -> Any:
    real, imag = only_item(trace, real), only_item(trace, imag)
    return as_builtin(
        trace.result(trace.lift(real + 1j * imag if "c" in (real.kind, imag.kind) else trace.complex(real, imag)))
    )


def _number(trace: Trace, value: Any, kind: str) -> Any:
    if type(value) is TracerScalar and value.kind == kind:
        return as_builtin(value)
    if isinstance(value, list | tuple):
        raise TypeError(f"the argument must be a real number, not {type(value).__name__!r}")
    number = only_item(trace, value)
    if number.kind == "c" and kind != "c" and getattr(value, "builtin", False):
        raise TypeError("the argument must be a real number, not 'complex'")
    return as_builtin(trace.result(trace.lift(number, kind)))


@lowers("__getitem__")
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


@lowers("__operator__")
def check_operator(trace: Trace, name: str, left: Any, right: Any) -> None:
    """Python's own numbers raise where NumPy's give infinity, and the model may count on that."""
    if name in ("divide", "floor_divide", "remainder", "divmod"):
        raise_where(trace, lambda: right == 0, ZeroDivisionError("division by zero"))
    elif name == "power":
        if trace_of(right) is not None or right.real < 0:
            raise_where(trace, lambda: (left == 0) & (right.real < 0), ZeroDivisionError("0.0 to a negative power"))
        raise_where(trace, lambda: np.isinf(np.power(left, right * 1.0)), OverflowError("result too large"))


@lowers(round)
def rounded(trace: Trace, value: Any, digits: int | None) -> Any:
    return to_int(trace, np.rint(value)) if digits is None else np.round(value, digits)


def _extreme(ufunc: np.ufunc, beats: Any, trace: Trace, *items: Any, key: Any = None, default: Any = None) -> Any:
    """``max`` and ``min`` join their candidates, unless a key or the items themselves call for comparisons."""
    candidates = list(items[0] if len(items) == 1 else items)
    if not candidates:
        if default is None:
            raise ValueError("the iterable argument is empty")
        return default
    if key is None and all(isinstance(item, int | float | np.number | np.ndarray) for item in candidates):
        if any(np.size(item) != 1 for item in candidates) and len(candidates) > 1:
            raise ValueError("The truth value of an array with more than one element is ambiguous")
        return reduce(ufunc, candidates)
    ranks = candidates if key is None else [key(item) for item in candidates]
    best = 0
    for k in range(1, len(ranks)):
        if beats(ranks[k], ranks[best]):
            best = k
    return candidates[best]


# Python keeps its first candidate against a later NaN, as in `max(0, v)`.
lowers(max)(partial(_extreme, np.fmax, lambda a, b: a > b))
lowers(min)(partial(_extreme, np.fmin, lambda a, b: a < b))
READS_ITERATOR.update([max, min, math.fsum])


def _log(value: Any, base: Any = None) -> Any:
    return np.log(value) if base is None else np.log(value) / np.log(base)


def _isclose(a: Any, b: Any, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return (a == b) | (abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol))


def _by_rule(rule: str) -> Callable[[Any], Any]:
    return lambda value: value.context.result(value.context.apply(rule, value))


def _by_scipy(name: str) -> Callable[[Any], Any]:
    def compute(value: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return compute


_ARCS = {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_SHARED = {name: getattr(np, name) for name in "exp sqrt log10 sin cos tan sinh cosh tanh isnan isinf isfinite".split()}
_COMMON = {**_ARCS, **_SHARED, "log": _log, "isclose": _isclose}
_MATH: dict[str, Callable[..., Any]] = {
    **_COMMON,
    **{
        name: getattr(np, name)
        for name in "exp2 expm1 log2 log1p cbrt fabs fmod copysign degrees radians modf nextafter".split()
    },
    "atan2": np.arctan2,
    "pow": np.power,
    "erf": _by_rule("erf"),
    "erfc": _by_rule("erfc"),
    "gamma": _by_scipy("gamma"),
    "lgamma": _by_scipy("gammaln"),
    "hypot": lambda *sides: reduce(np.hypot, sides[1:], abs(sides[0])),
    "remainder": lambda a, b: a - np.rint(a / b) * b,
    "frexp": np.frexp,
    "ldexp": lambda a, exponent: a * 2.0**exponent,
}
_CMATH: dict[str, Callable[..., Any]] = {
    **_COMMON,
    "phase": lambda z: np.arctan2(z.imag, z.real),
    "polar": lambda z: (abs(z), np.arctan2(z.imag, z.real)),
    "rect": lambda size, angle: size * np.exp(1j * angle),
}


def _math(function: Any, compute: Callable[..., Any], kind: str, trace: Trace, *args: Any, **kwargs: Any) -> Any:
    numbers = [_number(trace, arg, kind) for arg in args]
    if trace_of(numbers) is None:
        return function(*numbers, **kwargs)
    result = compute(*numbers, **kwargs)
    if type(result) is tuple:
        return tuple(map(as_builtin, result))
    # math raises where NumPy returns NaN or infinity, and the model may count on that.
    if type(result) is TracerScalar and result.kind == "f":
        if trace.engine.certainty(result.cell) == UNKNOWN:
            for error in _MATH_ERRORS.get(function.__name__, ()):
                failed = np.isnan if error is ValueError else np.isinf
                raise_where(trace, partial(failed, result), error("math domain or range error"))
        elif not math.isfinite(trace.engine.value(result.cell)):
            function(*(trace.pinned(number).item() for number in numbers), **kwargs)
    return as_answer(trace, result) if getattr(result, "kind", None) == "b" else as_builtin(result)


_MATH_ERRORS: dict[str, list[type[Exception]]] = {
    **{name: [ValueError] for name in ("sqrt", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh")},
    **{name: [OverflowError] for name in ("exp", "exp2", "expm1", "sinh", "cosh", "gamma")},
    "pow": [ValueError, OverflowError],
}

for _module, _functions in ((math, _MATH), (cmath, _CMATH)):
    for _name, _compute in _functions.items():
        _function, _kind = getattr(_module, _name), "f" if _module is math or _name == "rect" else "c"
        LOWERINGS[_function] = partial(_math, _function, _compute, _kind)
        if _module is math and isinstance(_compute, np.ufunc):
            SCALAR_RULES[_function] = _compute.__name__
SCALAR_RULES.update({math.log: "log", max: "fmax", min: "fmin"})


@lowers(math.fsum)
def fsum(trace: Trace, terms: Any) -> Any:
    return as_builtin(np.sum(trace.lift(terms, "f")))


@lowers(math.dist)
def dist(trace: Trace, p: Any, q: Any) -> Any:
    return math.hypot(*(a - b for a, b in zip(p, q, strict=True)))


_CachedFunction = type(functools.cache(abs))
CALLED_INSTANCES.add(_CachedFunction)


@lowers(_CachedFunction)
def uncached(trace: Trace, cached: Any, *args: Any, **kwargs: Any) -> Any:
    return cached.__wrapped__(*args, **kwargs)


_CONVERSION = re.compile(r"%(\([^)]*\))?([-+ #0]*\d*(?:\.\d*)?)[hlL]?([a-zA-Z%])")


@lowers("__mod__")
def percent_format(trace: Trace, template: str, values: Any) -> str:
    """``"%f" % value`` would ask for a plain float, so a traced value is shown as ``%s`` would show it."""
    remaining = iter(values if type(values) is tuple else [values])

    def convert(match: re.Match[str]) -> str:
        if match[3] == "%":
            return "%"
        value = values[match[1][1:-1]] if match[1] else next(remaining, None)
        return str(value) if trace_of(value) is not None else f"%{match[2]}{match[3]}" % (value,)

    return _CONVERSION.sub(convert, template)
