"""Python's builtin functions, and its cache."""

import functools
from functools import partial, reduce
from typing import Any

import numpy as np

from sparsetrace.frontend.values._values import TracerScalar, as_builtin
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_open
from sparsetrace.lowerings.numpy.protocols import only_item


@lowers(float)
def to_float(trace: Trace, value: Any) -> Any:
    return as_number(trace, value, "f")


@lowers(int)
def to_int(trace: Trace, value: Any) -> Any:
    whole = as_number(trace, value, "i")
    # By way of a float, since Python's integers go beyond 64 bits.
    return whole if is_open(trace, whole) else int(trace.pinned(trace.lift(whole, "f")))


@lowers(complex)
def to_complex(trace: Trace, real: Any = 0, imag: Any = 0) -> Any:
    real, imag = only_item(trace, real), only_item(trace, imag)
    return as_builtin(
        trace.result(trace.lift(real + 1j * imag if "c" in (real.kind, imag.kind) else trace.complex(real, imag)))
    )


def as_number(trace: Trace, value: Any, kind: str) -> Any:
    if type(value) is TracerScalar and value.kind == kind:
        return as_builtin(value)
    if isinstance(value, list | tuple):
        raise TypeError(f"the argument must be a real number, not {type(value).__name__!r}")
    number = only_item(trace, value)
    if number.kind == "c" and kind != "c" and getattr(value, "builtin", False):
        raise TypeError("the argument must be a real number, not 'complex'")
    return as_builtin(trace.result(trace.lift(number, kind)))


@lowers(round, trigger="protocol")
def rounded(trace: Trace, value: Any, digits: int | None) -> Any:
    return to_int(trace, np.rint(value)) if digits is None else np.round(value, digits)


def _extreme(is_max: bool, trace: Trace, *items: Any, key: Any = None, **default: Any) -> Any:
    """``max`` and ``min`` join their candidates, unless a key or the items themselves call for comparisons."""
    choose, join = (max, np.maximum) if is_max else (min, np.minimum)
    if default.keys() - {"default"} or (default and len(items) > 1):
        return choose(0, 0, **default)  # Python's own complaint
    candidates = iter(items[0] if len(items) == 1 else items)
    if key is None:
        listed = list(candidates)
        if listed and all(isinstance(item, int | float | np.number | np.ndarray) for item in listed):
            if any(np.size(item) != 1 for item in listed) and len(listed) > 1:
                raise ValueError("The truth value of an array with more than one element is ambiguous")
            # Python keeps a first NaN, and passes over a later one.
            return reduce(join, [listed[0], *(_without_nan(item, is_max) for item in listed[1:])])
        candidates = iter(listed)
    best: list[Any] = []
    for item in candidates:
        rank = item if key is None else key(item)
        if not best or (rank > best[1] if is_max else rank < best[1]):
            best = [item, rank]
    return best[0] if best else default["default"] if default else choose(())


def _without_nan(item: Any, is_max: bool) -> Any:
    if not isinstance(item, float) and (isinstance(item, int) or item.dtype.kind != "f"):
        return item
    return np.fmax(item, -np.inf) if is_max else np.fmin(item, np.inf)


lowers(max, trigger="iterator", rule="maximum")(partial(_extreme, True))
lowers(min, trigger="iterator", rule="minimum")(partial(_extreme, False))


@lowers(type(functools.cache(abs)), trigger="instance")
def uncached(trace: Trace, cached: Any, *args: Any, **kwargs: Any) -> Any:
    return cached.__wrapped__(*args, **kwargs)
