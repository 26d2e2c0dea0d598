"""Evaluates piecewise polynomials."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from math import perm
from operator import add
from typing import Any

import numpy as np

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import keeping_zeros
from sparsetrace.lowerings.common.parts import as_own_call
from sparsetrace.lowerings.numpy.ordering import piece_of
from sparsetrace.lowerings.numpy.pieces import entries_at


def per_point(factor: Any, values: Any) -> Any:
    """A number for each point, with axes added so that it broadcasts against the values at the points."""
    return np.reshape(factor, np.shape(factor) + (1,) * (np.ndim(values) - np.ndim(factor)))


def _piece(trace: Trace, breaks: Any, x: Any, degree: int) -> Any:
    return piece_of(trace, breaks, x) if degree > 0 else np.searchsorted(breaks, x, "right")


@as_own_call
def power_series(trace: Trace, breaks: Any, coefficients: Any, x: Any, nu: int) -> TracerArray:
    """A derivative, at flat points, of the polynomials ``coefficients[:, piece]`` in ``x - breaks[piece]``."""
    sign = 1 if breaks[-1] >= breaks[0] else -1
    piece = _piece(trace, sign * breaks[1:-1], sign * x, len(coefficients) - 1 - nu)
    total = trace.lift(np.zeros(x.shape + coefficients.shape[2:], coefficients.dtype))
    offset = per_point(x - entries_at(trace, breaks[:-1], piece), total)
    for power, row in zip(range(len(coefficients) - 1, nu - 1, -1), coefficients, strict=False):
        total = keeping_zeros(trace, keeping_zeros(trace, total * offset, total), offset)
        if not trace.constant_zeros(row).all():
            total = total + perm(power, nu) * entries_at(trace, row, piece)
    return total


def b_splines(trace: Trace, knots: Any, degree: int, x: Any, nu: int, first: Any = None) -> tuple[Any, list[Any]]:
    """Each point's first B-spline that does not vanish, and the values of it and the next ones (de Boor)."""
    pieces = len(knots) - 2 * degree - 1
    if first is None:
        first = _piece(trace, knots[degree + 1 : degree + pieces], x, degree - nu)
    near = {k: entries_at(trace, knots[degree + k :][:pieces], first) for k in range(1 - degree, degree + 1)}
    values: list[Any] = [np.full(len(x), float(nu <= degree))]
    # A spare knot at an end leaves an empty piece, on which SciPy's splines are zero.
    has_empty_end = trace_of(knots) is not None or (np.diff(knots[degree : degree + pieces + 1])[[0, -1]] == 0).any()
    for order in range(1, degree + 1):
        lower, values = values, [0.0]
        for k, value in enumerate(lower, 1):
            left, right = near[k - order], near[k]
            share = value / (right - left)
            if has_empty_end:
                share = np.where(right == left, 0.0, share)
            falling, rising = (right - x, x - left) if order <= degree - nu else (-order, order)
            values[-1:] = values[-1] + share * falling, share * rising
    return first, values


@as_own_call
def tensor_spline(
    trace: Trace, knots: Sequence[Any], degrees: Sequence[int], coefficients: Any, points: Sequence[Any], nus: Any
) -> TracerArray:
    """A derivative of a product of B-splines. ``points`` holds a flat array for each axis."""
    firsts, bases = zip(*map(partial(b_splines, trace), knots, degrees, points, nus), strict=True)
    used = coefficients[*(slice(len(axis) - degree - 1) for axis, degree in zip(knots, degrees, strict=True))]
    total: Any = 0.0
    for shifts in product(*(range(degree + 1) for degree in degrees)):
        term = entries_at(trace, used, *map(add, firsts, shifts))
        for basis, shift in zip(bases, shifts, strict=True):
            weight = per_point(basis[shift], term)
            term = keeping_zeros(trace, term * weight, weight)
        total = total + term
    return total
