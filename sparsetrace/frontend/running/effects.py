"""Tells a caller that wants to skip f whether its traced runs did more than return a value, and what they cost."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from sparsetrace.frontend.state.snapshot import Snapshot
from sparsetrace.frontend.values.array import TracerArray
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.tape._recording import Recording

_T = TypeVar("_T")
STEPS_PER_RUN = 40
_STEPS_PER_LOOK, _STEPS_PER_SAMPLE, _NODES_PER_STEP = 100, 12, 1500
_SAMPLES_PER_LOOK = 10  # at the least


class OutOfSteps(BaseException):
    """Ends all the runs of a call. As an ordinary error, it could pass for a point at which f cannot be checked."""


class Effects:
    """A traced run shows more than a plain one: writes of the same number, and those of arms that were not taken.

    ``steps`` counts work without a clock. A step is an operand that a lowering has taken, or other work that takes as
    long. ``allows`` is asked about the steps of the call so far, and the nodes of a tape that has just been recorded.
    A refusal takes several runs to confirm, and must be heard. So once there is a sign of one, each run counts alone.
    """

    def __init__(self) -> None:
        self.traced_runs = self.steps = 0
        self.allows: Callable[[int, int], bool] | None = None
        self.are_found = self._has_run_out = self._may_refuse = False
        self._since = 0

    def count(self, steps: int, foreseen: int = 0, nodes: int = 0) -> None:
        """Work that is about to be done. It does not start unless the ``foreseen`` steps can follow it."""
        if self.allows is not None and not self.allows(self.steps - self._since + steps + foreseen, nodes):
            self.allows, self._has_run_out = None, True  # putting f's state back may take another run
            raise OutOfSteps
        self.steps += steps

    def during(self, function: Callable[..., _T], *args: Any) -> _T:
        """Call a function that may trace."""
        token, self._since, self._may_refuse = _listening.set(self), self.steps, False
        try:
            return function(*args)
        finally:
            _listening.reset(token)
            self._has_run_out = False


_listening: ContextVar[Effects | None] = ContextVar("effects", default=None)


def before_confirming_a_refusal() -> None:
    if (effects := _listening.get()) is not None:
        effects._may_refuse = True


def before_a_look(nodes: int) -> None:
    """Beside a point where steps tie, on a tape of so many nodes."""
    if (effects := _listening.get()) is not None:
        effects._may_refuse = False
        effects.count(_STEPS_PER_LOOK, _SAMPLES_PER_LOOK * _steps_of_sample(nodes))


def before_a_sample(nodes: int) -> None:
    """Of the derivative, during such a look."""
    if (effects := _listening.get()) is not None:
        effects.count(_steps_of_sample(nodes))


def _steps_of_sample(nodes: int) -> int:
    return _STEPS_PER_SAMPLE + nodes // _NODES_PER_STEP


def noting_effects(run: Callable[[list[Any]], _T], trace: Trace, snapshot: Snapshot, args: list[Any]) -> _T:
    """Make a traced run with these arguments."""
    if (effects := _listening.get()) is None:
        return run(args)
    arrays = [(arg, arg.cells.copy()) for arg in args if type(arg) is TracerArray]
    if effects._may_refuse:
        effects._since = effects.steps
    try:
        effects.count(STEPS_PER_RUN)
        effects.traced_runs += 1
        trace.on_steps = effects.count
        result = run(args)
        effects.count(0, nodes=trace.engine.size if isinstance(trace.engine, Recording) else 0)
    except Exception:
        effects._may_refuse = True
        raise
    finally:
        trace.on_steps = None
        if effects._has_run_out and not isinstance(sys.exception(), KeyboardInterrupt):  # even if f has caught it
            effects._has_run_out = False
            raise OutOfSteps
    effects._may_refuse |= trace.first_refusal is not None or bool(trace.underivable)
    effects.are_found = (
        effects.are_found
        or not all(np.array_equal(array.cells, cells) for array, cells in arrays)
        or bool(snapshot.changed())
        or snapshot.has_adopted
    )
    return result
