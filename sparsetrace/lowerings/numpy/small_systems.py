"""Gaussian elimination that chooses its pivots on the tape, which so serves any matrix that is far from singular."""

from typing import Any

import numpy as np

from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.numpy.where import choose_between

_MOST_UNKNOWNS = 8
_SMALLEST_PIVOT = 1e-5  # as a share of its column
# A row must beat the pivot's by this factor and this term. Entries of equal size, or two zeros, would otherwise tie.
_ADVANTAGE, _TINY = 1.0371, 1e-290


@np.errstate(all="ignore")  # a zero pivot is no floating-point error of f's
def eliminated(trace: Trace, a: TracerArray, b: TracerArray) -> TracerArray | None:
    """The solutions of a stack of real systems. None if they are too large, or one is nearly singular."""
    if (n := a.shape[-1]) > _MOST_UNKNOWNS:
        return None
    rest: Any = a.like(np.concatenate([a.cells, b.cells], -1))
    pivot_rows = []
    for _ in range(n):
        pivot_rows.append(row := _with_pivot_first(trace, rest)[..., 0, :])
        rest = rest[..., 1:, 1:] - rest[..., 1:, :1] / row[..., None, :1] * row[..., None, 1:]
    pivots = _size(trace, a.like(np.stack([row.cells[..., 0] for row in pivot_rows], -1)))
    if not trace.pinned(pivots > _SMALLEST_PIVOT * _size(trace, a).sum(-2) + _TINY).all():
        return None
    x: Any = b.copy()
    for k, row in reversed(list(enumerate(pivot_rows))):
        right = row[..., n - k :]
        for j in range(k + 1, n):
            right = right - row[..., j - k, None] * x[..., j, :]
        x[..., k, :] = right / row[..., :1]
    return x


def _with_pivot_first(trace: Trace, rows: Any) -> Any:
    """Swaps them in place."""
    for k in range(1, rows.shape[-2]):
        is_better = _size(trace, rows[..., k, :1]) > _ADVANTAGE * _size(trace, rows[..., 0, :1]) + _TINY
        rows[..., [0, k], :] = choose_between(trace, is_better[..., None], rows[..., [k, 0], :], rows[..., [0, k], :])
    return rows


def _size(trace: Trace, entries: Any) -> Any:
    """The tests on these are no steps of f, whose ties would need a look."""
    return abs(trace.apply("stop_gradient", entries))
