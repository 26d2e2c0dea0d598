"""``x[mask]`` for a traced mask, without asking which elements that is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import eq
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from sparsetrace.frontend.control.handlers import floating_point_error, may_be_handled
from sparsetrace.frontend.values.array import TracerArray, same_as
from sparsetrace.frontend.values.kinds import DTYPES, kind_of
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.joins import is_open
from sparsetrace.lowerings.numpy.deferred import Deferred


class Selection(Deferred):
    """The part of ``full`` where the flat ``mask`` holds along ``axis``, which is negative.

    Elementwise work goes on with all of ``full``, until a reduction or an assignment applies the mask.
    Anything else *settles* the selection to an ordinary array, by branching on the mask.
    """

    def __init__(self, full: TracerArray, mask: TracerArray, axis: int = -1, view_of: Any = None) -> None:
        super().__init__(full)
        self.full, self.mask, self.axis = full, mask, axis
        self._view_of: tuple[Selection, Any] | None = view_of
        self._settled: TracerArray | None = None

    @property
    def lazy(self) -> bool:
        return self._settled is None if self._view_of is None else self._view_of[0].lazy

    def settled(self) -> TracerArray:
        if self._view_of is not None:
            return self._view_of[0].settled()[self._view_of[1]]
        if self._settled is None:
            self._settled = self.full.like(self.full.cells.compress(self.context.plain(self.mask), self.axis))
        return self._settled

    def like(self, full: Any) -> Selection:
        return Selection(self.context.lift(full), self.mask, self.axis)

    @property
    def where(self) -> TracerArray:
        """The mask, in a shape that broadcasts against ``full``."""
        return self.mask.reshape(-1, *[1] * (-1 - self.axis))

    def is_among(self, axes: Any) -> bool:
        """Whether a reduction along these axes runs along the mask."""
        return axes is None or self.ndim + self.axis in normalize_axis_tuple(axes, self.ndim)

    def reduced(self, full: TracerArray, axes: Any, keepdims: Any) -> Selection:
        """The selection from the result of a reduction along other axes."""
        gone = 0 if keepdims else sum(k > self.ndim + self.axis for k in normalize_axis_tuple(axes, self.ndim))
        return Selection(full, self.mask, self.axis + gone)

    @property
    def size(self) -> Any:
        if not self.lazy:
            return self.settled().size
        size = self.mask.sum() * (self.full.size // self.mask.size)
        return size if is_open(self.context, self.mask) else int(self.context.plain(size))

    all, any, max, min = map(same_as, [np.all, np.any, np.max, np.min])
    sum, prod, mean, std, var = map(same_as, [np.sum, np.prod, np.mean, np.std, np.var])
    dot, clip = map(same_as, [np.dot, np.clip])

    def copy(self, order: Any = "C") -> Any:
        return self.like(self.full.copy()) if self.lazy else self.settled().copy(order)

    def astype(self, dtype: Any, **options: Any) -> Any:
        if self.lazy and not options and kind_of(dtype) in DTYPES:
            return self.like(self.full.astype(dtype))
        return self.settled().astype(dtype, **options)

    def __getitem__(self, key: Any) -> Any:
        if self.lazy and self.axis == -self.ndim and _keeps_first_axis(key):
            view = self.full[key]
            return Selection(view, self.mask, -view.ndim, (self, key))
        return self.settled()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.settled()[key] = value

    def __format__(self, spec: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return self.context.label("array, selected by a mask")


def _keeps_first_axis(key: Any) -> bool:
    if type(key) is not tuple or not key or type(key[0]) is not slice or key[0] != slice(None):
        return False
    return all(part is None or part is ... or type(part) in (int, slice) for part in key)


def is_lazy(value: Any) -> bool:
    return type(value) is Selection and value.lazy


def full_forms(trace: Trace, model: Selection, values: Sequence[Any]) -> list[Any] | None:
    """Values that line up with ``model.full``, if each is selected by the same mask or is the same for all elements."""
    if model.context is not trace:
        trace.refuse_stranger()
    forms = []
    for value in values:
        if is_lazy(value):
            if value.axis != model.axis or not _is_same_mask(trace, value.mask, model.mask):
                return None
            value = value.full
        elif value is not None:
            shape = trace.operand(value).shape
            if len(shape) >= -model.axis and shape[model.axis] != 1:
                return None
        forms.append(value)
    return forms if model.lazy else None


def lazily(trace: Trace, function: Callable[..., Any], *operands: Any) -> Selection | None:
    """An elementwise function's result, if some operands are selections and none needs settling."""
    model = next(filter(is_lazy, operands), None)
    # An element that is not selected must not raise a floating-point error for the model to catch.
    if model is None or (trace.watching and may_be_handled(trace, floating_point_error())):
        return None
    forms = full_forms(trace, model, operands)
    return None if forms is None else model.like(function(*forms))


def _is_same_mask(trace: Trace, first: TracerArray, second: TracerArray) -> bool:
    """Whether they were computed alike, as in ``y[x > 0] = x[x > 0]``."""
    if first.cells.tobytes() == second.cells.tobytes():
        return True
    key = trace.engine.key
    return first.size == second.size and all(map(eq, map(key, first.cells.flat), map(key, second.cells.flat)))
