"""Tells a caller that wants to skip f whether its traced runs did more than return a value, and what they cost."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from sparsetrace.frontend.state.snapshot import Snapshot
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace

_T = TypeVar("_T")
STEPS_PER_RUN = 40


class OutOfSteps(BaseException):
    """Ends all the runs of a call. As an ordinary error, it could pass for a point at which f cannot be checked."""


class Effects:
    """A traced run shows more than a plain one: writes of the same number, and those of arms that were not taken.

    ``steps`` counts the operands that lowerings have taken, which tells their time without a clock.
    """

    def __init__(self) -> None:
        self.traced_runs = self.steps = 0
        self.max_steps = math.inf
        self.are_found = self._has_run_out = False

    def count(self, steps: int) -> None:
        self.steps += steps
        if self.steps > self.max_steps:
            self.max_steps, self._has_run_out = math.inf, True  # putting f's state back may take another run
            raise OutOfSteps

    def during(self, function: Callable[..., _T], *args: Any) -> _T:
        """Call a function that may trace."""
        token = _listening.set(self)
        try:
            return function(*args)
        finally:
            _listening.reset(token)


_listening: ContextVar[Effects | None] = ContextVar("effects", default=None)


def noting_effects(run: Callable[[list[Any]], _T], trace: Trace, snapshot: Snapshot, args: list[Any]) -> _T:
    """Make a traced run with these arguments."""
    if (effects := _listening.get()) is None:
        return run(args)
    effects.traced_runs += 1
    effects.steps += STEPS_PER_RUN
    trace.on_steps = effects.count
    arrays = [(arg, arg.cells.copy()) for arg in args if type(arg) is TracerArray]
    try:
        result = run(args)
    finally:
        trace.on_steps = None
        if effects._has_run_out:  # even if f has caught it
            effects._has_run_out = False
            raise OutOfSteps
    effects.are_found = (
        effects.are_found
        or not all(np.array_equal(array.cells, cells) for array, cells in arrays)
        or bool(snapshot.changed())
        or snapshot.has_adopted
    )
    return result
