"""Tells a caller that wants to skip f whether its traced runs did more than return a value."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from sparsetrace.frontend.state.snapshot import Snapshot
from sparsetrace.frontend.values.array import TracerArray

_T = TypeVar("_T")


class Effects:
    """A traced run shows more than a plain one: writes of the same number, and those of arms that were not taken."""

    def __init__(self) -> None:
        self.traced_runs = 0
        self.are_found = False

    def during(self, function: Callable[..., _T], *args: Any) -> _T:
        """Call a function that may trace."""
        token = _listening.set(self)
        try:
            return function(*args)
        finally:
            _listening.reset(token)


_listening: ContextVar[Effects | None] = ContextVar("effects", default=None)


def noting_effects(run: Callable[[list[Any]], _T], snapshot: Snapshot, args: list[Any]) -> _T:
    """Make a traced run with these arguments."""
    if (effects := _listening.get()) is None:
        return run(args)
    effects.traced_runs += 1
    arrays = [(arg, arg.cells.copy()) for arg in args if type(arg) is TracerArray]
    result = run(args)
    effects.are_found = (
        effects.are_found
        or not all(np.array_equal(array.cells, cells) for array, cells in arrays)
        or bool(snapshot.changed())
        or snapshot.has_adopted
    )
    return result
