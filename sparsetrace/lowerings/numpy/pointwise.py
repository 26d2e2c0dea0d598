"""Elementwise functions that are not ufuncs, and comparisons of whole arrays."""

from typing import Any

import numpy as np

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.layout import in_order_of
from sparsetrace.lowerings.numpy.complex_math import note_cut, note_test_for_nan
from sparsetrace.lowerings.numpy.protocols import as_answer
from sparsetrace.lowerings.numpy.sources import by_source
from sparsetrace.lowerings.numpy.ufuncs import deliver
from sparsetrace.lowerings.numpy.where import choose_between

_LARGEST = np.finfo(float).max
_SINC_SERIES = [1 / 362880, -1 / 5040, 1 / 120, -1 / 6, 1]
_SINC_SERIES_RANGE = 0.1


@lowers(np.nan_to_num)
def nan_to_num(trace: Trace, x: Any, copy: Any = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    array = trace.lift(x).copy("K") if copy else trace.lift(x)
    if array.kind == "c":
        note_test_for_nan(trace)
    above, below = _LARGEST if posinf is None else posinf, -_LARGEST if neginf is None else neginf
    for part in {"c": (array.real, array.imag), "f": (array,)}.get(array.kind, ()):
        stand_in = np.where(np.isnan(part), nan, np.where(np.isinf(np.maximum(part, 0)), above, below))
        part[...] = choose_between(trace, np.isfinite(part), part, stand_in)
    return trace.result(array)


@lowers(np.isposinf)
def isposinf(trace: Trace, x: Any, out: Any = None) -> Any:
    return deliver(trace, np.isinf(np.maximum(x, 0)), out)


@lowers(np.isneginf)
def isneginf(trace: Trace, x: Any, out: Any = None) -> Any:
    return deliver(trace, np.isinf(np.minimum(x, 0)), out)


@lowers(np.fix)
def fix(trace: Trace, x: Any, out: Any = None) -> Any:
    return np.trunc(x, out=out)


@lowers(np.angle)
def angle(trace: Trace, z: Any, deg: bool = False) -> Any:
    array = trace.lift(z)
    if array.kind == "c":
        note_cut(trace, array)
    radians = np.arctan2(array.imag, array.real) if array.kind == "c" else np.pi * np.signbit(array)
    return np.degrees(radians) if deg else radians


@lowers(np.sinc)
def sinc(trace: Trace, x: Any) -> Any:
    # Near zero the quotient's derivatives cancel badly, and at zero they are undefined.
    arc = np.pi * trace.lift(x)
    near = abs(arc) < _SINC_SERIES_RANGE
    return np.where(near, in_order_of(arc, np.polyval(_SINC_SERIES, arc**2)), np.sin(arc) / arc)[()]


@lowers(np.unwrap)
def unwrap(trace: Trace, p: Any, *args: Any, **kwargs: Any) -> Any:
    # The whole turns that are added have no derivative.
    if (angles := trace.lift(p)).kind == "i":
        return by_source(np.unwrap, trace, angles, *args, **kwargs)
    angles = trace.lift(angles, "f")
    frozen = trace.apply("stop_gradient", angles)
    unwrapped = by_source(np.unwrap, trace, frozen, *args, **kwargs)
    return in_order_of(angles, unwrapped + trace.apply("displacement", angles))


@lowers(np.isclose)
def isclose(trace: Trace, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = trace.lift(a), trace.lift(b)
    distance = abs(a * 1.0 - b)
    close = (distance <= atol + rtol * abs(b)) & np.isfinite(b)
    # Equality is a test of its own, for infinities, and so that a cache of the last x meets a tie and hides nothing.
    close = close | (a == b)
    if equal_nan:
        close |= np.isnan(a) & np.isnan(b)
    return close


@lowers(np.allclose)
def allclose(trace: Trace, a: Any, b: Any, *args: Any, **kwargs: Any) -> Any:
    if trace.order and trace.values(equal := np.all(trace.lift(a) == b)):
        trace.pinned(equal)
        return as_answer(trace, equal)  # a derivative is about the points nearby, where such a cache is passed by
    return as_answer(trace, np.all(isclose(trace, a, b, *args, **kwargs)))


@lowers(np.array_equal)
def array_equal(trace: Trace, a1: Any, a2: Any, equal_nan: bool = False) -> Any:
    if a1 is None or a2 is None or np.shape(a1) != np.shape(a2):
        return False
    a, b = trace.lift(a1), trace.lift(a2)
    return as_answer(trace, np.all((a == b) | (np.isnan(a) & np.isnan(b)) if equal_nan else a == b))
