"""Interpolation and polynomials."""

from functools import partial
from typing import Any

import numpy as np

from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import keeping_zeros, present
from sparsetrace.lowerings.common.layout import memory_of
from sparsetrace.lowerings.common.taylor import amended
from sparsetrace.lowerings.numpy.ordering import piece_of
from sparsetrace.lowerings.numpy.pieces import entries_at
from sparsetrace.lowerings.numpy.selection import is_lazy, lazily


@lowers(np.interp)
def interp(trace: Trace, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if is_lazy(x) and np.ndim(left) == np.ndim(right) == 0:
        return x.like(interp(trace, x.full, xp, fp, left, right, period))
    points: Any = trace.lift(x, "f")
    knots, heights = _column(trace, xp).real, _column(trace, fp)
    np.interp(0, np.zeros(knots.shape), np.zeros(heights.shape))  # NumPy's complaints about shapes
    if period is not None:
        points, knots, left, right = points % abs(period), knots % abs(period), None, None
        order = np.argsort(knots)
        knots, heights = knots[order], entries_at(trace, heights, order)
        knots = np.concatenate([knots[-1:] - abs(period), knots, knots[:1] + abs(period)])
        heights = np.concatenate([heights[-1:], heights, heights[:1]])
    inside = _on_lines(trace, points, knots, heights)
    inside = np.where(points < knots[0], heights[0] if left is None else left, inside)
    return trace.result(trace.lift(np.where(points > knots[-1], heights[-1] if right is None else right, inside)))


@np.errstate(all="ignore")  # `np.interp` raises no floating-point error
def _on_lines(trace: Trace, points: Any, knots: Any, heights: Any) -> Any:
    """The last knot starts a piece of its own, so that its height is exact. That has the slope from inside."""
    columns = knots, _steps(knots, 1.0), heights, _steps(heights, 0.0)
    piece = piece_of(trace, knots[1:], points)
    start, width, height, rise = (entries_at(trace, column, piece) for column in columns)
    share = trace.lift((points - start) / width)
    values = height + keeping_zeros(trace, share * rise, share)
    if present(trace, np.isfinite(values), True).all():
        return values
    return amended(trace, values, partial(np.interp, xp=present(trace, knots), fp=present(trace, heights)), points)


def _column(trace: Trace, values: Any) -> Any:
    """Of floats or complex numbers. Plain floats stay off the tape."""
    column = trace.operand(values)
    if type(column) is np.ndarray and column.dtype.kind != "c":
        return column.astype(float, copy=False)
    return trace.lift(column, "c" if column.dtype.kind == "c" else "f")


def _steps(column: Any, level: float) -> Any:
    steps = column[1:] - column[:-1]
    return np.concatenate([steps, steps[-1:]]) if len(steps) else np.full(1, level)


def _horner(trace: Trace, coefficients: Any, x: Any) -> Any:
    """Highest power first. NumPy starts from ``0 * x``, which would count as one more power."""
    if (selected := lazily(trace, lambda full: _horner(trace, coefficients, full), x)) is not None:
        return selected
    x = trace.operand(x)
    total = np.zeros_like(memory_of(x), x.dtype) + (coefficients[0] if len(coefficients) else 0)
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@lowers(np.polyval)
def polyval(trace: Trace, p: Any, x: Any) -> Any:
    coefficients = trace.operand(p)
    return _horner(trace, coefficients, x if coefficients.ndim == 1 else trace.operand(x))


@lowers(np.polynomial.polynomial.polyval)
def power_series(trace: Trace, x: Any, c: Any, tensor: bool = True) -> Any:
    coefficients = np.atleast_1d(trace.operand(c))[::-1] + 0.0
    if coefficients.ndim > 1:
        x = trace.operand(x)
        coefficients = coefficients.reshape(coefficients.shape + (1,) * (x.ndim if tensor else 0))
    return _horner(trace, coefficients, x)
