"""Clipping and rounding."""

from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.numpy.selection import is_lazy
from sparsetrace.lowerings.numpy.ufuncs import deliver

_FINE_DECIMALS = 8  # steps that finite differences cannot see, and that only tidy a number or make it a key
_ROUNDS_INTEGERS_IN_PLACE = np.round(_integers := np.arange(2)) is _integers  # as older releases do


@lowers(np.clip)
@lowers(*private.CLIP_UFUNC, trigger="unwrapped")
def clip(
    trace: Trace,
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
    **options: Any,
) -> Any:
    clipped = (a if is_lazy(a) else trace.lift(a)).copy("K")
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        if bound is not None:
            clipped = ufunc(clipped, bound)
    if options:
        # These are a ufunc's keywords, so a ufunc that changes nothing can apply them.
        return np.positive(clipped, out=out, **options)
    return clipped if out is None and is_lazy(clipped) else deliver(trace, clipped, out)


@lowers(np.round, np.around)
def rounded(trace: Trace, a: Any, decimals: int = 0, out: Any = None) -> Any:
    array, scale = trace.lift(a), 10.0 ** abs(decimals)
    if array.kind == "i" and decimals >= 0:
        return deliver(trace, array if _ROUNDS_INTEGERS_IN_PLACE else array.copy("K"), out)
    result = np.rint(array * scale) / scale if decimals > 0 else np.rint(array / scale) * scale
    if decimals >= _FINE_DECIMALS and array.kind in "fc":
        result = _with_slope_of(trace, array, trace.lift(result))
    order = "K" if not decimals else "F" if array.flags.fnc else "C"
    return deliver(trace, trace.lift(result).astype(array.dtype, order, copy=False), out)


def _with_slope_of(trace: Trace, x: TracerArray, value: TracerArray) -> TracerArray:
    if x.kind == "c":
        return trace.complex(_with_slope_of(trace, x.real, value.real), _with_slope_of(trace, x.imag, value.imag))
    # Subtracted, so that a negative zero stays one.
    return trace.apply("subtract", value, trace.apply("displacement", trace.apply("negative", x)))
