"""Compiled functions that are known by their values and their slopes, real or holomorphic."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_constant, opaque, pooled, present
from sparsetrace.lowerings.common.taylor import mark_poles, with_value

Formula = Callable[..., Any]


def displacement(trace: Trace, x: Any) -> TracerArray:
    """Zero at this point, with the derivatives of x."""
    x = trace.lift(x)
    if x.kind == "c":
        return trace.complex(displacement(trace, x.real), displacement(trace, x.imag))
    return trace.apply("displacement", x)


def each_of(trace: Trace, operands: Sequence[Any]) -> TracerArray:
    """A real array that depends, element by element, on all of these."""
    return trace.lift(sum(pooled(trace, trace.lift(operand)[None], 0)[0, ...] * 1.0 for operand in operands))


def underivable(trace: Trace, pool: Any, values: Any, reason: str) -> TracerArray:
    """As ``opaque``, and refused if f's outputs need its derivatives."""
    result = opaque(trace, pool, values)
    if trace.order and not is_constant(trace, pool):
        trace.refuse_if_used(result, reason)
    return result


def expansion(trace: Trace, z: Any, derivative: Callable[[np.ndarray, int], Any]) -> TracerArray:
    """A function of one operand, where ``derivative(z, order)`` works on plain numbers."""
    here = present(trace, z, fill=1)
    with np.errstate(all="ignore"):
        value = np.asarray(derivative(here, 0))
        mark_poles(trace, trace.lift(z), np.isinf(value))
        if not trace.order:
            return opaque(trace, each_of(trace, [z]), value)
        step = displacement(trace, z)
        slope = derivative(here, 1) if trace.order == 1 else derivative(here, 1) + step * (derivative(here, 2) / 2)
        return with_value(trace, step * slope, value)


def by_slopes(trace: Trace, name: str, function: Formula, slopes: Sequence[Formula | None], *operands: Any) -> Any:
    """An elementwise function with a formula for its slope by each operand, or None. It may have several results.

    The trapezoidal rule along the step is exact to second order, so the formulas are traced, to first order, and no
    second derivative is written out. They may call the function itself.
    """
    arrays = [trace.lift(operand) for operand in operands]
    here = [present(trace, array, fill=1) for array in arrays]
    moving = [k for k, array in enumerate(arrays) if array.kind in "fc" and not is_constant(trace, array)]
    with np.errstate(all="ignore"):
        found = function(*here)
        values = np.asarray(found)
        for k in moving:
            mark_poles(trace, arrays[k], np.isinf(values))
        if not trace.order or not moving:
            result = opaque(trace, each_of(trace, arrays), values)
        elif lacking := [k + 1 for k in moving if slopes[k] is None]:
            reason = f"{name} has no rule for its derivative" + f" by argument {lacking[0]}" * any(slopes)
            result = underivable(trace, each_of(trace, arrays), values, reason)
        else:
            live = [array if k in moving else here[k] for k, array in enumerate(arrays)]
            means = {k: _mean_slope(trace, slopes[k], here, live) for k in moving}
            model = trace.lift(sum(displacement(trace, arrays[k]) * mean for k, mean in means.items()))
            result = with_value(trace, trace.lift(model, "c") if values.dtype.kind == "c" else model, values)
            for k, mean in means.items():
                mark_poles(trace, arrays[k], np.isinf(trace.values(mean)))
            is_lost = np.isnan(sum(map(trace.values, means.values())))
            _refuse_where(trace, name, result, is_lost & np.isfinite(values), each_of(trace, arrays))
    return tuple(result[k, ...] for k in range(len(found))) if isinstance(found, tuple) else result


def _mean_slope(trace: Trace, slope: Any, here: Sequence[Any], live: Sequence[Any]) -> Any:
    def at(operands: Sequence[Any]) -> Any:
        found = slope(*operands)
        return np.stack(np.broadcast_arrays(*found)) if isinstance(found, tuple) else found

    if trace.order == 1:
        return at(here)
    with _to_first_order(trace):
        return (at(here) + at(live)) / 2


@contextmanager
def _to_first_order(trace: Trace) -> Iterator[None]:
    order, trace.order = trace.order, 1
    try:
        yield
    finally:
        trace.order = order


def by_model(trace: Trace, name: str, function: Formula, model: Formula, *operands: Any) -> Any:
    """An elementwise function with the derivatives of ``model(trace, *operands)``, which is right near this point.

    Where the model does not even give the function's value, it has left its domain, and the derivatives are refused.
    """
    arrays = [trace.lift(operand) for operand in operands]
    pool = each_of(trace, arrays)
    with np.errstate(all="ignore"):
        found = function(*(present(trace, array, fill=1) for array in arrays))
        values = np.asarray(found)
        mark_poles(trace, pool, np.isinf(values))
        if not trace.order or is_constant(trace, pool):
            result = opaque(trace, pool, values)
        elif values.dtype.kind == "c":
            result = underivable(trace, pool, values, f"{name} has no rule for its derivatives at complex values")
        else:
            modelled = trace.lift(model(trace, *(np.broadcast_to(trace.lift(a, "f"), pool.shape) for a in arrays)))
            result = with_value(trace, modelled, values)
            is_off = ~np.isclose(trace.values(modelled), values, 1e-6, 1e-12)
            _refuse_where(trace, name, result, is_off & np.isfinite(values), pool)
    return tuple(result[k, ...] for k in range(len(found))) if isinstance(found, tuple) else result


def _refuse_where(trace: Trace, name: str, result: TracerArray, where: np.ndarray, pool: TracerArray) -> None:
    if where.any():
        reason = f"{name} has no rule for its derivatives at these values"
        result[where] = underivable(
            trace, np.broadcast_to(pool, where.shape)[where], trace.values(result)[where], reason
        )
