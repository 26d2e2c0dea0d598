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
from sparsetrace.lowerings.numpy.selection import is_lazy, lazily
from sparsetrace.rules import UNKNOWN


@lowers(np.interp)
def interp(trace: Trace, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if is_lazy(x) and np.ndim(left) == np.ndim(right) == 0:
        return x.like(interp(trace, x.full, xp, fp, left, right, period))
    points: Any = trace.lift(x, "f")
    knots: Any = trace.lift(xp, "f")
    heights: Any = trace.lift(fp)
    np.interp(0, np.zeros(knots.shape), np.zeros(heights.shape))  # NumPy's complaints about shapes
    heights = heights if heights.kind == "c" else trace.lift(heights, "f")
    if period is not None:
        points, knots, left, right = points % abs(period), knots % abs(period), None, None
        order = np.argsort(knots)
        knots, heights = knots[order], heights[order]
        knots = np.concatenate([knots[-1:] - abs(period), knots, knots[:1] + abs(period)])
        heights = np.concatenate([heights[-1:], heights, heights[:1]])
    piece = np.maximum(piece_of(trace, knots, points) - 1, 0)
    # The last knot starts a piece of its own, so that its height is exact. That has the slope from inside the table.
    widths, rises = (
        np.append(steps, steps[-1:]) if len(steps) else np.full(1, level)
        for steps, level in ((np.diff(knots), 1.0), (np.diff(heights), 0.0))
    )
    share = trace.lift((points - knots[piece]) / widths[piece])
    inside = heights[piece] + keeping_zeros(trace, share * rises[piece], share)
    if trace.certainty(inside) < UNKNOWN and not np.isfinite(trace.values(inside)).all():
        inside = amended(
            trace, inside, partial(np.interp, xp=present(trace, knots), fp=present(trace, heights)), points
        )
    inside = np.where(points > knots[-1], heights[-1] if right is None else right, inside)
    return trace.result(trace.lift(np.where(points < knots[0], heights[0] if left is None else left, inside)))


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
